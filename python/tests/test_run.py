"""Runs from a config, stored models, and how a run gets on with the interpreter."""

import logging
import os
import re
import signal
import threading
import time
from pathlib import Path

import meshgrad
import numpy as np
import pandas
import pytest

ROOT = Path(__file__).parents[2]
ENDLESS = {"training.updates": "unlimited", "runtime.threads": 1}


def test_the_readmes_lines_run(capsys: pytest.CaptureFixture[str]) -> None:
    lines = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    exec(lines, {})
    assert float(capsys.readouterr().out) > 0.98


def test_a_run_gives_tables_and_a_report() -> None:
    result = meshgrad.run(ROOT / "configs" / "paper.toml")
    history, nodes = pandas.DataFrame(result.history), pandas.DataFrame(result.nodes)
    assert history["updates"].iloc[-1] == result.summary["updates"] == 40_000
    assert (nodes["gradient_steps"] + nodes["averages"]).sum() == 40_000
    assert "<svg" in result.report
    assert "&lt;svg" in result._repr_html_()


def test_a_stored_model_predicts_from_a_table_with_its_preprocessing(tmp_path: Path) -> None:
    row = np.arange(300)
    table = pandas.DataFrame({"town": np.array(["a", "b,c", "d"])[row % 3], "size": row * 10.0})
    labels = np.where(table["town"] == "b,c", "yes", "no")
    table.loc[5, "size"] = np.nan
    table.assign(label=labels).to_csv(tmp_path / "rows.csv", index=False)
    config = {"data": {"path": tmp_path / "rows.csv", "target": "label"}, "topology.nodes": 6}
    meshgrad.run(config, out=tmp_path / "out")
    model = meshgrad.load(tmp_path / "out")
    np.testing.assert_array_equal(model.predict(table[["size", "town"]]), labels)
    shares = model.predict_proba(tmp_path / "rows.csv")
    np.testing.assert_array_equal(model.classes[shares.argmax(axis=1)], labels)
    with pytest.raises((ValueError, OSError), match="out"):
        meshgrad.run(config, out=tmp_path / "out")


def test_errors_become_fitting_exceptions(tmp_path: Path) -> None:
    with pytest.raises(ValueError, match="did you mean `nodes`"):
        meshgrad.run({"topology.nodse": 3})
    with pytest.raises(FileNotFoundError, match="absent"):
        meshgrad.load(tmp_path / "absent.safetensors")
    with pytest.raises(FloatingPointError, match="step_size"):
        meshgrad.run({"model.kind": "lasso", "training.step_size": 1e6})


def test_logs_go_to_logging(caplog: pytest.LogCaptureFixture) -> None:
    with caplog.at_level(logging.DEBUG, logger="meshgrad"):
        meshgrad.run({"training.updates": 100})
    assert any(record.name.startswith("meshgrad.") for record in caplog.records)


def test_other_threads_run_meanwhile_and_ctrl_c_keeps_the_results(tmp_path: Path) -> None:
    def interrupt() -> None:
        # Only a run that has released the GIL lets this thread see its checkpoint.
        while not (tmp_path / "checkpoint.bin").exists():
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGINT)

    # A shell starts a background job with the signal ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        meshgrad.run(ENDLESS | {"checkpoint.every": "100ms"}, out=tmp_path)
    assert meshgrad.load(tmp_path).classes.tolist() == list(range(10))
