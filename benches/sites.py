"""Time sites on a ring, each a process with a file of its own, over delayed links.

Usage: python benches/sites.py BINARY [FASHION_FOLDER]
"""

import gzip
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from links import Link
from meshgrad._local import ring_configs


def set_up(folder: Path, parts: list[Any], link: Callable[[str], Link], more: str) -> list[Link]:
    """Write `peer0.toml` and so on. Each part has its site's rows, with the target last."""
    links = []
    for config, rows in zip(ring_configs(folder, len(parts)), parts, strict=True):
        peer, neighbors = config["peer"], []
        for other in peer["neighbors"]:
            neighbors.append(f"{{ key = '{other['key']}' }}")
            if other["address"] > peer["listen"]:
                links.append(link(other["address"]))
                neighbors[-1] = f"{{ key = '{other['key']}', address = '{links[-1].address}' }}"
        np.save(folder / f"{peer['name']}.npy", rows.astype(np.float32))
        lines = [more, "data.target = -1", f"data.path = '{peer['name']}.npy'"]
        lines += [f"peer.{key} = '{peer[key]}'" for key in ("name", "key", "listen")]
        lines += [f"peer.neighbors = [{', '.join(neighbors)}]"]
        (folder / f"{peer['name']}.toml").write_text("\n".join(lines))
    return links


def study(parts: list[Any], delay: float, rate: float = float("inf"), more: str = "") -> str:
    with tempfile.TemporaryDirectory() as folder:
        links = set_up(Path(folder), parts, lambda target: Link(target, delay, rate), more)
        began, sites = time.perf_counter(), []
        for config in Path(folder).glob("*.toml"):
            command = [sys.argv[1], "run", str(config), "--json"]
            sites.append(
                subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
            )
        ends = {json.loads(site.communicate()[0])["converged"] for site in sites}
        seconds, sent = time.perf_counter() - began, sum(link.bytes for link in links)
        return f"{seconds:.1f} s, {sent / 1e6:.2f} MB, converged: {ends}"


def table(sites: int) -> list[Any]:
    """8,000 rows of 10 columns for a logistic model. The sites differ in the first column."""
    random = np.random.default_rng(1)
    X = random.normal(size=(8000, 10))
    rows = np.c_[X, X @ random.normal(0, 0.5, 10) + random.logistic(size=8000) > 0]
    return np.array_split(rows[np.argsort(X[:, 0] + random.normal(size=8000))], sites)


def main() -> None:
    for sites in 4, 8, 32:
        for delay in 0.0, 0.05, 0.15:
            print(f"{sites} sites, {delay * 1000:.0f} ms: {study(table(sites), delay)}", flush=True)
    print(
        "4 sites, 50 ms, inference:",
        study(table(4), 0.05, more="model.inference = true"),
        flush=True,
    )
    for folder in map(Path, sys.argv[2:]):
        images = gzip.decompress((folder / "train-images-idx3-ubyte.gz").read_bytes())
        labels = gzip.decompress((folder / "train-labels-idx1-ubyte.gz").read_bytes())
        pixels = np.frombuffer(images, np.uint8, offset=16).reshape(-1, 784)
        parts = np.array_split(np.c_[pixels, np.frombuffer(labels, np.uint8, offset=8)], 4)
        print("Fashion-MNIST, 4 sites, 30 Mbit/s:", study(parts, 0.0, 30e6, "data.scale = 'max'"))


if __name__ == "__main__":
    main()
