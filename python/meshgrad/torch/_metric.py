"""The test metric, which follows from the PyTorch loss that the user's loss calls."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

_OF_CLASSES = (functional.cross_entropy, functional.nll_loss)
_OF_NUMBERS = (
    functional.mse_loss,
    functional.l1_loss,
    functional.huber_loss,
    functional.smooth_l1_loss,
)
_OF_TWO_CLASSES = (functional.binary_cross_entropy_with_logits, functional.binary_cross_entropy)


class LossCall(TorchFunctionMode):
    """Notes the first known loss that is called within its `with` block, and what it is given."""

    function: Callable[..., Tensor] | None = None

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if self.function is None and func in (*_OF_CLASSES, *_OF_NUMBERS, *_OF_TWO_CLASSES):
            self.function, self._outputs, self._targets = func, args[0], args[1]
        return func(*args, **(kwargs or {}))

    def judges(self, targets: Any) -> bool:
        """Tell whether the loss was given these very targets."""
        if self.function is None or not isinstance(targets, Tensor):
            return False
        return torch.equal(self._targets.float().reshape(-1), targets.float().reshape(-1))

    def classifies(self) -> bool:
        """Tell whether the targets are classes."""
        return self.function not in _OF_NUMBERS

    def is_binary(self) -> bool:
        """Tell whether the targets are the chances of the second of two classes."""
        return self.function in _OF_TWO_CLASSES

    def predictions(self, rows: int) -> Tensor:
        """Give each row's logit of each class, or its one number."""
        outputs = self._outputs.detach().float().cpu().reshape(rows, -1)
        if self.function is functional.binary_cross_entropy:
            outputs = outputs.logit(1e-7)
        return torch.hstack([torch.zeros_like(outputs), outputs]) if self.is_binary() else outputs


def default_loss(outputs: Tensor, targets: Any) -> Tensor:
    """Give the cross-entropy where targets are whole numbers, and otherwise the squared error."""
    if not isinstance(targets, Tensor):
        raise TypeError("give a `loss`, since the rows are not pairs whose target is a tensor")
    if not targets.is_floating_point():
        return functional.cross_entropy(outputs, targets)
    return functional.mse_loss(outputs.view_as(targets), targets.to(outputs.dtype))
