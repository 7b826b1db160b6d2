"""Race the `meshgrad` command against scikit-learn, each with its defaults, from file to model.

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
from pathlib import Path
from typing import Any

import numpy as np
import pandas
import scipy.sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_files
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, normalize


@dataclass
class Race:
    name: str
    train: Path
    test: Path
    # Gives the training rows and their targets, then those for the test.
    load: Callable[[], Any]
    peer: Any
    settings: tuple[str, ...] = ()


def labels(logits: Any, random: np.random.Generator) -> Any:
    return (logits + random.logistic(size=len(logits)) > 0).astype(int)


def text(folder: Path, _: Path) -> Iterator[Race]:
    """Documents of 60 words with Zipf's frequencies, as tf-idf rows of unit length."""
    random, rows, words = np.random.default_rng(1), 160_000, 2**18
    odds = 1 / (10 + np.arange(words))
    drawn = random.choice(words, rows * 60, p=odds / odds.sum()).astype(np.int32)
    starts = np.arange(0, rows * 60 + 1, 60, dtype=np.int32)
    counts = scipy.sparse.csr_matrix((np.ones(rows * 60), drawn, starts), (rows, words))
    counts.sum_duplicates()
    X = normalize(counts.multiply(np.log(rows / (1 + counts.getnnz(axis=0)))).tocsr())
    y = labels(X[:, :5000] @ random.normal(0, 12, 5000), random)
    train, test = folder / "train.svm", folder / "test.svm"
    dump_svmlight_file(X[::2], y[::2], str(train), zero_based=False)
    dump_svmlight_file(X[1::2], y[1::2], str(test), zero_based=False)

    def load() -> Any:
        parts = load_svmlight_files([train, test])
        # liblinear takes no wider indices.
        parts[0].indices, parts[0].indptr = np.int32(parts[0].indices), np.int32(parts[0].indptr)
        return parts

    yield Race("text", train, test, load, LogisticRegression(solver="liblinear"))


def fashion(_: Path, source: Path) -> Iterator[Race]:
    def load() -> Iterator[Any]:
        for part in ("train", "t10k"):
            images = gzip.decompress((source / f"{part}-images-idx3-ubyte.gz").read_bytes())
            classes = gzip.decompress((source / f"{part}-labels-idx1-ubyte.gz").read_bytes())
            yield np.frombuffer(images, np.uint8, offset=16).reshape(-1, 784) / np.float32(255)
            yield np.frombuffer(classes, np.uint8, offset=8)

    train, test = (source / f"{part}-images-idx3-ubyte.gz" for part in ("train", "t10k"))
    yield Race("Fashion-MNIST", train, test, load, LogisticRegression(max_iter=10_000))
    target = ("training.algorithm=auto", "training.target_error=0.16")
    yield Race("Fashion-MNIST to 0.16", train, test, load, LogisticRegression(), target)


def table(folder: Path, _: Path) -> Iterator[Race]:
    """Correlated columns in unequal units, as CSV."""
    random, train, test = np.random.default_rng(1), folder / "train.csv", folder / "test.csv"

    def load() -> Iterator[Any]:
        for part in map(pandas.read_csv, (train, test)):
            yield from (part.drop(columns="label"), part["label"])

    for rows in (2_000, 200_000):
        causes = random.normal(size=(2 * rows, 50))
        X = causes @ random.normal(size=(50, 50)) * random.lognormal(0, 2, 50)
        y = labels(causes @ random.normal(size=50), random)
        both = pandas.DataFrame(X).add_prefix("x").assign(label=y)
        both[:rows].to_csv(train, index=False, float_format="%.6g")
        both[rows:].to_csv(test, index=False, float_format="%.6g")
        peer = make_pipeline(StandardScaler(), LogisticRegression(max_iter=10_000))
        yield Race(f"table of {rows} rows", train, test, load, peer)


def run(binary: str, race: Race) -> None:
    keys = [f"--set={key}" for key in (f"data.test_path={race.test}", *race.settings)]
    began = time.perf_counter()
    printed = subprocess.check_output(
        [binary, "run", str(race.train), "--json", *keys], stderr=subprocess.DEVNULL
    )
    ended, ours = time.perf_counter(), json.loads(printed)
    X, y, *test = race.load()
    loaded = time.perf_counter()
    race.peer.fit(X, y)
    fitted = time.perf_counter()
    print(
        f"{race.name}: meshgrad {ended - began:.2f} s, error {ours['test_error']:.4f}, "
        f"{ours['stopped_by']}; scikit-learn {loaded - ended:.2f} s + {fitted - loaded:.2f} s, "
        f"error {1 - race.peer.score(*test):.4f}; ratio {(ended - began) / (fitted - ended):.2f}",
        flush=True,
    )


def main(binary: str, source: str, *chosen: str) -> None:
    warnings.simplefilter("ignore", ConvergenceWarning)
    for make in (text, fashion, table):
        if make.__name__ in chosen or not chosen:
            with tempfile.TemporaryDirectory() as folder:
                for race in make(Path(folder), Path(source)):
                    run(binary, race)


if __name__ == "__main__":
    main(*sys.argv[1:])
