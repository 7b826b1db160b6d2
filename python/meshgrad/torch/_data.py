"""The nodes' data sets. meshgrad sees a row as the numbers of its data set and of its place."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import (
    DataLoader,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    Subset,
    TensorDataset,
    default_collate,
)

from .._peer import Floats

Collate = Callable[[list[Any]], Any]

# Places are `float32`.
_MOST_ROWS = 2**24


class Data:
    """The rows of the nodes, followed by the test rows."""

    def __init__(self, datasets: Sequence[Any], test: Any, collate: Collate | None) -> None:
        given = [*datasets, () if test is None else test]
        self.sets = [_rows_of(each) for each in given]
        self.collates = [collate or getattr(each, "collate_fn", default_collate) for each in given]
        self.sizes = [len(rows) for rows in self.sets[:-1]]
        if not 0 < max(self.sizes, default=0) <= _MOST_ROWS:
            raise ValueError(f"the largest data set must have from 1 to {_MOST_ROWS} rows")
        # A test row's target must be that of the input that is predicted for.
        if not isinstance(self.sets[-1], TensorDataset):
            self.sets[-1] = [self.sets[-1][at] for at in range(len(self.sets[-1]))]

    def rows(self, source: int) -> Floats:
        """Give meshgrad's rows for one data set."""
        places = np.arange(len(self.sets[source]), dtype=np.float32)
        return np.column_stack([np.full_like(places, source), places])

    def batch(self, rows: Floats) -> tuple[Any, Any]:
        """Give the inputs and targets. A batch that is no pair is both."""
        sources, places = rows.astype(int).T.tolist()
        first, collate = self.sets[sources[0]], self.collates[sources[0]]
        is_plain = type(first) is TensorDataset and collate is default_collate
        if is_plain and len(set(sources)) == 1:
            batch = first[torch.tensor(places)]
        else:
            batch = collate([self.sets[of][at] for of, at in zip(sources, places, strict=True)])
        is_pair = isinstance(batch, tuple | list) and len(batch) == 2
        return (batch[0], batch[1]) if is_pair else (batch, batch)

    def first_rows(self) -> Floats:
        """Give a few rows of the largest data set."""
        return self.rows(self.sizes.index(max(self.sizes)))[:2]

    def targets(self, source: int, batch_size: int) -> Floats | None:
        """Give a data set's targets, if each is one number."""
        rows, parts = self.rows(source), [np.zeros(0, dtype=np.float32)]
        for start in range(0, len(rows), batch_size):
            block = rows[start : start + batch_size]
            targets = self.batch(block)[1]
            if not isinstance(targets, Tensor) or targets.numel() != len(block):
                return None
            parts.append(targets.detach().float().cpu().numpy().ravel())
        return np.concatenate(parts)


def _rows_of(given: Any) -> Any:
    rows = given.dataset if isinstance(given, DataLoader) else given
    if isinstance(rows, IterableDataset):
        raise TypeError("nodes draw rows by index, so an iterable data set needs a `Peer`")
    if not isinstance(given, DataLoader):
        return rows
    if given.batch_size is None:
        raise TypeError("nodes draw their own batches, so a DataLoader needs a `batch_size`")
    takes_all = isinstance(given.sampler, SequentialSampler | RandomSampler)
    return rows if takes_all else Subset(rows, list(given.sampler))


def to_device(batch: Any, device: torch.device) -> Any:
    """Move the tensors in a batch, however it holds them."""
    if hasattr(batch, "to"):
        return batch.to(device)
    if isinstance(batch, Mapping):
        return {key: to_device(value, device) for key, value in batch.items()}
    if isinstance(batch, tuple) and hasattr(batch, "_make"):
        return batch._make(to_device(part, device) for part in batch)
    if isinstance(batch, tuple | list):
        return type(batch)(to_device(part, device) for part in batch)
    return batch
