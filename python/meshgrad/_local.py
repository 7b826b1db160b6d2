"""Several peers on this machine, each in a process of its own."""

import multiprocessing
import socket
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

from . import _native

_Result = TypeVar("_Result")

# A local peer that is gone has failed, so the others need not wait long.
_WAIT = "60s"


def run_peers(work: Callable[[int, dict[str, Any]], _Result], count: int) -> list[_Result]:
    """Call `work(rank, config)` in each of `count` new processes, and return what they return.

    Each `config` is for a `Peer` on a ring over loopback. `work` must be a function at the top of a
    module, and a script needs the usual `if __name__ == "__main__":`.
    """
    if count < 1:
        raise ValueError(f"`count` is {count}, but must be at least 1")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool,
    ):
        return list(pool.map(work, range(count), ring_configs(Path(folder), count)))


def ring_configs(folder: Path, count: int) -> list[dict[str, Any]]:
    """Make keys in `folder`, and a config for each of `count` peers on free ports."""
    with ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        addresses = [f"127.0.0.1:{server.getsockname()[1]}" for server in servers]
    files = [folder / f"{rank}.key" for rank in range(count)]
    keys = [_native.create_key(file) for file in files]
    configs = []
    for rank in range(count):
        others = sorted({(rank - 1) % count, (rank + 1) % count} - {rank})
        peer = {
            "name": f"peer{rank}",
            "key": str(files[rank]),
            "listen": addresses[rank],
            "neighbors": [{"key": keys[other], "address": addresses[other]} for other in others],
            "wait": _WAIT,
        }
        configs.append({"peer": peer})
    return configs
