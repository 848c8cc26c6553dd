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
    """As `Popen`, for a Python's command line, which always has `-I`. `stderr` cannot be a `PIPE`."""
    python, *arguments = map(str, command)
    if sys.platform != "linux":
        return subprocess.Popen([python, "-I", *arguments], stdin=stdin, stdout=stdout, stderr=stderr, cwd=cwd)
    order = {"arguments": arguments, "folder": str(cwd or Path.cwd()), "environment": dict(os.environ)}
    with contextlib.ExitStack() as far_ends:

        def pipe(mode):
            """This process's end, and the other's."""
            reading, writing = map(os.fdopen, os.pipe(), ("rb", "wb"), strict=True)
            near, far = (reading, writing) if mode == "read" else (writing, reading)
            return near, far_ends.enter_context(far)

        to_it, stdin = pipe("write") if stdin == subprocess.PIPE else (None, stdin)
        from_it, stdout = pipe("read") if stdout == subprocess.PIPE else (None, stdout)
        news, to_here = pipe("read")
        ends = [each.fileno() if each else number for number, each in enumerate((stdin, stdout, stderr, to_here))]
        socket.send_fds(_line_to_server(python), [json.dumps(order).encode()], ends)
    return _Forked(command, news.detach(), to_it, from_it)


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
    def __init__(self, command, news, stdin, stdout):
        self._command, self._news, self.stdin, self.stdout = command, news, stdin, stdout
        self.pid, self.returncode = int(self._news.readline()), None

    def wait(self, timeout=None):
        if self.returncode is None:
            if not connection.wait([self._news], timeout):
                raise subprocess.TimeoutExpired(self._command, timeout)
            with self._news:
                self.returncode = int(self._news.readline() or -1)  # Ctrl-C ends its watcher too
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
