"""One line that says how far a long call has come."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from . import _native

_QUIET_SECONDS, _REFRESH_SECONDS = 2.0, 0.5


@contextmanager
def showing_progress(builder: _native.Builder) -> Iterator[None]:
    """Show it on a terminal or in a notebook, and take it away at the end."""
    if not ("ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())):
        yield
        return
    ended = threading.Event()

    def show() -> None:
        pause, width = _QUIET_SECONDS, 0
        while not ended.wait(pause):
            line = f"meshgrad: {builder.progress() or 'starting'}"
            pause, width = _REFRESH_SECONDS, max(width, len(line))
            print(f"\r{line:{width}}", end="", file=sys.stderr, flush=True)
        if width:
            print(f"\r{'':{width}}\r", end="", file=sys.stderr, flush=True)

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
