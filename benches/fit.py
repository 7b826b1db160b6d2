"""Time `Classifier.fit` against the `meshgrad` command on the same rows.

Usage: python benches/fit.py BINARY
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import meshgrad
import numpy as np

REPEATS = 5


def race(binary: str, folder: Path, rows: int, features: int, classes: int) -> None:
    random = np.random.default_rng(1)
    X = random.normal(size=(rows, features))
    logits = X @ random.normal(0, 3 / np.sqrt(features), (features, classes))
    y = (logits + random.gumbel(size=logits.shape)).argmax(1)
    np.savez(folder / "rows.npz", x=X, y=y)
    command = [binary, "run", str(folder / "rows.npz"), "--json", "--set=data.test_fraction=0"]
    times = []
    for seed in range(REPEATS):
        began = time.perf_counter()
        printed = subprocess.check_output([*command, f"--set=seed={seed}"], stderr=subprocess.PIPE)
        ended = time.perf_counter()
        meshgrad.Classifier(settings={"seed": seed}).fit(X, y)
        times.append((time.perf_counter() - ended, ended - began, json.loads(printed)["seconds"]))
    fit, whole, training = np.median(times, axis=0)
    print(
        f"{rows} x {features}, {classes} classes: fit {fit:.2f} s, which is {fit / whole:.2f} of "
        f"the command's time and {fit / training:.2f} of its training alone"
    )


def main(binary: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for shape in ((30_000, 50, 10), (300_000, 50, 2), (30_000, 300, 10)):
            race(binary, Path(folder), *shape)


if __name__ == "__main__":
    main(sys.argv[1])
