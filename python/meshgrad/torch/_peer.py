"""A site inside a PyTorch loop."""

import hashlib
from collections.abc import Iterator
from contextlib import ExitStack

import torch
from torch import Tensor, nn

from .._peer import BasePeer, Floats
from .._settings import Path, Settings
from ._batch_norm import PooledNorm, is_plain_batch_norm
from ._state import flat, from_vector, is_frozen, norm_statistics, trainable


class Peer(BasePeer):
    """A site that averages a module with its neighbors' while your loop trains it.

    Call `step` after each `optimizer.step()`. Entering the `with` block agrees on one start.
    Leaving it waits for the others, and gives all the same module. The optimizer's state and
    buffers of whole numbers stay local.

    Args:
        module: It is changed in place. Its frozen parts must be the same at all peers.
        config: The path of a config file with a `[peer]` table, or its tables as a dict.
        pool_norm: Whether batch norm trains with the statistics of all peers' rows.
    """

    def __init__(
        self, module: nn.Module, config: Path | Settings, *, pool_norm: bool = True
    ) -> None:
        super().__init__(config)
        self._pool_norm = pool_norm
        self._module, self._parameters = module, trainable(module)
        if not self._parameters or not all(p.is_floating_point() for p in self._parameters):
            raise ValueError("the module needs parameters to train, all of a real floating type")
        self._shared = [
            name for name, buffer in module.named_buffers() if self._is_shared(name, buffer)
        ]

    def _is_shared(self, name: str, buffer: Tensor) -> bool:
        # A mask of infinities is a constant.
        is_finite = buffer.is_floating_point() and bool(buffer.isfinite().all())
        return is_finite and not is_frozen(self._module.get_submodule(name.rpartition(".")[0]))

    def _begin(self, ending: ExitStack) -> None:
        if not self._pool_norm:
            return
        for mean, _ in norm_statistics(self._buffers()):
            layer = self._module.get_submodule(mean.rpartition(".")[0])
            if is_plain_batch_norm(layer):
                ending.callback(PooledNorm(layer).close)

    def _buffers(self) -> dict[str, Tensor]:
        return {name: self._module.get_buffer(name) for name in self._shared}

    def _read(self) -> Iterator[Floats]:
        buffers = self._buffers()
        # Second moments can be averaged, where variances would leave out how the means differ.
        for mean, variance in norm_statistics(buffers):
            buffers[variance] = buffers[variance].float() + buffers[mean].float().square()
        return map(flat, [*self._parameters, *buffers.values()])

    def _write(self, vector: Floats) -> None:
        buffers = self._buffers()
        values = {name: torch.empty(buffer.shape) for name, buffer in buffers.items()}
        from_vector(vector, [*self._parameters, *values.values()])
        for mean, variance in norm_statistics(values):
            values[variance] = (values[variance] - values[mean].square()).clamp(min=0)
        with torch.no_grad():
            for name, value in values.items():
                buffers[name].copy_(value)

    def _terms(self) -> dict[str, str]:
        terms, order = {}, []
        for name, tensor in [*self._module.named_parameters(), *self._module.named_buffers()]:
            if not tensor.is_floating_point():
                continue
            terms[f"tensor `{name}`"] = f"of shape {tuple(tensor.shape)}"
            if tensor.requires_grad or name in self._shared:
                order.append(name)
            else:
                digest = _digest(flat(tensor).tobytes())
                terms[f"tensor `{name}`"] += f", frozen with the checksum {digest}"
        return terms | {"the order of the tensors": _digest(" ".join(order).encode())}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]
