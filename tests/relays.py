"""A slow link and an HTTP proxy for tests. Both listen on loopback, and lead only to the one server they are given."""

import base64
import contextlib
import queue
import socket
import threading
import time

from starfed_proto.endpoint import Address


def _in_thread(work, *arguments):
    def quietly():
        with contextlib.suppress(OSError):
            work(*arguments)

    threading.Thread(target=quietly, daemon=True).start()


class Relay:
    """It takes bytes as fast as they come and hands them on at `rate` a second, so a ping queues behind the data."""

    def __init__(self, target, rate=float("inf")):
        self.target, self.rate = target, rate
        self.connections, self.carried = 0, {"up": 0, "down": 0}
        self.flowing = threading.Event()
        self.flowing.set()
        self.cut = set()
        """The numbers, from 1, of connections that stay open and carry nothing."""
        self._sockets = [socket.create_server(("127.0.0.1", 0))]
        self.address = Address(*self._sockets[0].getsockname())
        _in_thread(self._accept)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for each in self._sockets:
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def _accept(self):
        while True:
            self._sockets.append(near := self._sockets[0].accept()[0])
            _in_thread(self._serve, near)

    def _serve(self, near):
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(near.close)
            if not self._admits(near):
                return
            self._sockets.append(far := socket.create_connection((self.target.host, self.target.port)))
            on_failure.pop_all()
        number = self.connections = self.connections + 1
        for source, sink, way in ((near, far, "up"), (far, near, "down")):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            _in_thread(self._fill, source, held := queue.SimpleQueue())
            _in_thread(self._drain, held, sink, way, number)

    def _admits(self, near):
        return True

    def _fill(self, source, held):
        try:
            while data := source.recv(2**14):
                held.put(data)
        finally:
            held.put(b"")

    def _drain(self, held, sink, way, number):
        while data := held.get():
            self.flowing.wait(60)
            if number in self.cut:
                return
            time.sleep(len(data) / self.rate)
            sink.sendall(data)
            self.carried[way] += len(data)
        if number not in self.cut:
            sink.shutdown(socket.SHUT_RDWR)


class MockProxy(Relay):
    """Whatever host is asked for, a tunnel leads to `target`."""

    def __init__(self, target, status=200, login=None):
        self.status, self.login, self.asked = status, login, []
        super().__init__(target)

    def _admits(self, near):
        head = b""
        while not head.endswith(b"\r\n\r\n"):
            if not (byte := near.recv(1)):
                return False
            head += byte
        self.asked.append(head.split()[1].decode())
        status = 407 if self.login and base64.b64encode(self.login.encode()) not in head else self.status
        near.sendall(f"HTTP/1.1 {status} Mock\r\n\r\n".encode())
        return status == 200
