"""Estimators that follow scikit-learn."""

import json
import numbers
import tempfile
import warnings
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path as FilePath
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
import scipy.special
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_consistent_length, check_random_state, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from . import _native
from ._model import Model
from ._progress import showing_progress
from ._rows import Rows, checked_rows, in_fixed_order, supply
from ._settings import Settings, flatten, node_names, on_topology
from ._tables import coefficient_table, is_file_name, needs_reader, table_settings

_Self = TypeVar("_Self", bound="_Estimator")
_Floats = NDArray[np.float64]

_ROWS_A_NODE, _MOST_NODES = 20, 30
# A stream's rows are seen once, and each further node dilutes them.
_STREAM_NODES = 2
# A step takes in up to 32 rows, so this leaves it room.
_ROWS_A_STEP = 8
# Then a node takes a step for each new row, within these limits, to fit what it remembers.
_FEWEST_SETTLING_STEPS, _MOST_SETTLING_STEPS_A_FEATURE = 100, 20
# Streams are dense.
_WIDEST_STREAM = 10_000
# The columns that a table gets beside the user's own.
_TARGET, _WEIGHT = "meshgrad target", "meshgrad weight"
_INPUT: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


def _origin(values: Any) -> Any:
    """Find what to subtract from columns that vary too little for `float32` to show it."""
    if scipy.sparse.issparse(values) or values.dtype == np.float32:
        return np.zeros(values.shape[1:])
    low = values.min(axis=0)
    return np.where(np.abs(low) > 1e3 * (values.max(axis=0) - low), low, 0.0)


def _single(values: Any, origin: Any) -> Any:
    return (values - origin if origin.any() else values).astype(np.float32, copy=False)


