"""Time four processes on a paced loop, as `Peer`s and under `torch.distributed` with gloo.

Usage: python benches/peers.py
"""

import multiprocessing
import tempfile
import time
from pathlib import Path
from typing import Any

import torch
import torch.distributed
from links import Link
from meshgrad._local import ring_configs
from meshgrad.torch import Peer
from torch import Tensor, nn

PROCESSES, STEPS, PACE, SLOWDOWN = 4, 200, 0.04, 5
TIMEOUT = 90
SPAWN = multiprocessing.get_context("spawn")


def rows(seed: int, count: int) -> tuple[Tensor, Tensor]:
    x = torch.randn(count, 20, generator=torch.Generator().manual_seed(seed))
    return x, (x @ torch.randn(20, 4, generator=torch.Generator().manual_seed(99))).argmax(1)


def loop(module: nn.Module, rank: int, steps: int, is_slow: bool, after_step: Any = None) -> float:
    """Each step also sleeps, as if it waited for a GPU. Gives the steps a second."""
    optimizer, (x, y) = torch.optim.Adam(module.parameters(), 0.003), rows(rank, 2000)
    began = time.perf_counter()
    for batch in torch.randint(len(x), (steps, 32)):
        time.sleep(PACE * SLOWDOWN if is_slow else PACE)
        optimizer.zero_grad()
        torch.autograd.backward(nn.functional.cross_entropy(module(x[batch]), y[batch]))
        optimizer.step()
        if after_step is not None:
            after_step()
    return steps / (time.perf_counter() - began)


def work(way: str, rank: int, config: Any, slow: bool, results: Any) -> None:
    torch.set_num_threads(1)
    module = nn.Sequential(nn.Linear(20, 256), nn.ReLU(), nn.Linear(256, 4))
    is_slow = slow and rank == PROCESSES - 1
    # The first optimizer imports much.
    torch.optim.Adam(module.parameters())
    if way == "peer":
        with Peer(module, config) as peer:
            results.put(None)
            pace = loop(module, rank, STEPS // SLOWDOWN if is_slow else STEPS, is_slow, peer.step)
    else:
        torch.distributed.init_process_group("gloo", config, rank=rank, world_size=PROCESSES)
        results.put(None)
        shared = nn.parallel.DistributedDataParallel(module) if way == "gloo" else module
        # All-reduce needs the same number of steps everywhere.
        pace = loop(shared, rank, STEPS // SLOWDOWN if slow else STEPS, is_slow)
    x, y = rows(100, 10_000)
    results.put((rank, pace, (module(x).argmax(1) != y).float().mean().item()))


def race(way: str, delay: float = 0.0, slow: bool = False, restart: bool = False) -> None:
    with tempfile.TemporaryDirectory() as folder:
        configs: list[Any] = [f"file://{folder}/store"] * PROCESSES
        if way == "peer":
            configs = ring_configs(Path(folder), PROCESSES)
            for config in configs if delay else ():
                for neighbor in config["peer"]["neighbors"]:
                    neighbor["address"] = Link(neighbor["address"], delay).address
        results = SPAWN.Queue()

        def start(rank: int) -> Any:
            process = SPAWN.Process(target=work, args=(way, rank, configs[rank], slow, results))
            process.start()
            return process

        processes = [start(rank) for rank in range(PROCESSES)]
        for _ in processes:
            results.get(timeout=TIMEOUT)
        if restart:
            time.sleep(STEPS * PACE / 4)
            processes[-1].kill()
            processes[-1].join()
            processes[-1] = start(PROCESSES - 1)
            results.get(timeout=TIMEOUT)
        ends = sorted(results.get(timeout=TIMEOUT) for _ in processes)
        for process in processes:
            process.join()
    pace = min(end[1] for end in ends[:-1])
    case = f"{delay * 1000:.0f} ms" + ", one slow" * slow + ", one restarted" * restart
    print(
        f"{way}, {case}: the others make {pace:.1f} steps a second; error {ends[0][2]:.4f}",
        flush=True,
    )


if __name__ == "__main__":
    race("alone")
    race("gloo")
    race("gloo", slow=True)
    race("peer")
    race("peer", delay=0.05)
    race("peer", slow=True)
    race("peer", restart=True)
