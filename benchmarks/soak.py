"""200 agents, each on a gRPC connection of its own, against a server process whose memory is watched."""

import asyncio
import json
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

from starfed_agent.service.client import Client
from starfed_proto.channel import fetch_status
from starfed_proto.endpoint import Address
from starfed_simulation.bench.instances import synthetic

AGENTS = 200
# The theorem's slow steps make the run last for over 100,000 rounds.
_JOB = (
    '[data]\nlabel = "label"\n[model]\nl2 = 0.0012\nintercept = false\nstandardize = true\n[method]\nsteps = "paper"\n'
)


async def watch(server: psutil.Process, address: Address, agents: asyncio.Future[list[object]]) -> None:
    due = 1
    while not (await asyncio.wait([agents], timeout=3))[0]:
        status = await fetch_status(address, None)
        if status["rounds"] >= due:
            due = (status["rounds"] // 20_000 + 1) * 20_000
            open_now = sum(each.status == psutil.CONN_ESTABLISHED for each in server.net_connections())
            megabytes = server.memory_info().rss / 1e6
            print(f"round {status['rounds']:,}: {open_now} connections, server at {megabytes:.1f} MB", flush=True)


async def soak(folder: Path) -> None:
    sources = synthetic(rows=20 * AGENTS, features=5, sites=AGENTS).sources
    (folder / "job.toml").write_text(f"{_JOB}[network]\nagents = {json.dumps(list(sources))}\n")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = Address(*probe.getsockname())
    command = [sys.executable, "-m", "starfed", "server", "job.toml", "--listen", str(address), "--out", "out"]
    server = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    try:
        await asyncio.to_thread(server.stderr.readline)  # it is listening
        clients = [Client(name, source, address, patience=60) for name, source in sources.items()]
        await watch(server, address, asyncio.gather(*(client.serve_async() for client in clients)))
        server.wait(30)
    finally:
        if server.poll() is None:
            server.kill()
    result = json.loads((folder / "out" / "result.json").read_text())
    print(f"{result['status']} after {result['rounds']:,} rounds")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(soak(Path(scratch)))
