"""Makes a peer's batch norm train with the statistics of all peers' rows.

Plain batch norm centers each site's rows on their own mean. Where sites hold different classes,
that hides the very difference that the module is to learn, and eval mode then sees other values.
So the output is scaled and shifted, as in batch renormalization (Ioffe, 2017), by how this site's
running statistics differ from the pooled ones. Both lag the weights alike, so nothing changes where
sites are alike.
"""

from typing import Any

import torch
from torch import Tensor, nn

# The paper's limits on the correction of the scale and of the mean.
_MOST_RATIO, _MOST_SHIFT = 3.0, 5.0
# The pooled statistics add up the changes of all peers' own. They also lean toward the own by this
# share of the momentum, so that they forget a peer that has left.
_LEAK = 0.1


def is_plain_batch_norm(layer: Any) -> bool:
    """Tell whether a layer does no more than batch norm, with running statistics that forget."""
    return type(layer).forward is nn.BatchNorm1d.forward and bool(layer.momentum)


class PooledNorm:
    """Corrects a layer in training mode, until it is closed. Its buffers stay the pooled ones."""

    def __init__(self, layer: Any) -> None:
        # Each is a row of means and a row of variances.
        self._own = self._pooled = _statistics(layer)
        self._hooks = [
            layer.register_forward_pre_hook(self._remember),
            layer.register_forward_hook(self._correct),
        ]

    def close(self) -> None:
        """Leave the layer to itself."""
        for hook in self._hooks:
            hook.remove()

    def _remember(self, layer: Any, _: Any) -> None:
        self._pooled = _statistics(layer)

    def _correct(self, layer: Any, _: Any, output: Tensor) -> Tensor:
        if not layer.training:
            return output
        own, pooled = self._own.to(self._pooled), self._pooled
        self._take_batch(layer, own, pooled)
        deviation = (pooled[1] + layer.eps).sqrt()
        ratio = (own[1].clamp(min=0) + layer.eps).sqrt() / deviation
        ratio = ratio.clamp(1 / _MOST_RATIO, _MOST_RATIO)
        shift = ((own[0] - pooled[0]) / deviation).clamp(-_MOST_SHIFT, _MOST_SHIFT)
        if layer.affine:
            shift = layer.weight * shift + layer.bias * (1 - ratio)
        shape = [-1] + [1] * (output.dim() - 2)
        return torch.addcmul(shift.to(output).view(shape), output, ratio.to(output).view(shape))

    def _take_batch(self, layer: Any, own: Tensor, pooled: Tensor) -> None:
        """Move the own statistics toward the batch, where the layer has moved the pooled ones."""
        self._own = _statistics(layer) + (1 - layer.momentum) * (own - pooled)
        before, whole = _moments(own), _moments(pooled)
        mean, square = (
            whole + _moments(self._own) - before + _LEAK * layer.momentum * (before - whole)
        )
        # The backward pass does not read these, but would object to a change that it saw.
        layer.running_mean.data.copy_(mean)
        layer.running_var.data.copy_((square - mean.square()).clamp(min=0))


def _statistics(layer: Any) -> Tensor:
    return torch.stack([layer.running_mean, layer.running_var]).float()


def _moments(statistics: Tensor) -> Tensor:
    mean, variance = statistics
    return torch.stack([mean, variance + mean.square()])
