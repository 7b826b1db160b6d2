"""Measure what a module of 20M parameters costs under `train` and under a `Peer`.

Usage: python benches/large.py
"""

import resource
import time
from statistics import median
from typing import Any

import meshgrad.torch
import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

WIDTH, LAYERS, STEPS, ROUNDS = 2000, 5, 40, 7
MODEL_BYTES = 4 * LAYERS * WIDTH**2


def network() -> nn.Module:
    return nn.Sequential(*(nn.Linear(WIDTH, WIDTH) for _ in range(LAYERS)))


def loop(module: nn.Module, batch: int, steps: int, after_step: Any = None) -> float:
    optimizer, x = torch.optim.SGD(module.parameters(), 1e-3), torch.randn(batch, WIDTH)
    began = time.perf_counter()
    for _ in range(steps):
        optimizer.zero_grad()
        torch.autograd.backward(nn.functional.mse_loss(module(x), x))
        optimizer.step()
        if after_step is not None:
            after_step()
    return (time.perf_counter() - began) / steps


def under_train(batch: int, steps: int) -> float:
    """Time the steps, without the start and the end of the run."""
    x, times = torch.randn(batch, WIDTH), []

    def loss(outputs: Tensor, targets: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            times.append(time.perf_counter())
        return nn.functional.mse_loss(outputs, targets)

    sets = [TensorDataset(x, x)] * 2
    meshgrad.torch.train(
        network(),
        sets,
        "line",
        loss=loss,
        epochs=steps / 2,
        batch_size=batch,
        step_size=1e-3,
    )
    return (times[-1] - times[0]) / (len(times) - 1)


def peak() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def copies_in_a_peer(_: int, config: dict[str, Any]) -> float:
    torch.set_num_threads(1)
    module = network()
    loop(module, 32, 2)
    before = peak()
    with meshgrad.torch.Peer(module, config) as peer:
        loop(module, 32, STEPS, peer.step)
    return (peak() - before) / MODEL_BYTES


if __name__ == "__main__":
    print(f"a Peer's peak is {max(meshgrad.run_peers(copies_in_a_peer, 4)):.1f} more copies")
    for batch in 32, 256:
        ratios = [under_train(batch, STEPS) / loop(network(), batch, STEPS) for _ in range(ROUNDS)]
        print(
            f"with {batch} rows, a step under `train` takes {median(ratios):.2f} times a plain one "
            f"({min(ratios):.2f} to {max(ratios):.2f})"
        )
