"""Train a small convolutional network on Fashion-MNIST across 16 nodes, beside a plain loop.

Usage: python benches/convolution.py FASHION_FOLDER [EPOCHS]
"""

import gzip
import sys
import time
from pathlib import Path

import meshgrad
import meshgrad.torch
import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

NODES, ALPHA, BATCH, STEP = 16, 0.5, 32, 0.1


def read(folder: Path, part: str) -> tuple[Tensor, Tensor]:
    images = gzip.decompress((folder / f"{part}-images-idx3-ubyte.gz").read_bytes())
    labels = gzip.decompress((folder / f"{part}-labels-idx1-ubyte.gz").read_bytes())
    pixels = np.frombuffer(images, np.uint8, offset=16).reshape(-1, 1, 28, 28) / np.float32(255)
    return torch.tensor((pixels - 0.29) / 0.35), torch.tensor(list(labels[8:]))


def shards(labels: Tensor) -> list[Tensor]:
    random, owners = np.random.default_rng(1), np.zeros(len(labels))
    for label in range(10):
        rows = labels.numpy() == label
        owners[rows] = random.choice(NODES, rows.sum(), p=random.dirichlet([ALPHA] * NODES))
    return [torch.from_numpy(np.flatnonzero(owners == node)) for node in range(NODES)]


def network() -> nn.Module:
    torch.manual_seed(1)
    return nn.Sequential(
        *(nn.Conv2d(1, 16, 5), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Conv2d(16, 32, 5), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(512, 10)),
    )


def plain_loop(images: Tensor, labels: Tensor, steps: int) -> None:
    module = network()
    optimizer = torch.optim.SGD(module.parameters(), STEP / 4)
    for rows in torch.randint(len(labels), (steps, BATCH)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(module(images[rows]), labels[rows]).backward()  # type: ignore[no-untyped-call]
        optimizer.step()


def main(folder: Path, epochs: float) -> None:
    (images, labels), test = read(folder, "train"), read(folder, "t10k")
    sets = [TensorDataset(images[rows], labels[rows]) for rows in shards(labels)]
    results: list[meshgrad.Result] = []
    began = time.perf_counter()
    module = meshgrad.torch.train(
        network(), sets, epochs=epochs, batch_size=BATCH, step_size=STEP, on_result=results.append
    )
    ours, steps = time.perf_counter() - began, results[0].summary["gradient_steps"]
    with torch.no_grad():
        error = (module(test[0]).argmax(1) != test[1]).float().mean()
    began = time.perf_counter()
    plain_loop(images, labels, steps)
    plain = time.perf_counter() - began
    print(f"test error {error:.4f} after {steps} steps in {ours:.0f} s")
    print(f"a plain loop takes {plain:.0f} s, so meshgrad's share is {1 - plain / ours:.0%}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]) if sys.argv[2:] else 20)
