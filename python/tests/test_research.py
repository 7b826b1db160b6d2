"""Merge rules, sweeps and results, as a researcher uses them."""

import io
import pickle
import sys
import time

import meshgrad
import networkx
import numpy as np
import pandas
import pytest

SMALL = {"topology.nodes": 8, "training.updates": 3000, "runtime.engine": "simulator"}


def test_a_rule_bears_a_liar_that_ruins_the_mean():
    config = SMALL | {"faults.liars": [{"node": 0, "attack": "noise"}], "topology.kind": "complete"}
    # A liar that leads tells its members what it likes, so this one never wakes.
    config |= {"wake.probability": [1e-9] + [0.05] * 7, "training.rate_correction": False}

    def mean_of_near(values):
        return values[np.linalg.norm(values - values[0], axis=1) < 100].mean(axis=0)

    ruled = meshgrad.run(config, merge=mean_of_near)
    assert ruled.summary["test_error"] < 0.4 < meshgrad.run(config).summary["test_error"]
    with pytest.raises(ValueError, match="one row"):
        meshgrad.run(SMALL, merge=lambda values: values[:, 0])


def test_a_sweep_gives_the_curves_of_its_runs(tmp_path):
    grid = {"seeds": 2, "training.algorithm": ["neighborhood", "local"]}
    curves = meshgrad.sweep(SMALL | {"sweep": grid}, out=tmp_path)
    last = curves.groupby(["training.algorithm", "seed"]).last()
    alone = meshgrad.run(SMALL | {"training.algorithm": "local", "seed": 2}).summary
    assert list(last["updates"]) == [3000] * 4
    assert last.loc[("local", 2), "objective"] == pytest.approx(alone["objective"])
    assert (tmp_path / "report.html").exists()


def test_a_result_pickles_with_its_names_and_files(tmp_path):
    table = pandas.DataFrame({"x": np.arange(60.0), "y": np.arange(60) // 30})
    result = meshgrad.run({"data.target": "y"}, data={"oslo": table[::2], "bodo": table[1::2]})
    copy = pickle.loads(pickle.dumps(result))
    assert [node["name"] for node in copy.nodes] == ["oslo", "bodo"]
    assert (copy.summary, copy.report) == (result.summary, result.report)
    copy.save(tmp_path)
    assert np.array_equal(meshgrad.load(tmp_path).coef_, result.model.coef_)
    with pytest.raises(ValueError, match="holds a result"):
        copy.save(tmp_path)


def test_what_is_dropped_from_a_graph_is_named():
    graph = networkx.DiGraph([(0, 1, {"weight": 2}), (1, 2, {"weight": 1})])
    with pytest.warns(UserWarning, match="dropped") as caught:
        meshgrad.Regressor(graph).fit(np.arange(60.0)[:, None], np.sin(np.arange(60)))
    assert ["directions" in str(each.message) for each in caught[:2]] == [True, False]


def test_a_long_call_shows_its_progress_on_a_terminal(monkeypatch):
    terminal = io.StringIO()
    monkeypatch.setattr(terminal, "isatty", lambda: True)
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(meshgrad._progress, "_QUIET_SECONDS", 0.0)

    def first_row(values):
        # The run goes slowly until it has been seen.
        time.sleep(0 if "updates" in terminal.getvalue() else 0.05)
        return values[0]

    meshgrad.run(SMALL | {"runtime.engine": "actors"}, merge=first_row)
    assert "updates, objective" in terminal.getvalue()
