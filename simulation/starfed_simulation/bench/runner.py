"""Spreads a benchmark's trials over workers, and keeps each result so that a second call resumes."""

import contextlib
import itertools
import json
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

from starfed_agent.readers.toml import read_toml
from starfed_proto.storage import make_folder, own_folder, write_atomically
from starfed_simulation.bench.dask_pool import Pool, Record, Task, dask_pool
from starfed_simulation.bench.privacy import PrivacyBenchmark, privacy_tasks, score_fit, write_privacy_results
from starfed_simulation.bench.results import write_results
from starfed_simulation.bench.spec import Tables, Trial, read_benchmark
from starfed_simulation.bench.tables import Written
from starfed_simulation.bench.trial import run_trial, solve_reference
from starfed_simulation.bench.visits import count_visits, write_visit_results, write_visits

RECORD_FORMAT = 1


def run_benchmark(
    path: Path,
    folder: Path,
    workers: int | None,
    scheduler: str | None,
    show: Callable[[str], None],
    tables: Tables | None = None,
) -> Written:
    """`tables` stand for the file's own. With no workers, every trial runs in this process."""
    if "epsilons" in (tables := read_toml(path) if tables is None else tables):
        trials = privacy_tasks(path, private := PrivacyBenchmark.check(tables, str(path)))
        with own_folder(folder), dask_pool(scheduler) if scheduler else _local_pool(workers) as pool:
            make_folder(folder / "runs")
            done = _complete(
                {key: (score_fit, arguments) for key, arguments in trials.values()}, folder, pool, show, "runs"
            )
            return write_privacy_results(folder, private, {trial: done[key] for trial, (key, _) in trials.items()})
    benchmark, cases, entries = read_benchmark(path, tables)
    with own_folder(folder), dask_pool(scheduler) if scheduler else _local_pool(workers) as pool:
        make_folder(folder / "runs")
        needed = cases.values() if benchmark.measure == "gap" else ()
        references = _complete({case.key: (solve_reference, (case,)) for case in needed}, folder, pool, show, "cases")
        tasks: dict[str, Task] = {
            entry.trial.key: (run_trial, (entry.trial, references.get(cases[entry.case].key, {}))) for entry in entries
        }
        if is_to_the_end := benchmark.measure == "certificate":
            tasks = {entry.trial.key: (count_visits, (entry.trial,)) for entry in entries}
        records = _complete(tasks, folder, pool, show, "runs")
        write_visits(folder, results := [(entry, records[entry.trial.key]) for entry in entries])
        return (write_visit_results if is_to_the_end else write_results)(folder, benchmark, results)


def _complete(
    tasks: dict[str, Task], folder: Path, pool: Pool, show: Callable[[str], None], what: str
) -> dict[str, Record]:
    trials = {key: first for key, (_, (first, *_)) in tasks.items() if isinstance(first, Trial)}
    stable = (key for key in tasks if not (key in trials and trials[key].runs_users_code))
    done = {key: record for key in stable if (record := _stored(folder / "runs" / f"{key}.json"))}
    here = {key: tasks[key] for key, trial in trials.items() if trial.needs_this_process}
    elsewhere = {key: task for key, task in tasks.items() if key not in done and key not in here}
    show(f"{len(done)} of {len(tasks)} {what} done")
    for key, record in itertools.chain(pool(elsewhere), _in_this_process(here)):
        done[key] = record | {"format": RECORD_FORMAT}
        write_atomically(folder / "runs" / f"{key}.json", json.dumps(done[key]).encode())
        show(f"{len(done)} of {len(tasks)} {what} done")
    return done


def _stored(path: Path) -> Record | None:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        record = dict(json.loads(path.read_bytes()))
        return record if record["format"] == RECORD_FORMAT else None
    return None


def _in_this_process(tasks: dict[str, Task]) -> Iterator[tuple[str, Record]]:
    return ((key, function(*arguments)) for key, (function, arguments) in tasks.items())


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def exit_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(3)

    threading.Thread(target=exit_with_parent, daemon=True).start()


@contextlib.contextmanager
def _local_pool(workers: int | None) -> Iterator[Pool]:
    if workers == 0:
        yield _in_this_process
        return
    others = set(multiprocessing.active_children())
    executor = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker)

    def pool(tasks: dict[str, Task]) -> Iterator[tuple[str, Record]]:
        keys = {executor.submit(function, *arguments): key for key, (function, arguments) in tasks.items()}
        return ((keys[future], future.result()) for future in as_completed(keys))

    try:
        yield pool
    except BaseException:
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        raise
    finally:
        executor.shutdown()