class _Estimator(BaseEstimator):
    topology: Any
    nodes: int | None
    l1: float | None
    l2: float | None
    hidden: Sequence[int]
    random_state: Any
    settings: Settings | None
    # Earlier pickles have neither.
    inference = False
    _reads_tables = False

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _model_settings(self) -> dict[str, Any]:
        raise NotImplementedError

    def _is_mlp(self) -> bool:
        return len(self.hidden) > 0 or flatten(self.settings).get("model.kind") == "mlp"

    def _builder(self, nodes: int, defaults: Settings) -> _native.Builder:
        own = {"model.l1": self.l1, "model.l2": self.l2} | self._model_settings()
        if len(self.hidden):
            own |= {"model.kind": "mlp", "model.hidden": self.hidden}
        if self.inference:
            own["model.inference"] = True
        if self.random_state is not None:
            own["runtime.engine"] = "simulator"
        own["seed"] = self._seed
        return on_topology(
            flatten(defaults) | flatten(own) | flatten(self.settings), self.topology, nodes
        )

    def _is_private(self) -> bool:
        return any(key.startswith("privacy.") for key in flatten(self.settings))

    def _origin_of(self, values: Any) -> Any:
        # An origin is a cell of one row, and the reader of tables needs none.
        needless = self._is_private() or self._reads_tables
        return np.zeros(values.shape[1:]) if needless else _origin(values)

    def _begin(self, X: Any, node: Any, most_nodes: int = _MOST_NODES) -> None:
        """Settle what holds for all rows from now on: the seed, the nodes and the origin."""
        seed = self.random_state
        whole = isinstance(seed, numbers.Integral)
        self._seed = seed if whole else check_random_state(seed).randint(2**31 - 1)
        names = node_names(self.topology)
        if names is None and node is not None:
            names = sorted(set(_listed(node)))
            # Numbers are places in the graph, some of which may have no rows.
            if self.nodes is not None and set(names) <= set(range(self.nodes)):
                names = None
        if names is not None and self.nodes not in (None, len(names)):
            raise ValueError(f"`nodes` is {self.nodes}, but {len(names)} nodes are named")
        usual = min(max(X.shape[0] // _ROWS_A_NODE, 2), most_nodes, X.shape[0])
        count = usual if self.nodes is None else self.nodes
        self.nodes_: list[Hashable] = list(range(count)) if names is None else names
        self._origin, self._rows_seen = self._origin_of(X), 0
        self._checkpoint: dict[str, bytes] = {}

    def _rows_by_node(self, X: Any, node: Any) -> list[NDArray[np.intp]]:
        if node is None:
            owners = (self._rows_seen + np.arange(X.shape[0])) % len(self.nodes_)
        else:
            names, number = _listed(node), {name: at for at, name in enumerate(self.nodes_)}
            check_consistent_length(X, names)
            try:
                owners = np.array([number[name] for name in names])
            except KeyError as unknown:
                raise ValueError(f"`node` names {unknown}, which is not in the graph") from None
        ends = np.bincount(owners, minlength=len(self.nodes_)).cumsum()
        return np.split(np.argsort(owners, kind="stable"), ends[:-1])

    def _checked(self, X: Any, y: Any, node: Any, sample_weight: Any, **checks: Any) -> Rows:
        if self._is_private() and sample_weight is not None:
            raise ValueError("`[privacy]` covers rows that count once, so it takes no weights")
        # One missing cell must not decide how a private model is made.
        self._reads_tables = self.inference or (needs_reader(X) and not self._is_private())
        if not (self._reads_tables and hasattr(X, "columns")):
            X, y = validate_data(self, X, y, **_INPUT, **checks)
            return checked_rows(X, y, node, sample_weight)
        validate_data(self, X, skip_check_array=True)
        y = column_or_1d(check_array(y, ensure_2d=False, dtype=None, input_name="y"), warn=True)
        check_consistent_length(X, y)
        return checked_rows(X, y, node, sample_weight)

    def _table(self, X: Any) -> Any:
        import pandas

        names = getattr(self, "feature_names_in_", [f"x{at}" for at in range(X.shape[1])])
        table = pandas.DataFrame(X.toarray() if scipy.sparse.issparse(X) else X)
        return table.set_axis(names, axis=1)

    def _table_settings(self, parts: list[Rows], folder: FilePath) -> dict[str, Any]:
        tables = [self._table(part.X).assign(**{_TARGET: part.y}) for part in parts]
        for table, part in zip(tables, parts, strict=True):
            if part.weights is not None:
                table[_WEIGHT] = part.weights
        names = self.nodes_ if all(map(is_file_name, self.nodes_)) else range(len(tables))
        data = tables[0] if parts[0].node is None else dict(zip(names, tables, strict=True))
        roles = {
            "data.target": _TARGET,
            "data.weight": None if parts[0].weights is None else _WEIGHT,
        }
        return table_settings(data, folder) | roles | {"topology.nodes": None}

    def _fit(self: _Self, rows: Rows) -> _Self:
        self._begin(rows.X, rows.node)
        if not self._reads_tables:
            rows = rows._replace(X=_single(rows.X, self._origin))
            if self.random_state is not None and not self._is_private():
                rows = in_fixed_order(rows)
        parts = [rows]
        if rows.node is not None:
            parts = [rows.take(own) for own in self._rows_by_node(rows.X, rows.node)]
        # An MLP stops by its held-out rows, but those get no privacy.
        settings = {"data.test_fraction": 0.1 if self._is_mlp() and not self._is_private() else 0.0}
        with tempfile.TemporaryDirectory() as folder:
            if self._reads_tables:
                settings |= self._table_settings(parts, FilePath(folder))
            builder = self._builder(len(self.nodes_), settings)
            if not self._reads_tables:
                supply(builder, parts)
            with showing_progress(builder):
                self._keep(builder.run(None, False))
        if self.summary_["converged"] is False:
            reasons = "; ".join(self.summary_["warnings"])
            warnings.warn(f"meshgrad did not converge: {reasons}", ConvergenceWarning, stacklevel=3)
        return self

    def _partial_fit(
        self: _Self, X: Any, targets: NDArray[np.float32], node: Any, classes: int | None
    ) -> _Self:
        if self._reads_tables or self.inference:
            raise ValueError("`partial_fit` takes only numbers, and gives no inference; use `fit`")
        if scipy.sparse.issparse(X):
            if X.shape[1] > _WIDEST_STREAM:
                raise ValueError(
                    f"`partial_fit` makes sparse rows dense, so it takes up to {_WIDEST_STREAM} "
                    f"features, not {X.shape[1]}; use `fit`"
                )
            X = X.toarray()
        started = self.__sklearn_is_fitted__()
        if not started:
            self._begin(X, node, _STREAM_NODES)
        X = _single(X, self._origin)
        parts = [(X[rows], targets[rows]) for rows in self._rows_by_node(X, node)]
        most = max(len(rows) for rows, _ in parts)
        settling = min(most, _MOST_SETTLING_STEPS_A_FEATURE * X.shape[1])
        steps = most // _ROWS_A_STEP + max(settling, _FEWEST_SETTLING_STEPS)
        done = self.summary_["updates"] if self._checkpoint else 0
        # Half of the updates are averages.
        budget = {"training.updates": done + 2 * steps * len(parts), "runtime.engine": "simulator"}
        builder = self._builder(len(self.nodes_), budget)
        if started:
            builder.start_from(self._model)
        # Between calls the network is its checkpoint, which has no threads and can be pickled.
        with tempfile.TemporaryDirectory() as folder:
            for name, contents in self._checkpoint.items():
                FilePath(folder, name).write_bytes(contents)
            self._keep(builder.stream(folder, classes, parts))
            self._checkpoint = {file.name: file.read_bytes() for file in FilePath(folder).iterdir()}
        self._rows_seen += X.shape[0]
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def _keep(self, outcome: _native.Outcome) -> None:
        self._model = outcome.model()
        self.summary_: dict[str, Any] = json.loads(outcome.figures())[0]
        self._linear = self._model.coefficients()

    def _coefficients(self) -> tuple[_Floats, _Floats]:
        check_is_fitted(self)
        if self._linear is None:
            raise AttributeError("only a linear model has coefficients")
        weight, bias = self._linear
        return weight, bias if self._reads_tables else bias - weight @ self._origin

    @property
    def coefficients_(self) -> Any:
        """With `inference`, the estimates and their standard errors as a pandas table."""
        check_is_fitted(self)
        return coefficient_table(self.summary_)

    @property
    def coef_names_(self) -> list[str]:
        """After a fit to a table with text or missing cells, the name of each column of `coef_`."""
        check_is_fitted(self)
        names = self._model.feature_names()
        if names is None:
            raise AttributeError("the columns of `coef_` are those of the features")
        return names

    def _outputs(self, X: Any) -> _Floats:
        """Compute a linear model's outputs, or an MLP's numbers or logarithms of probabilities."""
        check_is_fitted(self)
        if self._reads_tables:
            validate_data(self, X, reset=False, skip_check_array=True)
            return self._predicted(self._table(X if hasattr(X, "shape") else np.asarray(X)))
        X = validate_data(self, X, reset=False, **_INPUT)
        if self._linear is not None:
            weight, bias = self._coefficients()
            return np.asarray(X @ weight.T + bias)
        if self._origin.any() and scipy.sparse.issparse(X):
            X = X.toarray()
        return self._predicted(_single(X, self._origin))

    def _predicted(self, X: Any) -> _Floats:
        values, shares, scores = Model(self._model)._predict(X)
        if scores is not None:
            return (scores[:, 1:] if scores.shape[1] == 2 else scores).astype(np.float64)
        if shares is None:
            return values.astype(np.float64)[:, None]
        logs = np.log(np.maximum(shares.astype(np.float64), np.finfo(np.float32).tiny))
        return np.diff(logs) if logs.shape[1] == 2 else logs


def _listed(node: Any) -> list[Any]:
    return list(node.tolist() if hasattr(node, "tolist") else node)


class Classifier(ClassifierMixin, _Estimator):
    """Logistic regression, or an MLP, that is trained across a network of nodes.

    Args:
        topology: The name of a kind of graph, or a NetworkX graph.
        nodes: Their number. By default one for every 20 rows, from 2 to 30; `partial_fit` has 2.
        l1: The weight of the L1 penalty, on scaled features and beside the mean loss.
        l2: That of the L2 penalty. With neither set, it is one over the number of rows.
        hidden: The units in each hidden layer. With none, the model is linear.
        class_weight: "balanced", or a weight for each of some classes.
        inference: Whether to fit without a penalty, and give standard errors in `coefficients_`.
        random_state: With one, `fit` runs on the simulator and repeats bit for bit.
        settings: Any other keys of a config, nested or dotted. They override the above.

    Attributes:
        classes_: The classes, sorted.
        nodes_: The name of each node, in the order of their numbers.
        summary_: The figures of the run, as in `summary.json`.
    """

    def __init__(
        self,
        topology: Any = "regular",
        *,
        nodes: int | None = None,
        l1: float | None = None,
        l2: float | None = None,
        hidden: Sequence[int] = (),
        class_weight: str | Mapping[Any, float] | None = None,
        inference: bool = False,
        random_state: Any = None,
        settings: Settings | None = None,
    ) -> None:
        self.topology = topology
        self.nodes = nodes
        self.l1 = l1
        self.l2 = l2
        self.hidden = hidden
        self.class_weight = class_weight
        self.inference = inference
        self.random_state = random_state
        self.settings = settings

    def fit(self, X: Any, y: Any, node: Any = None, sample_weight: Any = None) -> "Classifier":
        """Train until converged. `node` names each row's node; without it they are dealt out."""
        rows = self._checked(X, y, node, sample_weight)
        check_classification_targets(rows.y)
        self._set_classes(rows.y)
        indices = self._indices(rows.y)
        return self._fit(rows._replace(y=indices.astype(int) if self._reads_tables else indices))

    def partial_fit(self, X: Any, y: Any, classes: Any = None, node: Any = None) -> "Classifier":
        """Learn from more rows, as a stream does. The first call needs all `classes`."""
        first = not self.__sklearn_is_fitted__()
        X, y = validate_data(self, X, y, reset=first, **_INPUT)
        check_classification_targets(y)
        if first and classes is None:
            raise ValueError("the first call of `partial_fit` needs `classes`")
        if first:
            self._set_classes(classes)
        elif classes is not None and not np.array_equal(np.unique(classes), self.classes_):
            raise ValueError(f"`classes` was {self.classes_.tolist()}, and cannot change")
        return self._partial_fit(X, self._indices(y), node, len(self.classes_))

    @property
    def coef_(self) -> _Floats:
        """The weights in the data's own units: a row a class, or one row for two classes."""
        return self._coefficients()[0]

    @property
    def intercept_(self) -> _Floats:
        """The bias of each row of `coef_`."""
        return self._coefficients()[1]

    def decision_function(self, X: Any) -> _Floats:
        """Give a score for each class. Two classes have one, which is positive for the second."""
        scores = self._outputs(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> NDArray[Any]:
        """Give each row's class."""
        best = self._scores(X).argmax(axis=1)
        return np.asarray(self.classes_[best])

    def predict_proba(self, X: Any) -> _Floats:
        """Give each row's probability of each class."""
        if flatten(self.settings).get("model.kind") == "svm":
            raise ValueError("an SVM gives no probabilities; use `decision_function`")
        return np.asarray(scipy.special.softmax(self._scores(X), axis=1))

    def _scores(self, X: Any) -> _Floats:
        scores = self._outputs(X)
        return np.hstack([np.zeros_like(scores), scores]) if scores.shape[1] == 1 else scores

    def _set_classes(self, labels: Any) -> None:
        classes = np.unique(labels)
        if len(classes) < 2:
            raise ValueError("there is only 1 class, and a classifier needs two")
        self.classes_ = classes

    def _indices(self, labels: Any) -> NDArray[np.float32]:
        unknown = np.setdiff1d(labels, self.classes_)
        if unknown.size:
            raise ValueError(f"{unknown.tolist()} are not in the classes, {self.classes_.tolist()}")
        return np.asarray(np.searchsorted(self.classes_, labels), dtype=np.float32)

    def _model_settings(self) -> dict[str, Any]:
        weights = self.class_weight
        if isinstance(weights, Mapping):
            indices = self._indices(np.array(list(weights))).astype(int)
            weights = dict(zip(indices, weights.values(), strict=True))
        kind = "logistic" if self.inference else "softmax"
        return {"model.kind": kind, "model.class_weight": weights}


class Regressor(RegressorMixin, _Estimator):
    """Least squares, Lasso or an MLP, trained across a network of nodes.

    Its arguments and attributes are those of `Classifier`, but there is no penalty by default.
    """

    def __init__(
        self,
        topology: Any = "regular",
        *,
        nodes: int | None = None,
        l1: float | None = None,
        l2: float | None = None,
        hidden: Sequence[int] = (),
        inference: bool = False,
        random_state: Any = None,
        settings: Settings | None = None,
    ) -> None:
        self.topology = topology
        self.nodes = nodes
        self.l1 = l1
        self.l2 = l2
        self.hidden = hidden
        self.inference = inference
        self.random_state = random_state
        self.settings = settings

    def fit(self, X: Any, y: Any, node: Any = None, sample_weight: Any = None) -> "Regressor":
        """Train until converged. `node` names each row's node; without it they are dealt out."""
        rows = self._checked(X, y, node, sample_weight, y_numeric=True)
        targets = self._targets(rows.y, first=True)
        return self._fit(rows._replace(y=rows.y.astype(float) if self._reads_tables else targets))

    def partial_fit(self, X: Any, y: Any, node: Any = None) -> "Regressor":
        """Learn from more rows, as a stream does."""
        first = not self.__sklearn_is_fitted__()
        X, y = validate_data(self, X, y, reset=first, y_numeric=True, **_INPUT)
        return self._partial_fit(X, self._targets(y, first), node, None)

    @property
    def coef_(self) -> _Floats:
        """The weight of each feature, in the data's own units."""
        return self._coefficients()[0].ravel()

    @property
    def intercept_(self) -> float:
        """The prediction for a row of zeros."""
        return float(self._coefficients()[1][0] + self._target_origin)

    def predict(self, X: Any) -> _Floats:
        """Give each row's number."""
        return np.asarray(self._outputs(X)[:, 0] + self._target_origin)

    def _targets(self, y: Any, first: bool) -> NDArray[np.float32]:
        y = y.astype(np.float64)
        if first:
            self._target_origin = self._origin_of(y)
        return np.asarray(_single(y, self._target_origin))

    def _model_settings(self) -> dict[str, Any]:
        return {"model.regression": True} if self._is_mlp() else {"model.kind": "lasso"}
