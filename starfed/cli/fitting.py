"""Commands for one user who holds all the files."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from starfed.cli.options import DEFAULT_OUT, JobFile, Out, conclude, log
from starfed.early_agents import load_and_fork
from starfed.loading import loading
from starfed.terminal import live_line, print_table, progress_text
from starfed_core.base.durations import duration
from starfed_core.base.errors import printable

if TYPE_CHECKING:
    from starfed_simulation.world import World


def run(job: JobFile, out: Out = DEFAULT_OUT) -> None:
    """Fit a job with a server and an agent process for each site, over gRPC on loopback."""
    local, forked = load_and_fork(job)
    from starfed.cluster import run_cluster  # gRPC must not be loaded before the fork

    if local.job.faults.model_dump(exclude_defaults=True):
        log.info("[faults] applies to simulate and bench, not to run")
    with live_line() as show:
        outputs = run_cluster(local, out, lambda status: show(progress_text(status)), forked=forked)
    conclude(outputs, out)


def simulate(job: JobFile, out: Out = DEFAULT_OUT) -> None:
    """Fit a job in one process, on a virtual clock, with the job's faults."""
    with loading():
        from starfed.api import simulate_job
        from starfed_agent.offline.local_job import LocalJob
        from starfed_core.runtime.outcome import Ending
        from starfed_server.signals import catch_signals

    local, shown = LocalJob.load(job), time.monotonic()
    with live_line() as show, catch_signals() as signals:

        def observe(world: World[Any]) -> None:
            nonlocal shown
            if signals:
                world.scheduler.stop(Ending("incomplete", f"stopped by {signals[0]}"))
            if time.monotonic() > shown + 0.25:
                shown, rounds, gap = time.monotonic(), world.run.counts.total.rounds, world.run.progress.gap
                status = {"phase": world.scheduler.phase, "rounds": rounds, "gap": gap, "awaited": []}
                show(progress_text(status | {"virtual_time": duration(world.now)}))

        outputs = simulate_job(local, out, observe=observe)
    conclude(outputs, out)


def bench(
    bench: Annotated[Path, Argument(metavar="BENCH", help="The benchmark file (TOML).")],
    out: Out = DEFAULT_OUT,
    workers: Annotated[int | None, Option(min=1, help="Local processes; by default one for each core.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to run on instead.")] = None,
) -> None:
    """Compare methods by data sets, faults and seeds. Run it again to resume."""
    with loading():
        from starfed_simulation.bench.runner import run_benchmark

    with live_line() as show:
        header, rows = run_benchmark(bench, out, workers, scheduler, show).summary
    print_table(header, rows, left=3)
    log.info("times are virtual; results are in %s", out)


def compare(
    first: Annotated[Path, Argument(metavar="MODEL", help="A model.json, or its folder.")],
    second: Annotated[Path, Argument(metavar="MODEL", help="Another, with more or fewer terms.")],
) -> None:
    """Test whether the larger of two fits to the same rows is better, by their likelihood ratio."""
    with loading():
        from starfed.api import compare_fits
        from starfed_core.display.summary import comparison_line, comparison_table

    found = compare_fits(first, second)
    print(printable(comparison_line(found)))
    print_table(*comparison_table(found))
    for note in found.notes:
        log.info("note: %s", note)
