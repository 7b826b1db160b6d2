"""Race the whole `meshgrad run` process, with its defaults, against scikit-learn and itself.

Usage: python benches/races.py BINARY FASHION_FOLDER [RACE...]
"""

import gzip
import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas
import scipy.sparse
from sklearn.datasets import dump_svmlight_file, load_digits, load_svmlight_files
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, normalize

# A side is run again and again for this long, and its fastest run counts.
REPEAT_SECONDS = 2.0

Files = tuple[Path, Path]
# Trains, and gives its seconds, its test error and how it ended.
Side = Callable[[], tuple[float, float, str]]


@dataclass
class Race:
    name: str
    ours: Side
    other: Side


def command(files: Files, *settings: str) -> tuple[float, float, str]:
    target = ["data.target=-1"] if files[0].suffix == ".npy" else []
    keys = [f"--set={key}" for key in (f"data.test_path={files[1]}", *target, *settings)]
    began = time.perf_counter()
    printed = subprocess.check_output(
        [sys.argv[1], "run", str(files[0]), "--json", *keys], stderr=subprocess.DEVNULL
    )
    seconds, summary = time.perf_counter() - began, json.loads(printed)
    error = summary["test_rmse"] if summary["test_error"] is None else summary["test_error"]
    return seconds, error, f"{summary['stopped_by']} after {summary['updates']} updates"


def scikit(load: Callable[[], Any], model: Any) -> tuple[float, float, str]:
    """`load` gives the training rows and their targets, then those for the test."""
    began = time.perf_counter()
    X, y, test, targets = load()
    loaded = time.perf_counter()
    model.fit(X, y)
    seconds, guesses = time.perf_counter() - began, model.predict(test)
    if hasattr(model, "classes_"):
        error = np.mean(guesses != targets)
    else:
        error = np.sqrt(np.mean((guesses - targets) ** 2))
    return seconds, error, f"{loaded - began:.2f} s of it to load"


def against_scikit(name: str, files: Files, model: Any, *settings: str) -> Race:
    def load() -> Iterator[Any]:
        for file in files:
            part = pandas.read_csv(file).to_numpy() if file.suffix == ".csv" else np.load(file)
            yield from (part[:, :-1], part[:, -1])

    peer = partial(scikit, load, make_pipeline(StandardScaler(), model))
    return Race(name, partial(command, files, *settings), peer)


def save(folder: Path, X: Any, y: Any, rows: int, suffix: str = ".csv") -> Files:
    """Write the first `rows` for training, and the others for the test."""
    files = (folder / f"train{suffix}", folder / f"test{suffix}")
    table = pandas.DataFrame(X).add_prefix("x").assign(label=y)
    for file, part in zip(files, (table[:rows], table[rows:]), strict=True):
        if suffix == ".csv":
            part.to_csv(file, index=False, float_format="%.6g")
        else:
            np.save(file, np.ascontiguousarray(part, dtype=np.float32))
    return files


def labels(logits: Any, random: np.random.Generator) -> Any:
    return (logits + random.logistic(size=len(logits)) > 0).astype(int)


def fashion_files() -> Files:
    return Path(sys.argv[2], "train-images-idx3-ubyte.gz"), Path(
        sys.argv[2], "t10k-images-idx3-ubyte.gz"
    )


def fashion(_: Path) -> Iterator[Race]:
    def load() -> Iterator[Any]:
        for file in fashion_files():
            images = gzip.decompress(file.read_bytes())
            classes = Path(str(file).replace("images-idx3", "labels-idx1")).read_bytes()
            yield np.frombuffer(images, np.uint8, offset=16).reshape(-1, 784) / np.float32(255)
            yield np.frombuffer(gzip.decompress(classes), np.uint8, offset=8)

    peer = partial(scikit, load, LogisticRegression(max_iter=10_000))
    yield Race("Fashion-MNIST, over L-BFGS", partial(command, fashion_files()), peer)


def text(folder: Path) -> Iterator[Race]:
    """Documents of 60 words with Zipf's frequencies, as tf-idf rows of unit length."""
    random, rows, words = np.random.default_rng(1), 160_000, 2**18
    odds = 1 / (10 + np.arange(words))
    drawn = random.choice(words, rows * 60, p=odds / odds.sum()).astype(np.int32)
    starts = np.arange(0, rows * 60 + 1, 60, dtype=np.int32)
    counts = scipy.sparse.csr_matrix((np.ones(rows * 60), drawn, starts), (rows, words))
    counts.sum_duplicates()
    X = normalize(counts.multiply(np.log(rows / (1 + counts.getnnz(axis=0)))).tocsr())
    y = labels(X[:, :5000] @ random.normal(0, 12, 5000), random)
    files = folder / "train.svm", folder / "test.svm"
    for first, file in enumerate(files):
        dump_svmlight_file(X[first::2], y[first::2], str(file), zero_based=False)

    def load() -> Any:
        parts = load_svmlight_files(files)
        # liblinear takes no wider indices.
        parts[0].indices, parts[0].indptr = np.int32(parts[0].indices), np.int32(parts[0].indptr)
        return parts

    peer = partial(scikit, load, LogisticRegression(solver="liblinear"))
    yield Race("Sparse text, over liblinear", partial(command, files), peer)


