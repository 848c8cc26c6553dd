"""Real processes and in-process servers for tests, all on loopback."""

import asyncio
import contextlib
import io
import json
import os
import socket
import subprocess
import sys
import time
from unittest import mock

import psutil

from forks import forked


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return found


def anew(command, **options):
    """As a user would start it. The tests' own interpreters give Polars one thread."""
    environment = {name: value for name, value in os.environ.items() if name != "POLARS_MAX_THREADS"}
    return subprocess.Popen(list(map(str, command)), **{"env": environment} | options)


class Process:
    """A `Popen` with a log."""

    def __init__(self, begin, command, log, **options):
        self.log_path = log
        with log.open("w") as file:
            self._process = begin(command, stdout=file, stderr=file, **options)

    def __getattr__(self, name):
        return getattr(self._process, name)

    @property
    def log(self):
        return self.log_path.read_text()

    def wait_for(self, text):
        wait_until(lambda: text in self.log or self.poll() is not None)
        assert text in self.log, self.log

    def finish(self, code=0):
        assert self.wait(timeout=150) == code, self.log
        assert "Traceback" not in self.log, self.log
        return self.log


class Processes:
    def __init__(self, folder):
        self.folder, self._started = folder, []

    def start(self, *command, **options):
        return self._begin(anew, command, **options)

    def fork(self, *command):
        """A Python with Starfed, sooner than by `start`."""
        return self._begin(forked, command)

    def _begin(self, begin, command, **options):
        self._started.append(Process(begin, command, self.folder / f"process{len(self._started)}.log", **options))
        return self._started[-1]

    def starfed(self, *arguments, prefix=(), **options):
        """`run` always starts anew, since it forks its agents by what it finds loaded."""
        command = [*prefix, sys.executable, "-m", "starfed", *arguments]
        return self.start(*command, **options) if prefix or options or arguments[0] == "run" else self.fork(*command)

    def agent(self, address, name, *more, **options):
        data = self.folder / f"{name}.csv"
        return self.starfed("agent", "--server", address, "--name", name, "--data", data, *more, **options)

    def server(self, address, *more, **options):
        job, out = self.folder / "job.toml", self.folder / "out"
        return self.starfed("server", job, "--listen", address, "--out", out, *more, **options)

    def output(self, name):
        return json.loads((self.folder / "out" / name).read_text())

    def stop_all(self):
        for process in self._started:
            with contextlib.suppress(psutil.Error):
                children = psutil.Process(process.pid).children() if process.poll() is None else []
                for each in [process, *children]:
                    each.kill()
            process.wait()


def run_script(script, *arguments):
    """What a module of benchmarks/ prints. It runs in this process, and the commands that it starts are forked."""

    class Forking(subprocess.Popen):
        def __new__(cls, command, *more, **options):
            return forked(command, **options) if command[1:3] == ["-m", "starfed"] else super().__new__(cls)

    with (
        mock.patch.object(sys, "argv", [script.__name__, *map(str, arguments)]),
        mock.patch.object(subprocess, "Popen", Forking),
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        script.main()
    return printed.getvalue()


def over_grpc(job, sources, folder, server_data=None, script=None, bundle=None, **client_options):
    """A real server and real clients on loopback, sharing one event loop. `script(address)` replaces the clients."""
    from starfed_agent.service.client import Client
    from starfed_proto.endpoint import Address
    from starfed_server.driver import Server

    async def together():
        listening = asyncio.get_running_loop().create_future()
        server = Server(folder, list(sources), Address("127.0.0.1", 0), bundle, job=job, server_data=server_data)
        server.on_listening = listening.set_result

        async def agents():
            address = await listening
            if script:
                return await script(address)
            clients = [Client(name, source, address, **client_options) for name, source in sources.items()]
            return await asyncio.gather(*(client.serve_async() for client in clients))

        side = asyncio.create_task(agents())
        serving = asyncio.create_task(server.serve_async())
        await asyncio.wait([side, serving], timeout=150, return_when=asyncio.FIRST_COMPLETED)
        if side.done():
            side.result()
        return await asyncio.wait_for(serving, 30)

    return asyncio.run(together())
