"""An optimizer's state as part of the vector that nodes average.

Adam divides a gradient by its own past size. If each node kept that to itself, nodes with unlike
rows would pull with the same force whatever their gradients, and settle beside the optimum.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .._peer import Floats
from ._state import has_same_form, views


@dataclass
class Entry:
    """Names one tensor of an optimizer's state."""

    parameter: nn.Parameter
    key: str
    shape: torch.Size


def find_entries(optimizer: Optimizer, parameters: Sequence[nn.Parameter]) -> list[Entry]:
    """List what a new optimizer will keep for each weight, and its counts, by trying a step."""
    before = [parameter.detach().clone() for parameter in parameters]
    for parameter in parameters:
        parameter.grad = torch.zeros_like(parameter)
    try:
        optimizer.step()
    except RuntimeError:
        # It takes only sparse gradients, so its state stays at its node.
        return []
    finally:
        for parameter, values in zip(parameters, before, strict=True):
            parameter.data, parameter.grad = values, None
    entries = []
    for parameter in parameters:
        for key, kept in optimizer.state.get(parameter, {}).items():
            is_float = isinstance(kept, Tensor) and kept.is_floating_point()
            if is_float and kept.shape in (parameter.shape, ()):
                entries.append(Entry(parameter, key, kept.shape))
    return entries


class SharedState:
    """Moves the entries between a vector and a node's optimizer, which gets views where it can."""

    def __init__(self, entries: Sequence[Entry], vector: Floats) -> None:
        parts = views(vector, [entry.shape for entry in entries])
        self._pairs = list(zip(entries, parts, strict=True))

    def to_optimizer(self, optimizer: Optimizer) -> None:
        """Give the optimizer the vector's values. Before its first step, it has no state."""
        for entry, part in self._pairs:
            own = optimizer.state[entry.parameter].get(entry.key)
            if _needs_copy(own, part):
                own.copy_(part)

    def from_optimizer(self, optimizer: Optimizer) -> None:
        """Give the vector the optimizer's values."""
        for entry, part in self._pairs:
            state = optimizer.state[entry.parameter]
            own = state.get(entry.key)
            if _needs_copy(own, part):
                part.copy_(own)
                if has_same_form(own, part):
                    state[entry.key] = part


def _needs_copy(own: Tensor | None, part: Tensor) -> bool:
    # A sparse entry, such as the momentum of a sparse gradient, stays at its node.
    return own is not None and own is not part and not own.is_sparse
