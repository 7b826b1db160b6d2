"""Trains a module on all nodes of a network within this process."""

import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path as FilePath
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .. import _native
from .._peer import Floats
from .._progress import showing_progress
from .._relay import Relay
from .._run import Result
from .._settings import Merge, Path, Settings, flatten, merge_by, node_names, on_topology
from ._data import Collate, Data
from ._metric import default_loss
from ._nodes import Nodes, Recipe

_Module = TypeVar("_Module", bound=nn.Module)

_EPOCHS, _BATCH_SIZE = 10, 32
# By default, further nodes than these do not shorten a node's part of the run, up to so many steps.
_SHARING_NODES, _ENOUGH_STEPS = 4, 1000
# A node with few rows still wakes this often against the mean one, so that it passes averages on.
_SLOWEST_RATE, _USUAL_WAKE = 0.25, 0.05
# Under these algorithms, all nodes step together.
_UNTIMED = ("synchronous", "centralized")
_CHANGES_MEANS = ("defense.", "faults.", "protocol.", "training.compression")
_STATE_FILE, _STATE_VERSION = "nodes.pt", 1


def train(
    module: _Module,
    datasets: Sequence[Any] | Mapping[Any, Any],
    topology: Any = "regular",
    *,
    loss: Callable[[Any, Any], Tensor] | None = None,
    test: Any = None,
    epochs: float | None = None,
    batch_size: int | None = None,
    step_size: float = 0.1,
    optimizer: Callable[[list[nn.Parameter]], Optimizer] | None = None,
    scheduler: Callable[[Optimizer, int], Any] | None = None,
    collate: Collate | None = None,
    merge: Merge | None = None,
    settings: Settings | None = None,
    on_epoch: Callable[[int, _Module], object] | None = None,
    on_nodes: Callable[[list[_Module]], object] | None = None,
    on_result: Callable[[Result], object] | None = None,
    out: Path | None = None,
    resume: bool = False,
) -> _Module:
    """Train a copy of `module`, and return it with the mean of the nodes' parameters.

    Each node has its own buffers and optimizer. Where averages are exact means, they take in the
    optimizer's state. The returned module and the metrics get the mean of the honest nodes'
    buffers, weighted by their rows.

    Args:
        module: Its parameters are the start. Those that need no gradient stay as they are.
        datasets: A data set or DataLoader for each node, in the nodes' order or by name.
        topology: The name of a kind of graph, or a NetworkX graph.
        loss: From a batch's outputs and targets to their mean loss. By default it is cross-entropy
            where targets are whole numbers, and otherwise the mean squared error.
        test: A data set for the test error, where a target is one number.
        epochs: How many times each row is drawn, on average: 10, or more on over four nodes.
        batch_size: The rows in a step: the first DataLoader's, or else 32.
        step_size: The first step size of SGD, if there is no `optimizer`. It falls to zero.
        optimizer: Makes a node's optimizer from the parameters.
        scheduler: Makes a node's scheduler from its optimizer and the number of its steps.
        collate: Makes a batch from a list of rows. A batch that is no pair goes whole to both the
            module and the loss.
        merge: Replaces the mean, as in `meshgrad.run`.
        settings: Any other keys of a config, such as `faults` or `training.momentum`.
        on_epoch: Is called with each epoch, counted from 1, and the mean module.
        on_nodes: Is called at the end with each node's module as of its last step.
        on_result: Is called with the run's figures and report.
        out: A folder for the results. Ctrl-C writes it too; without it, Ctrl-C returns early.
        resume: Whether to go on from the run that Ctrl-C left in `out`, with the same arguments.
    """
    names = node_names(topology)
    if isinstance(datasets, Mapping):
        names = names or list(datasets)
        datasets = [datasets[name] for name in names]
    given, data = flatten(settings), Data(datasets, test, collate)
    if any(key.startswith("privacy.") for key in given):
        raise ValueError(
            "`[privacy]` does not cover a module's buffers and optimizer, which see rows"
        )
    batch_size = batch_size or getattr(datasets[0], "batch_size", None) or _BATCH_SIZE
    pooled = given.get("training.algorithm") == "centralized"
    holders = 1 if pooled else int(np.count_nonzero(data.sizes))
    steps_an_epoch = sum(data.sizes) / batch_size
    if epochs is None:
        node_steps = min(_EPOCHS * steps_an_epoch / _SHARING_NODES, _ENOUGH_STEPS)
        epochs = max(_EPOCHS, round(node_steps * holders / steps_an_epoch))
    stepping = _share_of_steps(given, len(data.sizes))
    updates = given.get("training.updates", max(1, round(epochs * steps_an_epoch / stepping)))
    steps = updates * stepping if isinstance(updates, int) else epochs * steps_an_epoch

    if scheduler is not None and optimizer is None:
        optimizer = partial(torch.optim.SGD, lr=step_size)
    recipe = Recipe(
        loss=loss or default_loss,
        l2=given.pop("model.l2", 0.0),
        steps=max(1, round(steps / holders)),
        optimizer=optimizer,
        scheduler=scheduler,
        shares_state=holders > 1 and merge is None and _takes_plain_means(given),
        pooled=pooled,
        # An L1 penalty follows meshgrad's own step size.
        decays=optimizer is None
        and isinstance(updates, int)
        and not {"training.schedule", "model.l1"} & given.keys(),
    )
    defaults = {
        "training.updates": updates,
        "training.batch_size": batch_size,
        "training.weighting": "rows",
        "model.start_spread": 0.0,
        "data.test_fraction": 0.0,
        # One node steps at a time, and PyTorch uses the cores within a step.
        "runtime.threads": 1,
    }
    if len(set(data.sizes)) > 1 and given.get("training.algorithm") not in _UNTIMED:
        defaults["wake.probability"] = _wake_probabilities(data.sizes)
    defaults |= _step_settings(given, recipe, step_size, has_end=isinstance(updates, int))
    liars = {liar["node"]: liar["attack"] for liar in given.get("faults.liars", ())}
    nodes = Nodes(module, data, recipe, liars)
    builder, relay = on_topology(defaults | given, topology, len(data.sizes)), Relay(nodes)
    notes = _supply(builder, relay, nodes, data, batch_size, "labels" in liars.values())
    merge_by(builder, merge)
    nodes.has_objective = bool(on_result or out) or "training.target_objective" in given
    if resume:
        nodes.load_state_dict(_read_state(out))

    last_epoch = round(steps / steps_an_epoch)
    told = int(nodes.steps / steps_an_epoch)

    def tell_epochs(through: int, values: Floats | None = None) -> None:
        nonlocal told
        while on_epoch is not None and told < through:
            told += 1
            on_epoch(told, nodes.mean_module(values))

    if on_epoch is not None or on_nodes is not None:
        # The last epoch gets the final model.
        limit = last_epoch - 1 if isinstance(updates, int) else np.inf
        nodes.after_step = lambda: tell_epochs(int(min(nodes.steps / steps_an_epoch, limit)))
    with _stopping_on_interrupt(builder) as interrupt, showing_progress(builder):
        outcome = relay.serve(lambda: builder.run(out, False, resume))
    if out is not None:
        torch.save(nodes.state_dict() | {"version": _STATE_VERSION}, FilePath(out, _STATE_FILE))
        if interrupt.is_set():
            raise KeyboardInterrupt(f"the run is saved in {out}; go on with `resume=True`")

    values = outcome.model().parameters()
    if interrupt.is_set():
        notes.append(f"Ctrl-C ended the training after {nodes.steps} of {steps:.0f} steps")
    else:
        tell_epochs(last_epoch, values)
    if skewed := nodes.skewed_norms():
        notes.append(
            f"the nodes' rows differ so much that batch norm ({', '.join(skewed)}) normalizes "
            "otherwise in training than in the returned module; use group norm or layer norm"
        )
    for note in notes:
        warnings.warn(note, stacklevel=2)
    if on_nodes is not None:
        on_nodes(nodes.node_modules())
    if on_result is not None:
        result = Result(outcome)
        result.summary["warnings"] += notes
        for row, name in zip(result.nodes, () if pooled else names or (), strict=False):
            row["name"] = str(name)
        on_result(result)
    trained: _Module = nodes.mean_module(values)
    return trained


