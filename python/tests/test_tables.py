"""pandas tables, inference, privacy, streams, and estimators that an earlier release pickled."""

import pickle
import struct
from pathlib import Path

import meshgrad
import numpy as np
import pandas
import pytest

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
