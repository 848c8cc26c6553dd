"""Real processes and in-process servers for tests, all on loopback."""

import asyncio
import contextlib
import json
import socket
import subprocess
import sys
import time

import psutil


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


class Process(subprocess.Popen):
    def __init__(self, command, log, **options):
        self.log_path = log
        with log.open("w") as file:
            super().__init__(list(map(str, command)), stdout=file, stderr=file, **options)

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
        self._started.append(Process(command, self.folder / f"process{len(self._started)}.log", **options))
        return self._started[-1]

    def starfed(self, *arguments, prefix=(), **options):
        return self.start(*prefix, sys.executable, "-m", "starfed", *arguments, **options)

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
