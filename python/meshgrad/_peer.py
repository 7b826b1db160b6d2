"""A site inside the user's own training loop."""

import json
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from types import TracebackType
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from . import _native
from ._settings import Path, Settings, from_config

Floats = NDArray[np.float32]
_Self = TypeVar("_Self", bound="BasePeer")

_POLL_SECONDS = 0.02
# A peer that finds a difference stays this long, so that the other end finds it too.
_TELLING_SECONDS = 1.0
# A peer is behind once it lacks more than this share of the mean peer's steps, and so many more.
_ALLOWED_LAG, _ALLOWED_STEPS = 0.1, 10
# Its steps then count less, but never so little that its rows go unlearned.
_LEAST_WEIGHT = 0.2
# Values share a scale under `int8` in blocks of so many, and the count of steps needs its own.
_BLOCK = 64


class BasePeer:
    """Keeps some values, which a subclass reads and writes, near its neighbors'.

    Attributes:
        summary: After the block, the figures of the run, such as `sites` and `missing_sites`.
    """

    def __init__(self, config: Path | Settings) -> None:
        self._config = config
        self._site: _native.Site | None = None
        # The values after the last step, and then the count of steps, which is averaged with them.
        self._last = np.empty(0, dtype=np.float32)
        self._size = 0
        self._steps = 0.0
        self._ending = ExitStack()
        self.summary: dict[str, Any] = {}

    def _read(self) -> Iterator[Floats]:
        """Give the values in flat parts, so that a large model is never copied whole."""
        raise NotImplementedError

    def _write(self, vector: Floats) -> None:
        raise NotImplementedError

    def _terms(self) -> dict[str, str]:
        """Describe what all peers must have alike."""
        raise NotImplementedError

    def _begin(self, ending: ExitStack) -> None:
        """Do whatever lasts for the block, and leave its undoing in `ending`."""

    def _beside_last(self) -> Iterator[tuple[Floats, Floats]]:
        """Give each part of the values with what it was after the last step."""
        start = 0
        for part in self._read():
            yield part, self._last[start : start + len(part)]
            start += len(part)

    def _remember(self) -> None:
        for part, last in self._beside_last():
            last[:] = part

    def _take_last(self) -> None:
        self._write(self._last[: self._size])
        # What a narrow type rounds away must not count as the loop's next change.
        self._remember()

    def __enter__(self: _Self) -> _Self:
        self._size = sum(len(part) for part in self._read())
        self._last = np.zeros(math.ceil(self._size / _BLOCK) * _BLOCK + 1, dtype=np.float32)
        self._remember()
        site = from_config(self._config).start_site(self._last, list(self._terms().items()))
        with ExitStack() as ending:
            ending.callback(site.stop)
            _await_start(site, self._last)
            self._take_last()
            self._begin(ending)
            self._ending = ending.pop_all()
        self._site = site
        self._steps = float(self._last[-1])
        return self

    def step(self) -> None:
        """Pass on what the loop has changed, and take in the averages. It waits for no link."""
        if self._site is None:
            raise RuntimeError("`step` goes inside the peer's `with` block")
        self._steps += 1
        weight = _weight_of_step(self._steps, float(self._last[-1]))
        for part, last in self._beside_last():
            np.subtract(part, last, out=last)
        if weight < 1:
            self._last *= weight
        self._last[-1] = 1
        try:
            self._site.step(self._last)
        finally:
            self._site.read(self._last)
        self._take_last()

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        site = self._site
        if site is None:
            return
        try:
            if kind is None:
                self.step()
                self._last = np.empty(0, dtype=np.float32)
                self._conclude(site.leave())
        finally:
            self._site = None
            self._ending.close()

    def _conclude(self, outcome: _native.Outcome) -> None:
        self._write(outcome.model().parameters()[: self._size])
        self.summary = json.loads(outcome.figures())[0]
        if self.summary["has_quorum"] is False:
            missing = ", ".join(self.summary["missing_sites"])
            raise RuntimeError(f"the run ended without {missing}; set `peer.quorum` to allow that")


def _weight_of_step(steps: float, mean_steps: float) -> float:
    """Scale down the step of a peer that is behind, whose learning rate has decayed less."""
    expected = (1 - _ALLOWED_LAG) * mean_steps - _ALLOWED_STEPS
    return 1.0 if steps >= expected else max((steps / expected) ** 4, _LEAST_WEIGHT)


def _await_start(site: _native.Site, into: Floats) -> None:
    while not site.read(into):
        if differences := site.disagreeing():
            time.sleep(_TELLING_SECONDS)
            told = "; ".join(f"{name}: {difference}" for name, difference in differences)
            raise ValueError(f"the peers differ; {told}")
        time.sleep(_POLL_SECONDS)


class Peer(BasePeer):
    """A site that averages NumPy arrays with its neighbors' while your loop changes them.

    Entering the `with` block agrees on one start. Leaving it waits for the others, and gives all
    the same values.

    Args:
        arrays: Arrays of floats, in a list or by name. They are changed in place.
        config: The path of a config file with a `[peer]` table, or its tables as a dict.
    """

    def __init__(
        self, arrays: Sequence[NDArray[Any]] | Mapping[str, NDArray[Any]], config: Path | Settings
    ) -> None:
        super().__init__(config)
        named = arrays.items() if isinstance(arrays, Mapping) else enumerate(arrays)
        self._arrays = {str(name): array for name, array in named}
        for name, array in self._arrays.items():
            is_array = isinstance(array, np.ndarray) and array.flags.writeable
            if not is_array or array.dtype.kind != "f":
                raise TypeError(f"array {name} must be a writable NumPy array of floats")

    def _read(self) -> Iterator[Floats]:
        return (array.ravel().astype(np.float32, copy=False) for array in self._arrays.values())

    def _write(self, vector: Floats) -> None:
        start = 0
        for array in self._arrays.values():
            array[...] = vector[start : start + array.size].reshape(array.shape)
            start += array.size

    def _terms(self) -> dict[str, str]:
        arrays = enumerate(self._arrays.items())
        return {f"array {at}": f"{name} of shape {array.shape}" for at, (name, array) in arrays}
