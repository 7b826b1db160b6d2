"""Measure what a module of 20M parameters costs under `train` and under a `Peer`.

Usage: python benches/large.py
"""

import resource
import time
from typing import Any

import meshgrad.torch
import torch
from torch import nn
from torch.utils.data import TensorDataset

WIDTH, LAYERS, STEPS = 2000, 5, 20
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
    return time.perf_counter() - began


def under_train(batch: int, steps: int) -> float:
    x, began = torch.randn(batch, WIDTH), time.perf_counter()
    meshgrad.torch.train(
        network(),
        [TensorDataset(x, x)] * 2,
        "line",
        epochs=steps / 2,
        batch_size=batch,
        step_size=1e-3,
    )
    return time.perf_counter() - began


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
    print(f"a Peer's peak is {max(meshgrad.run_peers(copies_in_a_peer, 2)):.1f} more copies")
    for batch in 32, 256:
        plain = loop(network(), batch, 2 * STEPS) / 2
        # The difference leaves out the start and the end of a run.
        ours = (under_train(batch, 3 * STEPS) - under_train(batch, STEPS)) / 2
        print(f"with {batch} rows, a step under `train` takes {ours / plain:.2f} times a plain one")
