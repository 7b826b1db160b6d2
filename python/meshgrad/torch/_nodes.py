"""What the nodes of one process do with a module: gradients, losses and predictions."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .._peer import Floats
from ._data import Data, to_device
from ._metric import LossCall
from ._optimizer_state import SharedState, find_entries
from ._state import (
    Buffers,
    SharedVector,
    copy_of,
    flat,
    from_vector,
    is_frozen,
    mean_buffers,
    norm_statistics,
    read_buffers,
    trainable,
    write_buffers,
)

# Batch norm is named once the nodes' means make up this share of a layer's variance.
_SKEWED_SHARE = 0.25
_SMALLEST_DECAY = 0.01


@dataclass
class Recipe:
    """How a node steps."""

    loss: Callable[[Any, Any], Tensor]
    l2: float
    # The steps of the mean node over the run.
    steps: int
    # Without one, meshgrad takes the step along the gradient.
    optimizer: Callable[[list[nn.Parameter]], Optimizer] | None
    scheduler: Callable[[Optimizer, int], Any] | None
    # Whether averages take in the optimizer's state.
    shares_state: bool
    # Whether one node has all rows.
    pooled: bool
    # Whether the gradient is scaled down over the run, in place of the step size.
    decays: bool


@dataclass
class _Node:
    buffers: Buffers
    optimizer: Optimizer | None = None
    scheduler: Any = None
    scheduled_steps: int = 0
    # As of its last step, if they are kept.
    values: Floats | None = field(default=None, repr=False)


class Nodes:
    """The model that meshgrad calls. One copy of the module serves all nodes in turn."""

    def __init__(
        self, module: nn.Module, data: Data, recipe: Recipe, liars: Mapping[int, str]
    ) -> None:
        self._given, self._data, self._recipe, self._liars = module, data, recipe, liars
        self._module = _in_training_mode(module)
        self._modes = [(layer, layer.training) for layer in self._module.modules()]
        self._parameters = trainable(self._module)
        if not self._parameters or not all(p.is_floating_point() for p in self._parameters):
            raise ValueError("the module needs parameters to train, all of a real floating type")
        entries = []
        if recipe.optimizer is not None and recipe.shares_state:
            entries = find_entries(recipe.optimizer(self._parameters), self._parameters)
        self._vector = SharedVector(self._parameters, sum(it.shape.numel() for it in entries))
        self._state = SharedState(entries, self._vector.spare)
        # meshgrad writes a node's parameters and shared state here before each call.
        self.values = self._vector.values
        self._start = self.values.copy()
        self._first_buffers = read_buffers(module)
        self._nodes: dict[int, _Node] = {}
        self.steps = 0
        self.classes: Tensor | None = None
        self.has_metric = False
        # Whether anybody reads the objective, which costs passes over the rows.
        self.has_objective = True
        self.after_step: Callable[[], None] | None = None

    def _node(self, number: int) -> _Node:
        if number not in self._nodes:
            node, recipe = _Node(copy_of(self._first_buffers)), self._recipe
            if recipe.optimizer is not None:
                node.optimizer = recipe.optimizer(self._parameters)
                if recipe.scheduler is not None:
                    node.scheduler = recipe.scheduler(node.optimizer, recipe.steps)
            self._nodes[number] = node
        return self._nodes[number]

    def _objective(self, inputs: Any, targets: Any) -> Tensor:
        loss = self._recipe.loss(self._module(inputs), targets)
        if not self._recipe.l2:
            return loss
        # Biases and the scales of norms have one dimension, and bear no penalty.
        squares = sum(p.square().sum() for p in self._parameters if p.dim() > 1)
        return loss + self._recipe.l2 / 2 * squares

    def _batch(self, rows: Floats) -> tuple[Any, Any]:
        inputs, targets = to_device(self._data.batch(rows), self._parameters[0].device)
        return inputs, targets

    def gradient(self, rows: Floats, given: Floats) -> tuple[float, list[Floats] | None]:
        """Give the loss and its gradient in parts. An optimizer instead moves `values`."""
        number = 0 if self._recipe.pooled else int(rows[0, 0])
        node, (inputs, targets) = self._node(number), self._batch(rows)
        if self._liars.get(number) == "labels":
            wrong = torch.from_numpy(given)
            wrong = wrong if self.classes is None else self.classes[wrong.long()]
            targets = wrong.to(targets).view_as(targets)
        self._vector.to_parameters()
        if self.after_step is not None:
            node.values = self.values.copy()
        write_buffers(self._module, node.buffers)
        for parameter in self._parameters:
            parameter.grad = None
        with torch.enable_grad():
            loss = self._objective(inputs, targets)
            torch.autograd.backward(loss * self._decay() if self._recipe.decays else loss)
        node.buffers = read_buffers(self._module)
        self.steps += 1
        gradient = None
        if node.optimizer is None:
            slopes = [torch.zeros_like(p) if p.grad is None else p.grad for p in self._parameters]
            gradient = [flat(slope) for slope in slopes]
        else:
            self._state.to_optimizer(node.optimizer)
            node.optimizer.step()
            self._state.from_optimizer(node.optimizer)
            self._follow_schedule(node)
            self._vector.from_parameters()
        if self.after_step is not None:
            self.after_step()
        return loss.item(), gradient

    def _mean_steps(self) -> float:
        """Give the mean node's count of steps. Nodes wake at random, so schedules follow this.

        A node whose own count lagged would have the longest steps at the end, and the last word.
        """
        holders = 1 if self._recipe.pooled else np.count_nonzero(self._data.sizes)
        return self.steps / int(holders)

    def _decay(self) -> float:
        return max(1 - self._mean_steps() / self._recipe.steps, _SMALLEST_DECAY)

    def _follow_schedule(self, node: _Node) -> None:
        due = min(int(self._mean_steps()), self._recipe.steps - 1)
        while node.scheduler is not None and node.scheduled_steps < due:
            node.scheduler.step()
            node.scheduled_steps += 1

    def evaluate(self, rows: Floats) -> tuple[float, LossCall, Any]:
        """Give the objective in eval mode, the loss that it called, and the targets."""
        inputs, targets = self._batch(rows)
        self._vector.to_parameters()
        write_buffers(self._module, copy_of(self._mean_buffers()))
        self._module.eval()
        try:
            with torch.no_grad(), LossCall() as call:
                return self._objective(inputs, targets).item(), call, targets
        finally:
            for layer, training in self._modes:
                layer.training = training

    def loss(self, rows: Floats, _: Floats) -> float:
        """Give the objective on some rows."""
        return self.evaluate(rows)[0] if self.has_objective else np.nan

    def predict(self, rows: Floats) -> Floats | None:
        """Give the predictions for test rows. The objective has already cost a pass over others."""
        if not self.has_metric or rows[0, 0] < len(self._data.sizes):
            return None
        outputs = self.evaluate(rows)[1].predictions(len(rows))
        return (outputs if self.classes is None else outputs[:, self.classes]).numpy()

    def _honest(self) -> dict[int, _Node]:
        return {number: node for number, node in self._nodes.items() if number not in self._liars}

    def _mean_buffers(self) -> Buffers:
        honest = self._honest()
        if not honest:
            return self._first_buffers
        weights = [max(self._data.sizes[number], 1) for number in honest]
        return mean_buffers([node.buffers for node in honest.values()], weights)

    def _module_with(self, values: Floats, buffers: Buffers) -> Any:
        module = copy.deepcopy(self._given)
        from_vector(values, trainable(module))
        write_buffers(module, copy_of(buffers))
        return module.eval()

    def mean_module(self, values: Floats | None = None) -> Any:
        """Make a module with `values`, or else with the mean of those at the nodes' last steps."""
        if values is None:
            kept = [node.values for node in self._honest().values() if node.values is not None]
            values = np.mean(kept or [self._start], axis=0)
        return self._module_with(values, self._mean_buffers())

    def node_modules(self) -> list[Any]:
        """Make each node's module as of its last step."""
        modules = []
        for number in range(1 if self._recipe.pooled else len(self._data.sizes)):
            node = self._nodes.get(number, _Node(self._first_buffers))
            values = self._start if node.values is None else node.values
            modules.append(self._module_with(values, node.buffers))
        return modules

    def skewed_norms(self) -> list[str]:
        """List the batch norms whose statistics differ much between the nodes."""
        pooled, own, skewed = self._mean_buffers(), list(self._honest().values()), []
        for mean, variance in norm_statistics(pooled) if len(own) > 1 else []:
            between = torch.stack([node.buffers[mean] - pooled[mean] for node in own]).square()
            if (between.mean(0) / (pooled[variance] + 1e-12)).mean() > _SKEWED_SHARE:
                skewed.append(mean.rpartition(".")[0])
        return skewed

    def state_dict(self) -> dict[str, Any]:
        """Give what a checkpoint of the parameters lacks."""
        nodes = {
            number: {
                "buffers": node.buffers,
                "optimizer": node.optimizer and node.optimizer.state_dict(),
                "scheduler": node.scheduler and node.scheduler.state_dict(),
                "scheduled_steps": node.scheduled_steps,
            }
            for number, node in self._nodes.items()
        }
        return {"steps": self.steps, "nodes": nodes}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state_dict`."""
        self.steps = state["steps"]
        for number, saved in state["nodes"].items():
            node = self._node(number)
            node.buffers, node.scheduled_steps = saved["buffers"], saved["scheduled_steps"]
            for name, own in [("optimizer", node.optimizer), ("scheduler", node.scheduler)]:
                if (own is None) != (saved[name] is None):
                    raise ValueError(f"`resume` needs the same `{name}` as the run that it goes on")
                if own is not None:
                    own.load_state_dict(saved[name])


def _in_training_mode(module: nn.Module) -> nn.Module:
    """Copy a module. If all of it is in eval mode, only its frozen parts stay so."""
    module = copy.deepcopy(module)
    if not module.training:
        frozen = [layer for layer in module.modules() if is_frozen(layer)]
        module.train()
        for layer in frozen:
            layer.eval()
    return module