def _share_of_steps(given: Settings, nodes: int) -> float:
    """Give the share of the updates that are steps, and not averages."""
    algorithm = given.get("training.algorithm")
    if algorithm == "synchronous":
        return 0.5
    if nodes == 1 or algorithm in ("local", "centralized"):
        return 1.0
    return max(1 - float(given.get("training.average_probability", 0.5)), 0.01)


def _takes_plain_means(given: Settings) -> bool:
    """Tell whether averages are exact means. Others could make a second moment negative."""
    is_locked = given.get("training.algorithm") in (None, "auto", "neighborhood", "pairwise")
    return is_locked and not any(key.startswith(_CHANGES_MEANS) for key in given)


def _wake_probabilities(sizes: Sequence[int]) -> list[float]:
    """Give a node with more rows more steps, since longer ones would overshoot."""
    rates = np.maximum(np.array(sizes) / np.mean(sizes), _SLOWEST_RATE)
    return [float(chance) for chance in rates / max(rates.max(), 1 / _USUAL_WAKE)]


def _step_settings(
    given: Settings, recipe: Recipe, step_size: float, has_end: bool
) -> dict[str, Any]:
    if recipe.optimizer is not None:
        for key in "training.step_size", "training.schedule", "training.momentum", "model.l1":
            if key in given:
                raise ValueError(f"`{key}` is for the built-in SGD, not `optimizer` or `scheduler`")
        return {"training.step_size": 1.0, "training.schedule": "constant"}
    if recipe.decays:
        return {"training.step_size": step_size, "training.schedule": "constant"}
    if "training.schedule" in given or not has_end:
        return {"training.step_size": step_size}
    return {
        "training.step_size": step_size,
        "training.schedule": "linear",
        "training.decay_steps": float(recipe.steps),
    }


