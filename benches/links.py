"""A relay on loopback that delays TCP, limits its rate and counts its bytes."""

import contextlib
import queue
import socket
import threading
import time


class Link:
    """Passes connections to `address` on to `target`, each way after `delay` seconds."""

    def __init__(self, target: str, delay: float, bits_a_second: float = float("inf")) -> None:
        self._target, self._delay, self._rate = target, delay, bits_a_second / 8
        self._server = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._server.getsockname()[1]}"
        self.bytes = 0
        # Nothing passes until this time.
        self.cut_until = 0.0
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        host, port = self._target.split(":")
        while True:
            near = self._server.accept()[0]
            try:
                far = socket.create_connection((host, int(port)))
            except OSError:
                near.close()
                continue
            for source, sink in (near, far), (far, near):
                sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                pending: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()
                threading.Thread(target=self._read, args=(source, pending), daemon=True).start()
                threading.Thread(target=self._write, args=(sink, pending), daemon=True).start()

    def _read(self, source: socket.socket, pending: queue.SimpleQueue[tuple[float, bytes]]) -> None:
        sent = 0.0
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                self.bytes += len(data)
                sent = max(sent, time.monotonic()) + len(data) / self._rate
                pending.put((sent + self._delay, data))
        pending.put((0.0, b""))

    def _write(self, sink: socket.socket, pending: queue.SimpleQueue[tuple[float, bytes]]) -> None:
        with contextlib.suppress(OSError):
            for due, data in iter(pending.get, (0.0, b"")):
                time.sleep(max(0.0, max(due, self.cut_until) - time.monotonic()))
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)
