"""A site inside the user's own training loop."""

import json
import time
from collections.abc import Mapping, Sequence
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


class BasePeer:
    """Keeps some values, which a subclass reads and writes as one vector, near its neighbors'.

    Attributes:
        summary: After the block, the figures of the run, such as `sites` and `missing_sites`.
    """

    def __init__(self, config: Path | Settings) -> None:
        self._config = config
        self._site: _native.Site | None = None
        self.summary: dict[str, Any] = {}

    def _read(self) -> Floats:
        raise NotImplementedError

    def _write(self, vector: Floats) -> None:
        raise NotImplementedError

    def _terms(self) -> dict[str, str]:
        """Describe what all peers must have alike."""
        raise NotImplementedError

    def _take(self, vector: Floats) -> None:
        self._write(vector)
        # What a narrow type rounds away must not count as the loop's next change.
        self._last = self._read()

    def __enter__(self: _Self) -> _Self:
        own = self._read()
        site, size = (
            from_config(self._config).start_site(own, list(self._terms().items())),
            len(own),
        )
        del own
        try:
            self._take(_agreed_start(site, size))
        except BaseException:
            site.stop()
            raise
        self._site = site
        return self

    def step(self) -> None:
        """Pass on what the loop has changed, and take in the averages. It waits for no link."""
        if self._site is None:
            raise RuntimeError("`step` goes inside the peer's `with` block")
        change = self._read()
        change -= self._last
        vector = self._site.step(change)
        del change
        if vector is not None:
            self._take(vector)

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
                self._conclude(site.leave())
        finally:
            self._site = None
            site.stop()

    def _conclude(self, outcome: _native.Outcome) -> None:
        self._write(outcome.model().parameters())
        self.summary = json.loads(outcome.figures())[0]
        if self.summary["has_quorum"] is False:
            missing = ", ".join(self.summary["missing_sites"])
            raise RuntimeError(f"the run ended without {missing}; set `peer.quorum` to allow that")


def _agreed_start(site: _native.Site, size: int) -> Floats:
    no_change = np.zeros(size, dtype=np.float32)
    while (start := site.step(no_change)) is None:
        if differences := site.disagreeing():
            time.sleep(_TELLING_SECONDS)
            told = "; ".join(f"{name}: {difference}" for name, difference in differences)
            raise ValueError(f"the peers differ; {told}")
        time.sleep(_POLL_SECONDS)
    return start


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

    def _read(self) -> Floats:
        return np.concatenate([array.ravel() for array in self._arrays.values()], dtype=np.float32)

    def _write(self, vector: Floats) -> None:
        start = 0
        for array in self._arrays.values():
            array[...] = vector[start : start + array.size].reshape(array.shape)
            start += array.size

    def _terms(self) -> dict[str, str]:
        arrays = enumerate(self._arrays.items())
        return {f"array {at}": f"{name} of shape {array.shape}" for at, (name, array) in arrays}
