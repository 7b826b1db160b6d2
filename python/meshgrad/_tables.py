"""pandas tables, which go through the reader of files: it knows levels, dates and missing cells."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any


def write_table(table: Any, file: Path) -> Path:
    """Write a pandas table as the CSV file that holds the same."""
    if not hasattr(table, "to_csv"):
        raise TypeError(f"the data must be a pandas table, not {type(table).__name__}")
    table.to_csv(file, index=False)
    return file


def needs_reader(X: Any) -> bool:
    """Tell whether `X` is a pandas table with more in it than numbers."""
    if not (hasattr(X, "to_csv") and hasattr(X, "columns")):
        return False
    try:
        return any(dtype.kind in "Mm" for dtype in X.dtypes) or bool(
            X.astype(float).isna().any(axis=None)
        )
    except (TypeError, ValueError):
        return True


def is_file_name(name: Any) -> bool:
    """Tell whether a node's name can be that of its file."""
    return bool(str(name)) and not any(mark in str(name) for mark in "/\\.")


def table_settings(data: Any, folder: Path) -> dict[str, Any]:
    """Write one table, or one for each node by name, and give the settings that read them."""
    settings: dict[str, Any] = {"data.header": True, "data.separator": ",", "data.decimal": "."}
    if not isinstance(data, Mapping):
        return settings | {"data.path": write_table(data, folder / "table.csv")}
    for name in data:
        if not is_file_name(name):
            raise ValueError(f"a node's name must not be empty, or hold a slash or a dot: {name!r}")
    paths = [write_table(table, folder / f"{name}.csv") for name, table in data.items()]
    return settings | {"data.paths": paths, "topology.nodes": len(paths)}


def coefficient_table(summary: Mapping[str, Any]) -> Any:
    """Give a run's coefficients, with their terms as the index."""
    if summary.get("inference") is None:
        raise AttributeError("only a run with inference has a table of coefficients")
    import pandas

    return pandas.DataFrame(summary["inference"]["coefficients"]).set_index("term").astype(float)
