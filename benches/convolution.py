"""Train a convolutional network on a ring of 8 nodes with unlike rows, beside all-reduce.

All take the same steps of Adam with a cosine schedule, on Fashion-MNIST at 14 x 14.

Usage: python benches/convolution.py FASHION_FOLDER [STEPS_A_NODE]
"""

import copy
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
        *(
            nn.Conv2d(1, 16, 3, padding=1),
            nn.BatchNorm2d(16),
            nn.ReLU(),
            nn.MaxPool2d(2),
        ),
        *(
            nn.Conv2d(16, 32, 3, padding=1),
            nn.BatchNorm2d(32),
            nn.ReLU(),
            nn.MaxPool2d(2),
        ),
        *(nn.Flatten(), nn.Linear(288, 10)),
    )


def optimizer(parameters: list[nn.Parameter]) -> Optimizer:
    return Adam(parameters, STEP)


def one_optimizer(module: nn.Module, sets: list[TensorDataset], steps: int) -> nn.Module:
    """Step on the mean of the nodes' gradients, each counted by its node's rows."""
    return on_replicas([module], sets, steps)


def all_reduce(module: nn.Module, sets: list[TensorDataset], steps: int) -> nn.Module:
    """Do the same with a replica and an optimizer at each node, as DistributedDataParallel does."""
    return on_replicas([copy.deepcopy(module) for _ in sets], sets, steps)


def on_replicas(replicas: list[nn.Module], sets: list[TensorDataset], steps: int) -> nn.Module:
    """The first replica takes all batches and the others share its gradient, so nothing is sent."""
    parameters, rows = [list(replica.parameters()) for replica in replicas], sum(map(len, sets))
    schedules = [CosineAnnealingLR(optimizer(own), steps) for own in parameters]
    for _ in range(steps):
        replicas[0].zero_grad()
        for own in sets:
            images, labels = own[torch.randint(len(own), (BATCH,))]
            loss = nn.functional.cross_entropy(replicas[0](images), labels)
            torch.autograd.backward(loss * len(own) / rows)
        for first, *others in zip(*parameters, strict=True):
            for other in others:
                other.grad = first.grad
        for schedule in schedules:
            schedule.optimizer.step()
            schedule.step()
    return replicas[0].eval()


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
    ways = [one_optimizer, all_reduce, on_ring]
    errors, seconds = np.zeros((len(ways), SEEDS)), np.zeros(len(ways))
    for seed in range(SEEDS):
        for at, train in enumerate(ways):
            sets, began = shards(*rows, seed), time.process_time()
            module = train(network(seed), sets, steps)
            seconds[at] += time.process_time() - began
            with torch.no_grad():
                errors[at, seed] = (module(images).argmax(1) != labels).float().mean().item()
    for train, own, took in zip(ways, errors, seconds, strict=True):
        print(f"{train.__name__}: errors {own.round(4)}, {took:.1f} s of CPU")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 480)
