"""A module's tensors as one vector, and its buffers as values that can be averaged."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from .._peer import Floats

Buffers = dict[str, Tensor]

_MEAN, _VARIANCE = "running_mean", "running_var"


def trainable(module: nn.Module) -> list[nn.Parameter]:
    """List the parameters that need a gradient."""
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


def flat(tensor: Tensor) -> Floats:
    """Give the values of a tensor of any floating type, layout and device, as a view if it can."""
    return tensor.detach().to_dense().reshape(-1).to("cpu", torch.float32).contiguous().numpy()


def views(vector: Floats, shapes: Sequence[torch.Size]) -> list[Tensor]:
    """View the start of a vector as tensors of these shapes."""
    whole, parts, start = torch.from_numpy(vector), [], 0
    for shape in shapes:
        parts.append(whole[start : start + shape.numel()].view(shape))
        start += shape.numel()
    return parts


def has_same_form(own: Tensor, part: Tensor) -> bool:
    """Tell whether a view of a vector can stand in for a tensor."""
    is_alike = (own.dtype, own.device, own.layout) == (part.dtype, part.device, part.layout)
    return is_alike and own.stride() == part.stride()


def from_vector(vector: Floats, tensors: Sequence[Tensor]) -> None:
    """Overwrite the tensors with their parts of a vector."""
    parts = views(vector, [tensor.shape for tensor in tensors])
    with torch.no_grad():
        for tensor, part in zip(tensors, parts, strict=True):
            tensor.copy_(part)


class SharedVector:
    """Parameters as one vector. Those whose type, layout and device allow it are views of that."""

    def __init__(self, parameters: Sequence[nn.Parameter], spare: int) -> None:
        zeros = np.zeros(spare, dtype=np.float32)
        self.values: Floats = np.concatenate([*map(flat, parameters), zeros])
        # What follows the parameters.
        self.spare = self.values[len(self.values) - spare :]
        parts = views(self.values, [parameter.shape for parameter in parameters])
        self._pairs = list(zip(parameters, parts, strict=True))
        for own, part in self._pairs:
            if has_same_form(own, part):
                own.data = part

    def _copied(self) -> list[tuple[Tensor, Tensor]]:
        # An optimizer may have replaced a parameter's data.
        return [(own.data, part) for own, part in self._pairs if own.data_ptr() != part.data_ptr()]

    def to_parameters(self) -> None:
        """Give the parameters the vector's values."""
        for own, part in self._copied():
            own.copy_(part)

    def from_parameters(self) -> None:
        """Give the vector the parameters' values."""
        for own, part in self._copied():
            part.copy_(own)


def read_buffers(module: nn.Module) -> Buffers:
    """Give the buffers as they are now, since a layer may have replaced them."""
    return {name: buffer.detach() for name, buffer in module.named_buffers()}


def copy_of(buffers: Mapping[str, Tensor]) -> Buffers:
    """Copy buffers, for a module that may change them."""
    return {name: buffer.clone() for name, buffer in buffers.items()}


def write_buffers(module: nn.Module, buffers: Mapping[str, Tensor]) -> None:
    """Give a module these buffers, whatever the shapes of its own."""
    for name, value in buffers.items():
        owner, _, own_name = name.rpartition(".")
        setattr(module.get_submodule(owner), own_name, value)


def norm_statistics(buffers: Mapping[str, Tensor]) -> list[tuple[str, str]]:
    """List the names of each batch norm's mean and variance."""
    prefixes = [name.removesuffix(_VARIANCE) for name in buffers if name.endswith(_VARIANCE)]
    return [(of + _MEAN, of + _VARIANCE) for of in prefixes if of + _MEAN in buffers]


def mean_buffers(nodes: Sequence[Buffers], weights: Sequence[float]) -> Buffers:
    """Average the nodes' buffers. A variance becomes that of their rows together."""
    first, total = nodes[0], sum(weights)

    def mean_of(values: Iterable[Tensor]) -> Tensor:
        parts = [weight / total * value for weight, value in zip(weights, values, strict=True)]
        return torch.stack(parts).sum(0)

    mean = dict(first)
    for name, value in first.items():
        values = [node[name] for node in nodes]
        if value.is_floating_point() and not all(torch.equal(value, own) for own in values):
            mean[name] = mean_of(values)
    for center, variance in norm_statistics(first):
        between = mean_of((node[center] - mean[center]).square() for node in nodes)
        mean[variance] = mean[variance] + between
    return mean


def is_frozen(layer: nn.Module) -> bool:
    """Tell whether a layer is in eval mode, and has parameters of which none is trained."""
    return not layer.training and any(True for _ in layer.parameters()) and not trainable(layer)
