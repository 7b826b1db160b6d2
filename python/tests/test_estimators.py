"""The estimators, against scikit-learn's own checks and its models."""

import pickle
from collections.abc import Callable
from typing import Any

import networkx
import numpy as np
import pandas
import pytest
import scipy.sparse
from meshgrad import Classifier, Regressor
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

CLOSE = {"training.tolerance": 1e-5}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks([Classifier(), Regressor()])
def test_scikit_learns_checks(estimator: Any, check: Callable[[Any], None]) -> None:
    check(estimator)


def test_a_classifier_finds_the_pooled_model_in_the_datas_own_units() -> None:
    X, y = load_breast_cancer(return_X_y=True)
    pooled = make_pipeline(StandardScaler(), LogisticRegression(tol=1e-8, max_iter=1000)).fit(X, y)
    model = Classifier(random_state=1, settings=CLOSE).fit(X, y)
    assert model.summary_["converged"]
    np.testing.assert_allclose(model.predict_proba(X), pooled.predict_proba(X), atol=0.01)
    np.testing.assert_allclose(model.coef_ * pooled[0].scale_, pooled[1].coef_, atol=0.03)


def test_a_regressor_keeps_the_digits_of_a_column_far_from_zero() -> None:
    X, y = load_diabetes(return_X_y=True, scaled=False)
    X[:, 0] += 1e12
    model = Regressor(random_state=1, settings=CLOSE).fit(X, y + 1e10)
    pooled = LinearRegression().fit(X, y)
    np.testing.assert_allclose(model.predict(X) - 1e10, pooled.predict(X), atol=1)


def test_rows_go_to_the_named_nodes_of_a_networkx_graph() -> None:
    X, y = load_wine(return_X_y=True, as_frame=True)
    grapes = y.map(dict(enumerate(["barolo", "grignolino", "barbera"])))
    graph = networkx.path_graph(["barbera", "relay", "barolo", "grignolino"])
    model = Classifier(graph, random_state=1).fit(X, grapes, node=grapes)
    assert model.nodes_ == list(graph)
    assert model.score(X, grapes) == 1
    assert list(model.feature_names_in_) == list(X)
    with pytest.raises(ValueError, match="'turin', which is not in the graph"):
        model.fit(X, grapes, node=pandas.Series(["turin"] * len(X)))
    graph.add_node("alone")
    with pytest.raises(ValueError, match="node 'alone' has no neighbor"):
        model.fit(X, grapes)


def test_wide_sparse_rows_stay_sparse() -> None:
    y = np.arange(400) % 2
    words = np.column_stack([y, 2 + np.arange(400) * 997]).ravel()
    X = scipy.sparse.csr_array((np.ones(800), words, np.arange(0, 801, 2)), shape=(400, 400_000))
    model = Classifier(nodes=2, random_state=1).fit(X, y)
    assert model.coef_.shape == (1, 400_000)
    assert model.coef_[0, 0] < 0 < model.coef_[0, 1]
    assert model.score(X, y) == 1


def test_a_stream_goes_on_after_pickling() -> None:
    X = np.random.default_rng(1).normal([0, 500], [1, 100], size=(6000, 2))
    y = X @ [3, -0.02] + 7
    model = Regressor(nodes=4, random_state=1).partial_fit(X[:100], y[:100])
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(copy.predict(X), model.predict(X))
    for first in range(100, 6000, 1000):
        copy.partial_fit(X[first : first + 1000], y[first : first + 1000])
    np.testing.assert_allclose([*copy.coef_, copy.intercept_], [3, -0.02, 7], rtol=0.02)


def test_a_grid_search_prefers_an_mlp_where_no_line_will_do() -> None:
    X = np.random.default_rng(1).normal(size=(900, 2))
    pipeline = make_pipeline(StandardScaler(), Classifier(nodes=4, random_state=1))
    search = GridSearchCV(pipeline, {"classifier__hidden": [(), (16,)]}, cv=2)
    search.fit(X, X[:, 0] * X[:, 1] > 0)
    assert search.best_params_ == {"classifier__hidden": (16,)}
    assert search.best_score_ > 0.9


def test_a_fit_that_has_not_converged_warns() -> None:
    with pytest.warns(ConvergenceWarning, match="above the optimum"):
        Classifier(settings={"training": {"updates": 20}}).fit(*load_wine(return_X_y=True))