def hashed(folder: Path) -> Iterator[Race]:
    """The same rows of 21 values, with their indices spread over 16 times the range."""
    random, sides = np.random.default_rng(1), []
    words = [3 + np.sort(random.choice(2**14 - 3, 20, replace=False)) for _ in range(1200)]
    hints = 1 + (np.arange(1200) + (random.random(1200) < 0.1)) % 2
    for spread in 16, 1:
        cells = (" ".join(f"{word * spread}:1" for word in row) for row in words)
        lines = [f"{at % 2} {hints[at]}:1 {row}\n" for at, row in enumerate(cells)]
        files = folder / f"train{spread}.svm", folder / f"test{spread}.svm"
        files[0].write_text("".join(lines[:1000]))
        files[1].write_text("".join(lines[1000:]))
        sides.append(partial(command, files))
    yield Race("2^18 indices, over 2^14", *sides)


def wide(folder: Path) -> Iterator[Race]:
    """5,000 independent columns, of which 20 matter."""
    random = np.random.default_rng(1)
    X = random.normal(size=(1200, 5000))
    signal = X[:, :20] @ random.normal(size=20)
    files = save(folder, X, signal + random.normal(size=1200), 1000, ".npy")
    yield against_scikit(
        "1,000 x 5,000 lasso", files, Lasso(0.1), "model.kind=lasso", "model.l1=0.1"
    )
    files = save(folder, X, labels(signal, random), 1000, ".npy")
    yield against_scikit("1,000 x 5,000 logistic", files, LogisticRegression(max_iter=10_000))


def table(folder: Path) -> Iterator[Race]:
    """Correlated columns in unequal units."""
    random = np.random.default_rng(1)
    for rows in (2_000, 200_000):
        causes = random.normal(size=(2 * rows, 50))
        X = causes @ random.normal(size=(50, 50)) * random.lognormal(0, 2, 50)
        files = save(folder, X, labels(causes @ random.normal(size=50), random), rows)
        yield against_scikit(f"CSV of {rows} x 50", files, LogisticRegression(max_iter=10_000))


def digits(folder: Path) -> Iterator[Race]:
    X, y = load_digits(return_X_y=True)
    order = np.random.default_rng(1).permutation(len(y))
    files = save(folder, X[order], y[order], 1400)
    yield against_scikit("MLP on digits", files, MLPClassifier(random_state=1), "model.kind=mlp")


def ring(folder: Path) -> Iterator[Race]:
    random = np.random.default_rng(1)
    X = random.normal(size=(15_000, 10))
    files = save(folder, X, labels(X @ random.normal(size=10), random), 12_000)
    sides = [
        partial(command, files, "topology.kind=ring", f"topology.nodes={n}") for n in (300, 30)
    ]
    yield Race("Ring of 300, over a ring of 30", *sides)


def compression(_: Path) -> Iterator[Race]:
    plain = partial(
        command, fashion_files(), "training.algorithm=auto", "training.target_error=0.16"
    )
    for form in "f16", "int8":
        packed = partial(plain, f"training.compression={form}")
        yield Race(f"Fashion-MNIST to 0.16 with {form}, over without", packed, plain)


def fastest(side: Side) -> tuple[float, float, str]:
    runs = [side()]
    while sum(run[0] for run in runs) < REPEAT_SECONDS:
        runs.append(side())
    return min(runs)


def main(chosen: list[str]) -> None:
    warnings.simplefilter("ignore", ConvergenceWarning)
    for make in (fashion, text, hashed, wide, table, digits, ring, compression):
        if make.__name__ in chosen or not chosen:
            with tempfile.TemporaryDirectory() as folder:
                for race in make(Path(folder)):
                    ours, other = fastest(race.ours), fastest(race.other)
                    told = (
                        f"{s:.3f} s, error {error:.4f}, {end}" for s, error, end in (ours, other)
                    )
                    print(f"{race.name}: {ours[0] / other[0]:.2f}", *told, sep="\n  ", flush=True)


if __name__ == "__main__":
    main(sys.argv[3:])
