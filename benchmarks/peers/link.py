"""One site's connection to the server, as a TCP proxy on loopback that counts bytes and can be cut."""

import contextlib
import math
import socket
import threading
import time
from collections.abc import Callable

LOOPBACK = "127.0.0.1"


class Link:
    """`cuts_at` sees each chunk that the site sends. The first that it accepts is lost, and the outage begins."""

    def __init__(
        self, server_port: int, cuts_at: Callable[[bytes], bool] | None = None, outage: float = math.inf
    ) -> None:
        self._server_port, self._cuts_at, self._outage = server_port, cuts_at, outage
        self._listener = socket.create_server((LOOPBACK, 0))
        self._ends, self._lock = set[socket.socket](), threading.Lock()
        self._carried: list[tuple[float, int]] = []
        self._down_until = 0.0
        self.port: int = self._listener.getsockname()[1]
        self.joined_at: float | None = None
        self.was_cut = False
        threading.Thread(target=self._accept, daemon=True).start()

    def bytes_between(self, start: float, end: float) -> int:
        """TCP payload, in both directions."""
        return sum(size for when, size in self._carried if start <= when <= end)

    def close(self) -> None:
        _hang_up(self._listener)
        self._listener.close()
        self._go_down(math.inf)

    def _go_down(self, seconds: float) -> None:
        with self._lock:
            self._down_until = time.monotonic() + seconds
            for end in self._ends:
                _hang_up(end)

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=[self._listener.accept()[0]], daemon=True).start()

    def _is_up(self) -> bool:
        return time.monotonic() >= self._down_until

    def _dial(self) -> socket.socket | None:
        """Wait for a server that is still starting, so that no site loses time to its own back-off."""
        while self._is_up():
            with contextlib.suppress(ConnectionRefusedError):
                return socket.create_connection((LOOPBACK, self._server_port))
            time.sleep(0.02)
        return None

    def _serve(self, site: socket.socket) -> None:
        with site:
            if (server := self._dial()) is None:
                return
            with server:
                with self._lock:
                    if not self._is_up():
                        return
                    self._ends |= {site, server}
                self.joined_at = self.joined_at or time.time()
                for end in (site, server):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                downward = threading.Thread(target=self._carry, args=[server, site, None], daemon=True)
                downward.start()
                self._carry(site, server, self._cuts_at)
                downward.join()
                with self._lock:
                    self._ends -= {site, server}

    def _carry(self, source: socket.socket, sink: socket.socket, cuts_at: Callable[[bytes], bool] | None) -> None:
        with contextlib.suppress(OSError):
            while chunk := source.recv(1 << 16):
                if cuts_at and not self.was_cut and cuts_at(chunk):
                    self.was_cut = True
                    self._go_down(self._outage)
                    break
                self._carried.append((time.time(), len(chunk)))
                sink.sendall(chunk)
        _hang_up(sink)


def _hang_up(end: socket.socket) -> None:
    with contextlib.suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
