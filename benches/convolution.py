"""Train a convolutional network on a ring of 8 nodes with unlike rows, beside all-reduce.

Both take the same steps of Adam with a cosine schedule, on Fashion-MNIST at 14 x 14.

Usage: python benches/convolution.py FASHION_FOLDER [STEPS_A_NODE]
"""

import gzip
import sys
import time
from pathlib import Path

import meshgrad.torch
import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Adam, Optimizer
from torch.optim.lr_scheduler import CosineAnnealingLR
from torch.utils.data import TensorDataset

NODES, ALPHA, BATCH, STEP, SEEDS = 8, 0.3, 32, 0.01, 3


def read(folder: Path, part: str) -> tuple[Tensor, Tensor]:
    images = gzip.decompress((folder / f"{part}-images-idx3-ubyte.gz").read_bytes())
    labels = gzip.decompress((folder / f"{part}-labels-idx1-ubyte.gz").read_bytes())
    pixels = np.frombuffer(images, np.uint8, offset=16).reshape(-1, 1, 28, 28) / np.float32(255)
    small = nn.functional.avg_pool2d(torch.tensor((pixels - 0.29) / 0.35), 2)
    return small, torch.tensor(list(labels[8:]))


def shards(images: Tensor, labels: Tensor, seed: int) -> list[TensorDataset]:
    random, owners = np.random.default_rng(seed), np.zeros(len(labels))
    for label in range(10):
        rows = labels.numpy() == label
        owners[rows] = random.choice(NODES, rows.sum(), p=random.dirichlet([ALPHA] * NODES))
    return [TensorDataset(images[owners == node], labels[owners == node]) for node in range(NODES)]


def network(seed: int) -> nn.Module:
    torch.manual_seed(seed)
    return nn.Sequential(
        *(nn.Conv2d(1, 16, 3, padding=1), nn.BatchNorm2d(16), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(16, 32, 3, padding=1), nn.BatchNorm2d(32), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(288, 10)),
    )


def optimizer(parameters: list[nn.Parameter]) -> Optimizer:
    return Adam(parameters, STEP)


def all_reduce(module: nn.Module, sets: list[TensorDataset], steps: int) -> nn.Module:
    """One step on the mean of the nodes' gradients, each counted by its node's rows."""
    update, rows = optimizer(list(module.parameters())), sum(map(len, sets))
    schedule = CosineAnnealingLR(update, steps)
    for _ in range(steps):
        update.zero_grad()
        for own in sets:
            images, labels = own[torch.randint(len(own), (BATCH,))]
            loss = nn.functional.cross_entropy(module(images), labels)
            torch.autograd.backward(loss * len(own) / rows)
        update.step()
        schedule.step()
    return module.eval()


def on_ring(module: nn.Module, sets: list[TensorDataset], steps: int) -> nn.Module:
    return meshgrad.torch.train(
        module,
        sets,
        "ring",
        epochs=steps * NODES * BATCH / sum(map(len, sets)),
        batch_size=BATCH,
        optimizer=optimizer,
        scheduler=CosineAnnealingLR,
    )


def main(folder: Path, steps: int) -> None:
    torch.set_num_threads(1)
    rows, (images, labels) = read(folder, "train"), read(folder, "t10k")
    for train in all_reduce, on_ring:
        errors, seconds = [], 0.0
        for seed in range(SEEDS):
            sets, began = shards(*rows, seed), time.process_time()
            module = train(network(seed), sets, steps)
            seconds += time.process_time() - began
            with torch.no_grad():
                errors.append((module(images).argmax(1) != labels).float().mean().item())
        print(f"{train.__name__}: errors {np.round(errors, 4)}, {seconds:.1f} s of CPU")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 480)
