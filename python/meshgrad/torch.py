"""Train a PyTorch module across a network of nodes. Needs `pip install "meshgrad[torch]"`."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.utils.data import TensorDataset, default_collate

from ._relay import Relay
from ._run import Result
from ._settings import Settings, flatten, node_names, on_topology

__all__ = ["train"]

_Module = TypeVar("_Module", bound=nn.Module)
_Floats = NDArray[np.float32]
_Loss = Callable[[Tensor, Tensor], Tensor]

# meshgrad sees a row as the numbers of its data set and of its place there, in `float32`.
_MOST_ROWS = 2**24


def train(
    module: _Module,
    datasets: Sequence[Any] | Mapping[Any, Any],
    topology: Any = "regular",
    *,
    loss: _Loss | None = None,
    test: Any = None,
    epochs: float = 10,
    batch_size: int = 32,
    step_size: float = 0.1,
    settings: Settings | None = None,
    on_result: Callable[[Result], object] | None = None,
) -> _Module:
    """Train a copy of `module`, and return it with the mean of the nodes' parameters.

    Each node has its own buffers, such as batch norm's statistics, and never sends them. The
    returned module and the metrics get their mean over the honest nodes.

    Args:
        module: Its parameters are the start. Those that need no gradient stay as they are.
        datasets: A data set of (input, target) pairs for each node, in the nodes' order or by name.
        topology: The name of a kind of graph, or a NetworkX graph.
        loss: From a batch's outputs and targets to their mean loss. By default it is cross-entropy
            where targets are whole numbers, and otherwise the mean squared error.
        test: A data set for the test error, where a target is one number.
        epochs: How many times each row is drawn, on average.
        batch_size: The rows in a step.
        step_size: The first step size of a node's SGD. It falls to zero over the run.
        settings: Any other keys of a config, such as `faults` or `training.momentum`.
        on_result: Is called with the run's figures and report.
    """
    if isinstance(datasets, Mapping):
        datasets = [datasets[name] for name in node_names(topology) or list(datasets)]
    given, sizes = flatten(settings), [len(dataset) for dataset in datasets]
    if not 0 < max(sizes, default=0) <= _MOST_ROWS:
        raise ValueError(f"the largest data set must have from 1 to {_MOST_ROWS} rows")
    liars = {liar["node"]: liar["attack"] for liar in given.get("faults.liars", ())}
    code = _Code(module, datasets, test, loss, set(liars))
    if not code.data.scalar and (test is not None or "labels" in liars.values()):
        raise ValueError('`test` and the attack "labels" need targets that are one number each')

    # As many updates are averages as `average_probability` says, and a lone node only steps.
    stepping = 1 - given.get("training.average_probability", 0.5) if len(sizes) > 1 else 1
    steps = epochs * sum(sizes) / batch_size
    updates = given.get("training.updates", max(1, round(steps / max(stepping, 0.01))))
    defaults = {
        "training.updates": updates,
        "training.batch_size": batch_size,
        "training.step_size": step_size,
        "model.start_spread": 0.0,
        "data.test_fraction": 0.0,
        # One node steps at a time, and PyTorch uses the cores within a step.
        "runtime.threads": 1,
    }
    if "training.schedule" not in given and isinstance(updates, int):
        decay = max(1.0, updates * stepping / len(sizes))
        defaults |= {"training.schedule": "linear", "training.decay_steps": decay}
    builder = on_topology(defaults | given, topology, len(sizes))
    relay = Relay(code)
    builder.custom(relay, code.stepper.flat.cpu().numpy().copy(), code.data.classes is not None)
    builder.dense([code.data.rows(node) for node in range(len(sizes))])
    if test is not None:
        builder.test(code.data.rows(len(sizes)))
    outcome = relay.serve(lambda: builder.run(None, False))
    if on_result is not None:
        on_result(Result(outcome))

    trained = copy.deepcopy(module)
    values = torch.from_numpy(outcome.model().parameters())
    with torch.no_grad():
        learned = _trainable(trained)
        for parameter, own in zip(
            learned, torch.split(values, [p.numel() for p in learned]), strict=True
        ):
            parameter.copy_(own.view_as(parameter))
        _copy(list(trained.buffers()), code.mean_buffers())
    return trained.eval()


def _trainable(module: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


def _copy(into: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    for tensor, value in zip(into, values, strict=True):
        tensor.copy_(value)


class _Data:
    """The nodes' data sets and the test set, with targets as meshgrad and as PyTorch see them."""

    def __init__(self, datasets: Sequence[Any], test: Any) -> None:
        self.sets = [*datasets, () if test is None else test]
        self.nodes = len(datasets)
        first = self.fetch(next(at for at, rows in enumerate(datasets) if len(rows)), [0])[1]
        self.dtype, self.shape, self.scalar = first.dtype, first.shape[1:], first.numel() == 1
        self.targets = [self._read_targets(rows) for rows in self.sets]
        self.classes: Tensor | None = None
        if self.scalar and not first.is_floating_point():
            self.classes = torch.from_numpy(np.unique(np.concatenate(self.targets[:-1]))).long()

    def _read_targets(self, rows: Any) -> _Floats:
        if not self.scalar:
            return np.zeros(len(rows), dtype=np.float32)
        if isinstance(rows, TensorDataset):
            return rows.tensors[1].cpu().numpy().astype(np.float32).ravel()
        return np.array([float(rows[at][1]) for at in range(len(rows))], dtype=np.float32)

    def rows(self, source: int) -> tuple[_Floats, _Floats]:
        places = np.arange(len(self.sets[source]), dtype=np.float32)
        return np.column_stack([np.full_like(places, source), places]), self.targets[source]

    def fetch(self, source: int, places: list[int]) -> tuple[Tensor, Tensor]:
        rows = self.sets[source]
        if isinstance(rows, TensorDataset):
            inputs, targets = rows[torch.tensor(places)]
        else:
            inputs, targets = default_collate([rows[at] for at in places])
        return inputs, targets

    def inputs(self, rows: _Floats) -> tuple[Tensor, Tensor]:
        return self.fetch(int(rows[0, 0]), rows[:, 1].astype(int).tolist())

    def batch(self, rows: _Floats, targets: _Floats) -> tuple[Tensor, Tensor]:
        inputs, own = self.inputs(rows)
        if not self.scalar:
            return inputs, own
        # A liar's targets are not those of its data set.
        given = torch.from_numpy(targets)
        given = given if self.classes is None else self.classes[given.long()]
        return inputs, given.to(self.dtype).view(-1, *self.shape)


