"""Brings calls from meshgrad's threads to the thread that started the run."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

_Result = TypeVar("_Result")


class Relay:
    """Stands in for `target`, whose methods then run within `serve`, one at a time.

    PyTorch keeps its settings and its pool of workers for each thread, and several pools on the
    same cores halve its speed.
    """

    def __init__(self, target: object) -> None:
        self._target, self._lock = target, threading.Lock()
        self._calls: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        self._waiting: set[Future[Any]] = set()
        self._ended: BaseException | None = None

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return partial(self._call, getattr(self._target, name))

    def _call(self, method: Callable[..., Any], *arguments: Any) -> Any:
        answer: Future[Any] = Future()
        with self._lock:
            if self._ended is not None:
                raise self._ended
            self._waiting.add(answer)
        self._calls.put((partial(method, *arguments), answer))
        return answer.result()

    def serve(self, work: Callable[[], _Result]) -> _Result:
        """Do `work` on another thread. An exception here, Ctrl-C too, fails all further calls."""
        pool = ThreadPoolExecutor(1)
        done = pool.submit(work)
        done.add_done_callback(lambda _: self._calls.put(None))
        try:
            for call, answer in iter(self._calls.get, None):
                answer.set_result(call())
                self._waiting.discard(answer)
        finally:
            with self._lock:
                self._ended = RuntimeError("the run has ended")
            for answer in self._waiting:
                if not answer.done():
                    answer.set_exception(self._ended)
            pool.shutdown()
        return done.result()
