"""From dicts and graphs to a builder."""

import json
import os
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _native

Settings = Mapping[str, Any]
Path = str | os.PathLike[str]
Merge = Callable[[NDArray[np.float32]], Any]

# Their own keys are the user's names, which may hold dots.
_TABLE_VALUES = ("model.class_weight",)


def flatten(settings: Settings | None, prefix: str = "") -> dict[str, Any]:
    """Give nested settings dotted keys, and leave out those that are None."""
    flat: dict[str, Any] = {}
    for name, value in (settings or {}).items():
        key = f"{prefix}{name}"
        if isinstance(value, Mapping) and key not in _TABLE_VALUES:
            flat |= flatten(value, f"{key}.")
        elif value is not None:
            flat[key] = value
    return flat


def _toml(value: Any) -> str:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, str | os.PathLike):
        return json.dumps(os.fspath(value), ensure_ascii=False)
    if isinstance(value, bool | int | float):
        return str(value).lower()
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_toml(str(k))} = {_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple | range):
        return "[" + ", ".join(map(_toml, value)) + "]"
    raise TypeError(f"a setting cannot be of type {type(value).__name__}")


def builder(settings: Settings, path: Path | None = None) -> _native.Builder:
    """Make a builder from a config file, if any, and settings that override it."""
    return _native.Builder(path, [f"{k}={_toml(v)}" for k, v in flatten(settings).items()])


def from_config(config: Path | Settings, overrides: Settings | None = None) -> _native.Builder:
    """Make a builder from the path of a config file, or from its tables."""
    if isinstance(config, Mapping):
        return builder(flatten(config) | flatten(overrides))
    return builder(flatten(overrides), config)


def node_names(topology: Any) -> list[Hashable] | None:
    """List the nodes of a NetworkX graph. The name of a kind of graph has none."""
    if isinstance(topology, str):
        return None
    if not (hasattr(topology, "nodes") and hasattr(topology, "edges")):
        raise TypeError(f"`topology` must be a kind's name or a NetworkX graph, not {topology!r}")
    return list(topology.nodes)


def on_topology(settings: Settings, topology: Any, nodes: int | None) -> _native.Builder:
    """Make a builder for `nodes` nodes on a kind of graph, or on a NetworkX graph."""
    names = node_names(topology)
    if names is None:
        return builder({"topology.kind": topology, "topology.nodes": nodes} | flatten(settings))
    if nodes is not None and nodes != len(names):
        raise ValueError(f"the graph has {len(names)} nodes, but there must be {nodes}")
    _warn_of_dropped_parts(topology)
    edges = list(_numbered_edges(topology, names))
    joined = {node for edge in edges for node in edge}
    alone = [name for node, name in enumerate(names) if node not in joined]
    if alone and len(names) > 1:
        raise ValueError(f"the graph must be connected, but node {alone[0]!r} has no neighbor")
    made = builder(settings)
    made.edges(edges)
    return made


def _numbered_edges(graph: Any, names: list[Hashable]) -> Iterator[tuple[int, int]]:
    number = {name: node for node, name in enumerate(names)}
    return ((number[a], number[b]) for a, b in graph.edges() if a != b)


def _warn_of_dropped_parts(graph: Any) -> None:
    if hasattr(graph, "is_directed") and graph.is_directed():
        warnings.warn("the graph's directions are dropped: an edge joins both ways", stacklevel=4)
    if (
        hasattr(graph, "adj")
        and len({edge[2] for edge in graph.edges(data="weight", default=1)}) > 1
    ):
        warnings.warn("the graph's weights are dropped: all edges count alike", stacklevel=4)


def merge_by(made: _native.Builder, merge: Merge | None) -> None:
    """Have the nodes merge their values by this function, if there is one."""
    if merge is not None:
        made.merge(lambda values: np.asarray(merge(values), dtype=np.float32))
