"""`measure = "certificate"`: the visits and the time that a job takes to its own end, as its user would see them."""

import statistics
from collections import defaultdict
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from starfed_core.base.durations import HOUR
from starfed_core.base.errors import InputError
from starfed_core.display.page import csv_text, element, html_table, page
from starfed_core.runtime.outcome import SUCCESSES
from starfed_core.study.study import run_of
from starfed_proto.storage import write_atomically
from starfed_simulation.bench.spec import Benchmark, Entry, Trial
from starfed_simulation.bench.tables import Written
from starfed_simulation.schedules import habits_of
from starfed_simulation.world import World

Record = dict[str, Any]
_PLACE = ("case", "faults", "method", "variant", "seed")
_FIGURES = {
    "visits": "visits",
    "visits_to_slowest": "to the slowest",
    "virtual_hours": "virtual hours",
    "megabytes": "MB",
}
_NOTE = (
    "Costs to the certificate, set-up included: the median over seeds, and the range. Visits are those to the site "
    "that answered most often. A figure after > is what a run had spent when it ended without a certificate."
)


def count_visits(trial: Trial) -> Record:
    job, instance = trial.load_for_playing()
    names = list(instance.sources)
    try:
        with threadpool_limits(1):
            world = World(run_of(job, names, instance.server_data), instance.sources)
            result = world.run.outputs(world.play()).result
    except InputError as error:
        return {"status": "refused", "reason": str(error), "by_site": {}}
    latency = {name: own.latency for name, own in habits_of(job.faults, names).items()}
    by_site = {name: own.rounds for name, own in result.agents.items()}
    slowest = [by_site[name] for name in names if min(latency.values()) < latency[name] == max(latency.values())]
    return {
        "status": result.status,
        "reason": result.reason,
        "form": result.variant,
        "visits": result.visits,
        "visits_to_slowest": max(slowest, default=None),
        "virtual_hours": result.seconds / HOUR,
        "megabytes": (result.bytes_up + result.bytes_down) / 1e6,
        "rounds": result.rounds,
        "signals": result.signals,
        "by_site": by_site,
    }


def write_visits(folder: Path, results: list[tuple[Entry, Record]]) -> None:
    """To each site in each run, by the time it ended."""
    rows = [
        [*_place(entry), site, visits]
        for entry, record in results
        for site, visits in record.get("by_site", {}).items()
    ]
    write_atomically(folder / "visits.csv", csv_text([*_PLACE, "site", "visits"], rows).encode())


def _place(entry: Entry) -> list[object]:
    return [getattr(entry, name) for name in _PLACE]


def write_visit_results(folder: Path, benchmark: Benchmark, results: list[tuple[Entry, Record]]) -> Written:
    fields = ["status", *_FIGURES, "rounds", "signals", "form", "reason"]
    lines = [[*_place(entry), *map(record.get, fields)] for entry, record in results]
    write_atomically(folder / "results.csv", csv_text([*_PLACE, *fields], lines).encode())
    groups: dict[tuple[str, str, str], list[Record]] = defaultdict(list)
    for entry, record in results:
        groups[entry.case, entry.faults, entry.method + f" ({entry.variant})" * bool(entry.variant)].append(record)
    header = ["case", "faults", "method", "status", *_FIGURES.values()]
    rows: list[list[object]] = [
        [*place, " or ".join(sorted({each["status"] for each in records})), *(_cell(records, key) for key in _FIGURES)]
        for place, records in groups.items()
    ]
    refusals = {f"{entry.method}: {record['reason']}": None for entry, record in results if not record["by_site"]}
    parts = [element("h1", benchmark.title), element("p", _NOTE), html_table(header, rows)]
    parts += [element("p", refusal) for refusal in refusals]
    write_atomically(folder / "report.html", page(benchmark.title, parts).encode())
    return Written((header, rows), ([*_PLACE, *fields], lines))


def _cell(records: list[Record], key: str) -> str:
    """A run that did not end well counts as dearer than any that did."""
    known = sorted((each["status"] not in SUCCESSES, each[key]) for each in records if each.get(key) is not None)
    if not known:
        return ""
    low, middle, high = (
        ">" * is_cut + (f"{figure:,.0f}" if figure >= 100 else f"{figure:.3g}")
        for is_cut, figure in (known[0], statistics.median_high(known), known[-1])
    )
    return middle if low == high or known[0][0] else f"{middle} ({low} to {high})"
