"""Stored models."""

import os
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path as FilePath
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from . import _native
from ._settings import Path
from ._tables import write_table

# Sparse rows are made dense this many cells at a time.
_BLOCK_CELLS = 1 << 24

_ByClass = NDArray[np.float32]


class Model:
    """A trained model with its preprocessing, from `load` or `Result.model`.

    Its methods take the path of a data file, a pandas table with the training file's columns, or
    an array or sparse matrix with a number for each feature, in the data's own units.
    """

    def __init__(self, native: _native.TrainedModel) -> None:
        self._native = native

    @property
    def classes(self) -> NDArray[Any]:
        """The classes, as whole numbers if all of them are. A regression has none."""
        names = self._native.classes()
        whole = all(name.removeprefix("-").isdecimal() and str(int(name)) == name for name in names)
        return np.array([int(name) for name in names] if whole else names)

    @property
    def feature_names(self) -> list[str] | None:
        """The name of each feature, if the data was a table."""
        return self._native.feature_names()

    @property
    def coef_(self) -> NDArray[np.float64]:
        """A linear model's weights in the data's own units: a row an output, a column a feature."""
        return self._coefficients()[0]

    @property
    def intercept_(self) -> NDArray[np.float64]:
        """The bias of each row of `coef_`."""
        return self._coefficients()[1]

    def _coefficients(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        linear = self._native.coefficients()
        if linear is None:
            raise AttributeError("only a linear model has coefficients")
        return linear

    def predict(self, rows: Any) -> NDArray[Any]:
        """Give each row's class or number."""
        each, classes = self._predict(rows)[0], self.classes
        return classes[each] if classes.size else each

    def predict_proba(self, rows: Any) -> NDArray[np.float32]:
        """Give each row's probability of each of `classes`."""
        shares = self._predict(rows)[1]
        if shares is None:
            raise ValueError("an SVM or a regression gives no probabilities")
        return shares

    def save(self, path: Path) -> None:
        """Write the model's file."""
        self._native.save(path)

    def _predict(self, rows: Any) -> tuple[NDArray[Any], _ByClass | None, _ByClass | None]:
        """Give each row's class or number, its probabilities, and an SVM's scores."""
        if isinstance(rows, str | os.PathLike):
            parts = [self._native.predict_file(rows)]
        elif hasattr(rows, "to_csv") and self.feature_names is not None:
            with tempfile.TemporaryDirectory() as folder:
                file = write_table(rows, FilePath(folder, "table.csv"))
                parts = [self._native.predict_file(file)]
        elif scipy.sparse.issparse(rows):
            rows, step = rows.tocsr(), max(1, _BLOCK_CELLS // rows.shape[1])
            blocks = (rows[at : at + step].toarray() for at in range(0, rows.shape[0] or 1, step))
            parts = [self._native.predict(block.astype(np.float32)) for block in blocks]
        else:
            rows = np.asarray(rows, dtype=np.float32)
            if rows.ndim != 2:
                raise ValueError(f"the rows must have 2 dimensions, not {rows.ndim}")
            parts = [self._native.predict(rows)]
        each, shares, scores, messages = zip(*parts, strict=True)
        for message in messages[0]:
            warnings.warn(message, stacklevel=3)
        return np.concatenate(each), _stacked(shares), _stacked(scores)


def _stacked(blocks: Sequence[Any]) -> _ByClass | None:
    return None if blocks[0] is None else np.vstack(blocks)


def load(path: Path) -> Model:
    """Read a model file, or the one in a result folder."""
    return Model(_native.TrainedModel.load(path))