def _supply(
    builder: _native.Builder,
    relay: Relay,
    nodes: Nodes,
    data: Data,
    batch_size: int,
    mislabels: bool,
) -> list[str]:
    """Give the builder the model and the rows, with targets if it needs them. Returns warnings."""
    rows = [data.rows(source) for source in range(len(data.sets))]
    targets, notes = [np.zeros(len(own), dtype=np.float32) for own in rows], []
    if len(rows[-1]) or mislabels:
        read = [data.targets(source, batch_size) for source in range(len(rows))]
        targets = [own for own in read if own is not None]
        if len(targets) < len(rows):
            raise ValueError('`test` and the attack "labels" need targets that are one number each')
        _, call, first = nodes.evaluate(data.first_rows())
        values = np.unique(np.concatenate(targets[:-1]))
        is_soft = call.is_binary() and not set(values) <= {0, 1}
        nodes.has_metric = call.judges(first) and not is_soft
        if call.classifies() if nodes.has_metric else not first.is_floating_point():
            nodes.classes = torch.from_numpy(values).long()
        if len(rows[-1]) and not nodes.has_metric:
            notes.append("there is no test error, since it is not known what this loss predicts")
    builder.custom(relay, nodes.values, nodes.classes is not None)
    builder.dense(list(zip(rows[:-1], targets[:-1], strict=True)))
    if nodes.has_metric and len(rows[-1]):
        builder.test((rows[-1], targets[-1]))
    return notes


def _read_state(out: Path | None) -> Any:
    if out is None:
        raise ValueError("`resume` needs the folder of the run, as `out`")
    state = torch.load(FilePath(out, _STATE_FILE), weights_only=True)
    if state.get("version") != _STATE_VERSION:
        raise ValueError(f"{FilePath(out, _STATE_FILE)} is from a later version of meshgrad")
    if not FilePath(out, "checkpoint.bin").exists():
        raise ValueError(f"the run in {out} has ended, so there is nothing to resume")
    return state


@contextmanager
def _stopping_on_interrupt(builder: _native.Builder) -> Iterator[threading.Event]:
    """Have a first Ctrl-C stop the run in good order. A second one interrupts as usual."""
    interrupt = threading.Event()
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield interrupt
        return

    def stop(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        interrupt.set()
        builder.stop()

    signal.signal(signal.SIGINT, stop)
    try:
        yield interrupt
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
