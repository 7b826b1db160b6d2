"""Brings calls from meshgrad's threads to the thread that started the run."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

_Result = TypeVar("_Result")
# A queue wakes its reader sooner than a future does.
_Answer = SimpleQueue[Any]
_ENDED = object()


class Relay:
    """Stands in for `target`, whose methods then run within `serve`, one at a time.

    PyTorch keeps its settings and its pool of workers for each thread, and several pools on the
    same cores halve its speed.
    """

    def __init__(self, target: object) -> None:
        self._target, self._lock = target, threading.Lock()
        self._calls: SimpleQueue[tuple[Callable[[], Any], _Answer] | None] = SimpleQueue()
        self._waiting: set[_Answer] = set()
        self._has_ended = False

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return partial(self._call, getattr(self._target, name))

    def _call(self, method: Callable[..., Any], *arguments: Any) -> Any:
        answer: _Answer = SimpleQueue()
        with self._lock:
            if self._has_ended:
                answer.put(_ENDED)
            self._waiting.add(answer)
        self._calls.put((partial(method, *arguments), answer))
        result = answer.get()
        if result is _ENDED:
            raise RuntimeError("the run has ended")
        return result

    def serve(self, work: Callable[[], _Result]) -> _Result:
        """Do `work` on another thread. An exception here, Ctrl-C too, fails all further calls."""
        pool = ThreadPoolExecutor(1)
        done = pool.submit(work)
        done.add_done_callback(lambda _: self._calls.put(None))
        try:
            for call, answer in iter(self._calls.get, None):
                answer.put(call())
                self._waiting.discard(answer)
        finally:
            with self._lock:
                self._has_ended = True
                for answer in self._waiting:
                    answer.put(_ENDED)
            pool.shutdown()
        return done.result()
