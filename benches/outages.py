"""Kill, freeze, cut off and restart four sites at random, and judge every model that comes out.

Usage: python benches/outages.py BINARY FIRST_SEED LAST_SEED [FOLDER]
"""

import json
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import meshgrad
import numpy as np
from links import Link
from sites import set_up

SITES, DELAY, WAIT, TOLERANCE, AT_ONCE, PATIENCE = 4, 0.02, 4, 1e-3, 10, 120
SETTINGS = f"model.kind = 'lasso'\ndata.test_fraction = 0\npeer.wait = '{WAIT}s'\npeer.quorum = 3"


def start(folder: Path, site: int) -> subprocess.Popen[bytes]:
    command = [sys.argv[1], "run", f"peer{site}.toml", "--out", f"out{site}", "--force"]
    with open(folder / f"peer{site}.log", "ab") as log:
        return subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)


def excess(out: Path, parts: list[Any]) -> float:
    """How far the model is above the optimum for the sites that its summary names."""
    names = json.loads((out / "summary.json").read_text())["sites"]
    rows, model = np.vstack([parts[int(name[-1])] for name in names]), meshgrad.load(out)
    design, y = np.c_[rows[:, :-1], np.ones(len(rows))], rows[:, -1]
    residuals = design @ np.r_[model.coef_[0], model.intercept_] - y
    return float(residuals @ residuals / np.linalg.lstsq(design, y)[1][0] - 1)


def trial(root: Path, seed: int) -> tuple[list[str], float]:
    """Gives how each site ended, and the seconds from the last outage to the last exit."""
    random, folder, parts = np.random.default_rng(seed), root / str(seed), []
    folder.mkdir()
    for site in range(SITES):
        X = random.normal(site, 1, (300, 4))
        parts.append(np.c_[X, X @ random.normal(1, 0.5, 4) + random.normal(size=300)])
    links = set_up(folder, parts, lambda target: Link(target, DELAY), SETTINGS)
    sites = [start(folder, site) for site in range(SITES)]
    for _ in range(random.integers(1, 4)):
        time.sleep(random.uniform(0, 2))
        site, lasts = int(random.integers(SITES)), random.uniform(0, 9)
        outage = random.choice(["kill", "restart", "freeze", "cut"])
        if outage == "cut":
            links[site].cut_until = time.monotonic() + lasts
        elif sites[site].poll() is None:
            sites[site].send_signal(signal.SIGSTOP if outage == "freeze" else signal.SIGKILL)
        else:
            continue
        time.sleep(0 if outage == "kill" else lasts)
        sites[site].send_signal(signal.SIGCONT)
        if outage == "restart":
            sites[site].wait()
            sites[site] = start(folder, site)
    quiet, ends = time.monotonic(), []
    for site, process in enumerate(sites):
        try:
            status = process.wait(max(0, quiet + PATIENCE - time.monotonic()))
        except subprocess.TimeoutExpired:
            process.kill()
            ends.append("hung")
            continue
        is_wrong = status == 0 and excess(folder / f"out{site}", parts) > TOLERANCE
        ends.append("wrong model" if is_wrong else "killed" if status < 0 else f"exit {status}")
    return ends, time.monotonic() - quiet


def main(root: Path, seeds: range) -> None:
    with ThreadPoolExecutor(AT_ONCE) as pool:
        trials = list(pool.map(lambda seed: trial(root, seed), seeds))
    print(dict(Counter(end for ends, _ in trials for end in ends)))
    seconds = np.array([trial[1] for trial in trials])
    print(f"the last exit came {np.median(seconds):.1f} s after the last outage, in the median")
    print(f"and at most {seconds.max():.1f} s, with seed {seeds[seconds.argmax()]}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path([*sys.argv, scratch][4]), range(int(sys.argv[2]), int(sys.argv[3]) + 1))
