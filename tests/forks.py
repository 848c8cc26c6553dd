"""Real processes, forked from an interpreter that has Starfed loaded. Loading takes longer than most tests."""

import atexit
import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
from functools import cache
from multiprocessing import connection
from pathlib import Path


def forked(command, stdin=None, stdout=None, stderr=None, cwd=None):
    """As `Popen`, for a Python's command line. It always has `-I`, and the streams are open files."""
    python, *arguments = map(str, command)
    if sys.platform != "linux":
        return subprocess.Popen([python, "-I", *arguments], stdin=stdin, stdout=stdout, stderr=stderr, cwd=cwd)
    order = {"arguments": arguments, "folder": str(cwd or Path.cwd()), "environment": dict(os.environ)}
    streams = [each.fileno() if each else number for number, each in enumerate((stdin, stdout, stderr))]
    news, to_here = os.pipe()
    socket.send_fds(_line_to_server(python), [json.dumps(order).encode()], [*streams, to_here])
    os.close(to_here)
    return _Forked(command, news)


@cache
def _line_to_server(python):
    """The server ends when the line closes."""
    line, far_end = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with far_end:
        command = [python, "-I", Path(__file__).with_name("fork_server.py"), str(far_end.fileno())]
        server = subprocess.Popen(command, stdin=subprocess.DEVNULL, pass_fds=[far_end.fileno()])
    atexit.register(server.wait)
    atexit.register(line.close)
    return line


class _Forked:
    def __init__(self, command, news):
        self._command, self._news = command, os.fdopen(news, "rb", buffering=0)
        self.pid, self.returncode = int(self._news.readline()), None

    def wait(self, timeout=None):
        if self.returncode is None:
            if not connection.wait([self._news], timeout):
                raise subprocess.TimeoutExpired(self._command, timeout)
            with self._news:
                self.returncode = int(self._news.readline())
        return self.returncode

    def poll(self):
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.wait(0)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)
