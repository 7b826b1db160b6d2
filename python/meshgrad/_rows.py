"""An estimator's training rows as arrays: their weights, their order and their way to a builder."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from . import _native

# Counts become repeated rows, unless that would multiply the rows by more than this.
_MOST_REPEATS = 10


class Rows(NamedTuple):
    """Features and targets, perhaps with each row's node and weight."""

    X: Any
    y: NDArray[Any]
    node: NDArray[Any] | None
    weights: NDArray[np.float64] | None

    def take(self, places: NDArray[np.intp]) -> "Rows":
        """Give the rows at these places."""
        X = self.X.iloc[places] if hasattr(self.X, "iloc") else self.X[places]
        node = None if self.node is None else self.node[places]
        return Rows(X, self.y[places], node, None if self.weights is None else self.weights[places])


def checked_rows(X: Any, y: Any, node: Any, sample_weight: Any) -> Rows:
    """Leave out rows without weight. Small counts become copies, which the scaling counts too."""
    count, names, weights = X.shape[0], None, None
    if node is not None:
        names = np.fromiter(node.tolist() if hasattr(node, "tolist") else node, dtype=object)
        if len(names) != count:
            raise ValueError(f"`node` has {len(names)} entries for {count} rows")
    if sample_weight is None:
        return Rows(X, y, names, None)
    weights = np.asarray(sample_weight, dtype=np.float64)
    if weights.shape not in ((), (count,)):
        raise ValueError(f"`sample_weight` has the shape {weights.shape}, not ({count},)")
    weights = np.broadcast_to(weights, count)
    if not (np.isfinite(weights).all() and (weights >= 0).all()):
        raise ValueError("each `sample_weight` must be a number that is 0 or more")
    if not weights.any():
        raise ValueError("all weights are zero, so there is nothing to train on")
    if (weights == weights.round()).all() and weights.sum() <= _MOST_REPEATS * count:
        return Rows(X, y, names, None).take(np.arange(count).repeat(weights.astype(int)))
    return Rows(X, y, names, weights).take(np.flatnonzero(weights))


def in_fixed_order(rows: Rows) -> Rows:
    """Sort rows by their values, so that a seed gives one model whatever order they came in."""
    mix = np.random.default_rng(0).uniform(1, 2, rows.X.shape[1])
    # A matrix product could round a row differently by its place.
    keys = rows.X @ mix if scipy.sparse.issparse(rows.X) else np.einsum("ij,j->i", rows.X, mix)
    return rows.take(np.lexsort((rows.y, keys)))


def supply(builder: _native.Builder, parts: list[Rows]) -> None:
    """Give a builder one part to share out, or one for each node."""
    if scipy.sparse.issparse(parts[0].X):
        builder.sparse(parts[0].X.shape[1], [(*_sparse_arrays(part.X), part.y) for part in parts])
    else:
        builder.dense([(part.X, part.y) for part in parts])
    builder.weights([part.weights.astype(np.float32) for part in parts if part.weights is not None])


def _sparse_arrays(rows: Any) -> tuple[Any, Any, Any]:
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows.indptr.astype(np.uintp), rows.indices.astype(np.uint32), rows.data
