"""Runs from a config, and their results."""

import html
import json
import tempfile
from functools import cached_property
from pathlib import Path as FilePath
from typing import Any

from . import _native
from ._model import Model
from ._settings import Path, Settings, from_config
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
        self._outcome = outcome
        self.summary, self.history, self.nodes = json.loads(outcome.figures())
        self.model = Model(outcome.model())

    @property
    def coefficients(self) -> Any:
        """With `model.inference`, the rows of `coefficients.csv` as a pandas table."""
        return coefficient_table(self.summary)

    @cached_property
    def report(self) -> str:
        """The report, as one page of HTML."""
        with tempfile.TemporaryDirectory() as folder:
            self.save(folder)
            return FilePath(folder, "report.html").read_text(encoding="utf-8")

    def save(self, folder: Path, *, force: bool = False) -> None:
        """Write a result folder. An earlier result in it is replaced only with `force`."""
        self._outcome.write(folder, force)

    def _repr_html_(self) -> str:
        # A frame keeps the report's styles out of the notebook.
        page = html.escape(self.report)
        return f'<iframe sandbox srcdoc="{page}" style="width:100%;height:50em;border:0"></iframe>'

    def __repr__(self) -> str:
        keys = ("nodes", "updates", "converged", "objective", "test_error", "test_rmse")
        known = (f"{key}={self.summary[key]}" for key in keys if self.summary[key] is not None)
        return f"Result({', '.join(known)})"


def run(
    config: Path | Settings, *, data: Any = None, out: Path | None = None, force: bool = False
) -> Result:
    """Train as `meshgrad run` does.

    Args:
        config: The path of a config file, or its tables as a dict.
        data: A pandas table in place of `data.path`, or one for each node in a dict by name.
        out: A folder for the results and checkpoints, which Ctrl-C still writes.
        force: Whether an earlier result in `out` may be replaced.
    """
    with tempfile.TemporaryDirectory() as folder:
        files = {} if data is None else table_settings(data, FilePath(folder))
        return Result(from_config(config, files).run(out, force))
