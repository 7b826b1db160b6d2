"""Runs from a config, and their results."""

import html
import json
import tempfile
import warnings
from functools import cached_property
from pathlib import Path as FilePath
from typing import Any

from . import _native
from ._model import Model
from ._progress import showing_progress
from ._settings import Merge, Path, Settings, from_config, merge_by
from ._tables import coefficient_table, table_settings

Table = list[dict[str, Any]]


class Result:
    """A finished run. In a notebook it shows as its report.

    Attributes:
        summary: The final figures, as in `summary.json`.
        history: The rows of `metrics.csv`, for `pandas.DataFrame`.
        nodes: The rows of `nodes.csv`, likewise.
        model: The mean of the nodes' models.
    """

    summary: dict[str, Any]
    history: Table
    nodes: Table

    def __init__(self, outcome: _native.Outcome) -> None:
        self._outcome: _native.Outcome | None = outcome
        self.summary, self.history, self.nodes = json.loads(outcome.figures())
        self.model = Model(outcome.model())

    @property
    def coefficients(self) -> Any:
        """With `model.inference`, the rows of `coefficients.csv` as a pandas table."""
        return coefficient_table(self.summary)

    @cached_property
    def _files(self) -> dict[str, bytes]:
        with tempfile.TemporaryDirectory() as folder:
            self.save(folder)
            files = (file for file in FilePath(folder).rglob("[!.]*") if file.is_file())
            return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}

    @property
    def report(self) -> str:
        """The report, as one page of HTML."""
        return self._files["report.html"].decode()

    def save(self, folder: Path, *, force: bool = False) -> None:
        """Write a result folder. An earlier result in it is replaced only with `force`."""
        if self._outcome is not None:
            return self._outcome.write(folder, force)
        files = {FilePath(folder, name): contents for name, contents in self._files.items()}
        if not force and any(file.exists() for file in files):
            raise ValueError(f"{folder} holds a result; choose another folder, or set `force`")
        for file, contents in files.items():
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(contents)

    def __getstate__(self) -> dict[str, Any]:
        # A pickle holds the result folder's files in place of the run.
        return self.__dict__ | {"_files": self._files, "_outcome": None, "_version": 1}

    def _repr_html_(self) -> str:
        # A frame keeps the report's styles out of the notebook.
        page = html.escape(self.report)
        return f'<iframe sandbox srcdoc="{page}" style="width:100%;height:50em;border:0"></iframe>'

    def __repr__(self) -> str:
        keys = ("nodes", "updates", "converged", "objective", "test_error", "test_rmse")
        known = (f"{key}={self.summary[key]}" for key in keys if self.summary[key] is not None)
        return f"Result({', '.join(known)})"


def run(
    config: Path | Settings,
    *,
    data: Any = None,
    merge: Merge | None = None,
    out: Path | None = None,
    force: bool = False,
) -> Result:
    """Train as `meshgrad run` does.

    Args:
        config: The path of a config file, or its tables as a dict.
        data: A pandas table in place of `data.path`, or one for each node in a dict by name.
        merge: Replaces the mean. It gets a row of values for each member of an average, the
            leader's first, and returns the one row that all take.
        out: A folder for the results and checkpoints, which Ctrl-C still writes.
        force: Whether an earlier result in `out` may be replaced.
    """
    with tempfile.TemporaryDirectory() as folder:
        files = {} if data is None else table_settings(data, FilePath(folder))
        builder = from_config(config, files)
        merge_by(builder, merge)
        with showing_progress(builder):
            return Result(builder.run(out, force))


def sweep(
    config: Path | Settings,
    *,
    out: Path | None = None,
    jobs: int | None = None,
    force: bool = False,
) -> Any:
    """Do the runs of a config's `[sweep]` table, as `meshgrad sweep` does.

    Args:
        config: The path of a config file, or its tables as a dict.
        out: A folder for the tables and the report. The runs that are already in it are kept.
        jobs: How many runs go on at once. By default there is one for each core.
        force: Whether to start afresh, whatever `out` holds.

    Returns:
        A pandas table with a row for each snapshot of each run: its case, its settings, its seed
        and its figures.
    """
    import pandas

    builder = from_config(config)
    with tempfile.TemporaryDirectory() as scratch, showing_progress(builder):
        folder = scratch if out is None else out
        for failure in builder.sweep(folder, jobs, force):
            warnings.warn(f"a run failed: {failure}", stacklevel=2)
        return pandas.read_csv(
            FilePath(folder, "curves.csv"), keep_default_na=False, na_values=[""]
        )
