"""A round's cost against bare baselines: gRPC with nothing on it, and Algorithm 1 in plain NumPy."""

import argparse
import asyncio
import json
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import grpc
import numpy as np
from scipy.special import expit

from starfed.api import simulate_job
from starfed_agent.offline.local_job import LocalJob
from starfed_core.study.study import JobRun
from starfed_simulation.world import World

ROUNDS, REPEATS, AGENTS = 4000, 5, 4
MESSAGE = bytes(100)
"""About as long as a request or a reply with 10 features."""
A9A = Path(__file__).parent.parent / "configs" / "cases" / "a9a-20.toml"


async def echo(address: str) -> None:
    async with grpc.aio.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        call: Any = channel.stream_stream("/bare.Echo/Join")()
        while isinstance(data := await call.read(), bytes):
            await call.write(data)


async def bare_stream(peers: int) -> float:
    """Round trips a second, one at a time, each with a process that is drawn from so many."""
    streams, is_over = asyncio.Queue[Any](), asyncio.Event()

    async def join(requests: Any, context: Any) -> None:
        streams.put_nowait(context)
        await is_over.wait()

    server = grpc.aio.server()
    methods: dict[str, Any] = {"Join": grpc.stream_stream_rpc_method_handler(join)}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("bare.Echo", methods)])
    address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    await server.start()
    command = [sys.executable, "-m", "benchmarks.speed", "--echo", address]
    children = [await asyncio.create_subprocess_exec(*command) for _ in range(peers)]
    turns = random.Random(0).choices([await streams.get() for _ in children], k=ROUNDS)
    start = time.perf_counter()
    for stream in turns:
        await stream.write(MESSAGE)
        await stream.read()
    rate = ROUNDS / (time.perf_counter() - start)
    is_over.set()
    for child in children:
        await child.wait()
    await server.stop(None)
    return rate


def starfed_stream(folder: Path) -> float:
    """Rounds a second in the training phase of `starfed run`: RGEM's theorem steps on 10 features."""
    rng = np.random.default_rng(0)
    table = np.column_stack([rng.integers(2, size=400), rng.standard_normal((400, 10))])
    np.savetxt(folder / "rows.csv", table, delimiter=",", header=",".join("yabcdefghij"), comments="")
    (folder / "job.toml").write_text(
        f'[data]\nfile = "rows.csv"\nsplit = {AGENTS}\nlabel = "y"\n[model]\nl2 = 1e-9\nintercept = false\n'
        f'[method]\nsteps = "paper"\nmax_rounds = {ROUNDS}\n'
    )
    command = [sys.executable, "-m", "starfed", "run", str(folder / "job.toml"), "--out", str(folder)]
    subprocess.run(command, capture_output=True, check=False)
    training = json.loads((folder / "result.json").read_text())["phases"]["training"]
    return float(training["rounds"] / training["seconds"])


def bare_loop(local: LocalJob) -> float:
    """Seconds a round."""
    table, shards = local.shards()
    signs = np.where(table.columns["label"].values > 0, -1.0, 1.0)  # type: ignore[union-attr]
    parts = [(table.matrix[rows], signs[rows]) for rows in shards.values()]
    sites = [(matrix, matrix.T, sign, sign / len(sign)) for matrix, sign in parts]
    m, n, mu, alpha = len(sites), table.matrix.shape[1], 1e-4, 0.9995
    tau, eta = 1 / (m * (1 - alpha)) - 1, mu * alpha / (1 - alpha)
    x, g, change, mean = np.zeros((4, n))
    points, stored, weight, start = np.zeros((m, n)), np.zeros((m, n)), 0.0, time.perf_counter()
    for i in np.random.default_rng(0).integers(m, size=ROUNDS).tolist():
        x = (eta * x - g - alpha * change) / (mu + eta)
        weight = alpha * weight + 1
        mean = mean + (x - mean) / weight
        matrix, transposed, sign, share = sites[i]
        points[i] = (x + tau * points[i]) / (1 + tau)
        gradient = transposed @ (share * expit(sign * (matrix @ points[i])))
        change, stored[i] = gradient - stored[i], gradient
        g = g + change / m
    return (time.perf_counter() - start) / ROUNDS


def simulated_round(local: LocalJob, steps: str) -> float:
    """Seconds a round, over the training phase."""
    method = local.job.method.model_copy(update={"steps": steps, "max_rounds": ROUNDS})
    spent, last = 0.0, time.perf_counter()

    def observe(world: World[JobRun]) -> None:
        nonlocal spent, last
        now = time.perf_counter()
        spent, last = spent + (now - last) * (world.scheduler.phase == "training"), now

    outputs = simulate_job(LocalJob(local.job.model_copy(update={"method": method}), local.folder), observe=observe)
    return spent / float(outputs.result.phases["training"].rounds)


def alternate(*measures: Callable[[], float]) -> list[float]:
    repeats = [[measure() for measure in measures] for _ in range(REPEATS)]
    return [statistics.median(each) for each in zip(*repeats, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--echo", help=argparse.SUPPRESS)
    if address := parser.parse_args().echo:
        return asyncio.run(echo(address))
    with tempfile.TemporaryDirectory() as folder:
        one, several, ours = alternate(
            lambda: asyncio.run(bare_stream(1)),
            lambda: asyncio.run(bare_stream(AGENTS)),
            lambda: starfed_stream(Path(folder)),
        )
    print(f"round trips a second: starfed run with {AGENTS} agents {ours:,.0f}")
    print(f"  bare gRPC with one peer {one:,.0f} (Starfed has {ours / one:.0%})")
    print(f"  bare gRPC with {AGENTS} peers {several:,.0f} (Starfed has {ours / several:.0%})")
    local = LocalJob.load(A9A)
    if not (local.folder / (local.job.data.file or "")).exists():
        return print("a9a is not in data/, so the simulator was not measured")
    bare, ours = alternate(lambda: bare_loop(local), lambda: simulated_round(local, "paper"))
    print(f"a round on a9a-20: bare NumPy {bare * 1e6:.0f} us, simulator {ours * 1e6:.0f} us ({ours / bare:.2f} times)")
    print(f"a round of the default steps, with its matrices: {simulated_round(local, 'auto') * 1e6:.0f} us")


if __name__ == "__main__":
    main()
