"""Time and memory as the data grows. Each figure comes from a fresh process."""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.policy import Policy
from starfed_agent.sources.base import Source
from starfed_agent.sources.file import FileSource
from starfed_core.analyses.base import Analysis
from starfed_core.analyses.registry import analysis_of, read_job
from starfed_core.runtime.outcome import Ending
from starfed_simulation.bench.instances import synthetic
from starfed_simulation.world import World

Figures = dict[str, Any]


def peak_megabytes(process: int | str = "self") -> float:
    """Of one process alone; `getrusage` would carry the parent's peak across the exec."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{process}/status").read_text())[0]) / 1000


def polars_read(path: str) -> Figures:
    start = time.perf_counter()
    pl.read_csv(path)
    return {"seconds": time.perf_counter() - start}


def _world(tables: dict[str, Any], sources: dict[str, Source]) -> World[Analysis]:
    return World(analysis_of(LocalJob.load(tables).job, list(sources)), sources)


def one_agent(path: str) -> Figures:
    """Seconds until the design is built, with the guards' checks; peak memory through the whole fit."""
    source, seconds, start = FileSource("a", Path(path), Policy.of_site()), [], time.perf_counter()

    def prepare(*arguments: Any) -> Any:
        oracle = FileSource.prepare(source, *arguments)
        seconds.append(time.perf_counter() - start)
        return oracle

    vars(source).update(prepare=prepare)
    assert _world({"data": {"label": "y"}, "model": {"l2": 1e-3}}, {"a": source}).play().status == "converged"
    return {"seconds": seconds[0], "peak": peak_megabytes()}


def many(settings: str) -> Figures:
    """Microseconds a training round of the default method, on a synthetic instance."""
    instance = synthetic(**json.loads(settings))
    job = read_job(instance.tables | {"model": {"l2": 1e-4}}, "the benchmark")
    world = World(analysis_of(job, list(instance.sources)), instance.sources)
    spent, last = 0.0, time.perf_counter()

    def observe(world: World[Analysis]) -> None:
        nonlocal spent, last
        now = time.perf_counter()
        spent, last = spent + (now - last) * (world.scheduler.phase == "training"), now

    ending: Ending = world.play(observe)
    counts = world.run.counts
    passes = counts.total.rounds / len(instance.sources)
    return {
        "status": ending.status,
        "passes": passes,
        "round": 1e6 * spent / counts.phase("training").rounds,
        "peak": peak_megabytes(),
    }


def fresh(task: Callable[[str], Figures], argument: object) -> Figures:
    command = [sys.executable, "-m", "benchmarks.footprint", "--task", task.__name__, str(argument)]
    return dict(json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout))


def reading() -> None:
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows"
        path.write_text("x,y\n" + "1,0\n2,1\n1,1\n2,0\n" * 10_000)
        idle = fresh(one_agent, path)["peak"]  # the interpreter and its libraries, on next to no data
        for rows in (100_000, 1_000_000):
            columns = {f"x{at}": rng.standard_normal(rows).round(6) for at in range(49)}
            pl.DataFrame(columns | {"y": rng.integers(2, size=rows)}).write_csv(path)
            pairs = [(fresh(polars_read, path), fresh(one_agent, path)) for _ in range(3)]
            theirs, ours = (min(pair[side]["seconds"] for pair in pairs) for side in (0, 1))
            print(f"{rows:,} by 50: polars {theirs:.2f} s; read and prepared {ours:.2f} s, {ours / theirs:.2f} times")
            _show_memory(pairs[0][1]["peak"], idle, rows * 50 * 8 / 1e6)
        with path.open("w") as file:
            for row in range(100_000):
                file.write(
                    f"{row % 2} " + " ".join(f"{10 * at + 1 + (row * at) % 7}:0.{row + at}" for at in range(50)) + "\n"
                )
        print("100,000 LIBSVM rows of 50 entries:")
        _show_memory(fresh(one_agent, path)["peak"], idle, 100_000 * 50 * 12 / 1e6)


def _show_memory(peak: float, idle: float, data: float) -> None:
    added = peak - idle
    print(f"  data {data:.0f} MB; peak {added:.0f} MB above the interpreter's {idle:.0f}, {added / data:.2f} times")


def scale() -> None:
    cases = [{"sites": sites, "rows": 10 * sites, "features": 20} for sites in (100, 1000, 10_000)]
    for case in [*cases, {"sites": 20, "rows": 20_000, "features": 100_000, "nonzero": 30}]:
        found = fresh(many, json.dumps(case))
        print(case, "{status} in {passes:.0f} passes; {round:,.0f} us a round; peak {peak:.0f} MB".format(**found))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", help="reading or scale")
    parser.add_argument("--task", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.task:
        tasks = {task.__name__: task for task in (polars_read, one_agent, many)}
        print(json.dumps(tasks[options.task](options.what)))
    elif options.what in ("reading", "scale"):
        reading() if options.what == "reading" else scale()
    else:
        parser.error("choose reading or scale")


if __name__ == "__main__":
    main()