class _Copy:
    """A copy of the module whose parameters are views of one vector."""

    def __init__(self, module: nn.Module) -> None:
        self.module = copy.deepcopy(module)
        self.parameters, self.buffers = _trainable(self.module), list(self.module.buffers())
        if not self.parameters or any(p.dtype != torch.float32 for p in self.parameters):
            raise ValueError("the module needs parameters to train, and all must be float32")
        self.flat = nn.utils.parameters_to_vector(self.parameters).detach()
        nn.utils.vector_to_parameters(self.flat, self.parameters)

    def forward(self, values: _Floats, buffers: Sequence[Tensor], inputs: Tensor) -> Tensor:
        with torch.no_grad():
            self.flat.copy_(torch.from_numpy(values))
            _copy(self.buffers, buffers)
        outputs: Tensor = self.module(inputs.to(self.flat.device))
        return outputs


class _Code:
    """What meshgrad calls for a gradient, a loss or predictions."""

    def __init__(
        self,
        module: nn.Module,
        datasets: Sequence[Any],
        test: Any,
        loss: _Loss | None,
        liars: set[int],
    ) -> None:
        self.data, self.liars = _Data(datasets, test), liars
        self.stepper, self.judge = _Copy(module), _Copy(module)
        self.stepper.module.train()
        self.judge.module.eval()
        whole = not self.data.dtype.is_floating_point
        self.criterion: _Loss = loss or (nn.functional.cross_entropy if whole else _squared_error)
        self.first_buffers = [buffer.clone() for buffer in module.buffers()]
        self.node_buffers: dict[int, list[Tensor]] = {}

    def mean_buffers(self) -> list[Tensor]:
        honest = [own for node, own in self.node_buffers.items() if node not in self.liars]
        each = zip(*(honest or [self.first_buffers]), strict=True)
        return [torch.stack(own).mean(0) if own[0].is_floating_point() else own[0] for own in each]

    def gradient(self, values: _Floats, rows: _Floats, targets: _Floats) -> tuple[float, _Floats]:
        node, (inputs, wanted) = int(rows[0, 0]), self.data.batch(rows, targets)
        with torch.enable_grad():
            buffers = self.node_buffers.get(node, self.first_buffers)
            outputs = self.stepper.forward(values, buffers, inputs)
            loss = self.criterion(outputs, wanted.to(outputs.device))
            slopes = torch.autograd.grad(loss, self.stepper.parameters, materialize_grads=True)
            self.node_buffers[node] = [buffer.clone() for buffer in self.stepper.buffers]
        return loss.item(), torch.cat([slope.reshape(-1) for slope in slopes]).cpu().numpy()

    def loss(self, values: _Floats, rows: _Floats, targets: _Floats) -> float:
        inputs, wanted = self.data.batch(rows, targets)
        outputs = self._evaluate(values, inputs)
        return self.criterion(outputs, wanted.to(outputs.device)).item()

    def predict(self, values: _Floats, rows: _Floats) -> _Floats | None:
        # The objective has already cost a pass over the training rows.
        if rows[0, 0] < self.data.nodes:
            return None
        outputs = self._evaluate(values, self.data.inputs(rows)[0]).cpu().reshape(len(rows), -1)
        classes = self.data.classes
        if classes is not None and outputs.shape[1] == 1:
            outputs = torch.hstack([torch.zeros_like(outputs), outputs])
        return (outputs if classes is None else outputs[:, classes]).float().numpy()

    def _evaluate(self, values: _Floats, inputs: Tensor) -> Tensor:
        with torch.no_grad():
            return self.judge.forward(values, self.mean_buffers(), inputs)


def _squared_error(outputs: Tensor, targets: Tensor) -> Tensor:
    return nn.functional.mse_loss(outputs.view_as(targets), targets.to(outputs.dtype))
