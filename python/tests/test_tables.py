"""pandas tables, inference, privacy, streams, and estimators that an earlier release pickled."""

import pickle
import struct
from pathlib import Path

import meshgrad
import numpy as np
import pandas
import pytest
import scipy.sparse

FIXTURES = Path(__file__).parent / "fixtures"


def readings(rows):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(rows, 4))
    return 50 + 10 * x, 20 + x @ [3, -2, 1, 0] + rng.normal(0, 0.5, rows)


def test_tables_by_site_give_the_coefficients_of_least_squares(tmp_path):
    x, y = readings(300)
    table = pandas.DataFrame(x, columns=list("abcd")).assign(y=y)
    config = {"model": {"kind": "lasso", "inference": True}, "topology.kind": "ring"}
    result = meshgrad.run(config, data={"oslo": table[:100], "bodo": table[100:]}, out=tmp_path)
    right = np.linalg.lstsq(np.c_[np.ones(300), x], y)[0]
    assert list(result.coefficients.index) == ["intercept", *"abcd"]
    assert list(result.coefficients["estimate"]) == pytest.approx(right, abs=1e-4)
    model = meshgrad.load(tmp_path)
    assert [*model.intercept_, *model.coef_[0]] == pytest.approx(right, abs=1e-3)


def test_a_private_estimator_holds_out_no_row_and_keeps_no_cell():
    x, y = readings(600)
    x[:, 0] = 1.7e9 + np.arange(600)
    model = meshgrad.Classifier(hidden=(4,), settings={"privacy.epsilon": 1.0}).fit(x, y > 20)
    assert not model.summary_["confusion"]
    assert struct.pack("d", 1.7e9) not in pickle.dumps(model)
    with pytest.raises(ValueError, match="count once"):
        model.fit(x, y > 20, sample_weight=np.full(600, 2))


@pytest.mark.parametrize("batch", [50, 2000])
def test_a_stream_is_as_good_in_any_batches_and_repeats(batch):
    x, y = readings(2000)

    def predictions():
        model = meshgrad.Regressor(random_state=0)
        for at in range(0, 2000, batch):
            model.partial_fit(x[at : at + batch], y[at : at + batch])
        return model.predict(x)

    first = predictions()
    assert np.sqrt(np.mean((first - y) ** 2)) < 0.55
    assert np.array_equal(first, predictions())


@pytest.mark.parametrize("name", ["linear", "mlp", "stream"])
def test_a_released_pickle_predicts_as_it_did_and_learns_on(name):
    model, x, y, predicted = pickle.loads((FIXTURES / f"{name}.pickle").read_bytes())
    x = np.array(x)
    assert model.predict(x).tolist() == pytest.approx(predicted, abs=1e-4)
    assert model.partial_fit(x, y).score(x, y) > 0.9


def patients(rows):
    rng = np.random.default_rng(2)
    table = pandas.DataFrame(
        {"age": rng.normal(60, 10, rows), "ward": rng.choice(["a", "b"], rows)}
    )
    return table, 1 + 0.5 * table["age"] + 4 * (table["ward"] == "b") + rng.normal(0, 1, rows)


def test_an_estimator_takes_text_and_missing_cells():
    table, y = patients(400)
    table.loc[3, "age"] = np.nan
    model = meshgrad.Regressor(random_state=0).fit(table, y, node=np.arange(400) % 3)
    assert model.coef_names_ == ["age", "ward=a", "ward=b"]
    assert [model.coef_[0], model.coef_[2] - model.coef_[1]] == pytest.approx([0.5, 4], rel=0.06)
    assert model.score(table, y) > 0.95
    labels = np.where(y > 33, "long", "short")
    assert meshgrad.Classifier(random_state=0).fit(table, labels).score(table, labels) > 0.9


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("cuts", [[33], [30, 36]])
def test_an_svm_gives_its_margins_for_a_table_with_text(cuts):
    table, y = patients(400)
    model = meshgrad.Classifier(random_state=0, settings={"model.kind": "svm"})
    model.fit(table, np.digitize(y, cuts))
    features = pandas.get_dummies(table).to_numpy(dtype=float)
    margins = (features @ model.coef_.T + model.intercept_).squeeze()
    assert model.decision_function(table) == pytest.approx(margins, abs=1e-3)


def test_inference_gives_the_standard_errors_of_least_squares():
    table, y = patients(200)
    sites = np.where(np.arange(200) < 80, "oslo", "bodo")
    found = meshgrad.Regressor(inference=True).fit(table, y, node=sites).coefficients_
    design = np.c_[np.ones(200), table["age"], table["ward"] == "b"]
    right, squares = np.linalg.lstsq(design, y)[:2]
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / 197)
    assert list(found.index) == ["intercept", "age", "ward=b"]
    assert list(found["estimate"]) == pytest.approx(right, abs=1e-4)
    assert list(found["std_error"]) == pytest.approx(errors, rel=1e-4)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_weights_give_weighted_least_squares(form):
    x, y = readings(300)
    y[:150] += 5 * (x[:, 3] - 50)[:150]
    weights = np.where(np.arange(300) < 150, 0.01, 1.5)
    model = meshgrad.Regressor(random_state=0, settings={"training.tolerance": 1e-6})
    root = np.sqrt(weights)
    right = np.linalg.lstsq(np.c_[x, np.ones(300)] * root[:, None], y * root)[0]
    assert model.fit(form(x), y, sample_weight=weights).coef_ == pytest.approx(right[:4], abs=2e-3)


def test_a_pickled_result_of_version_1_opens(tmp_path):
    result = pickle.loads((FIXTURES / "result.pickle").read_bytes())
    result.save(tmp_path)
    assert result.summary["updates"] == result.history[-1]["updates"] == 100
    assert np.array_equal(meshgrad.load(tmp_path).coef_, result.model.coef_)
