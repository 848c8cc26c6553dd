"""A benchmark's table, CSV and page."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from starfed_core.display.charts import Point, line_chart
from starfed_core.display.page import csv_text, element, html_table, page
from starfed_proto.storage import write_atomically
from starfed_simulation.bench.spec import Benchmark, Entry
from starfed_simulation.bench.tables import Written
from starfed_simulation.bench.trial import COSTS

Record = dict[str, Any]
Groups = dict[tuple[str, str], dict[str, list[Record]]]
"""By case and faults, then by method: a record for each seed."""
_MEASURES = {
    "gap": "relative gap",
    "gradient": "squared gradient norm",
    "distance": "relative squared distance",
    "infeasibility": "squared infeasibility",
    "objective": "value of the objective",
}


def write_results(folder: Path, benchmark: Benchmark, results: list[tuple[Entry, Record]]) -> Written:
    header = [
        "case",
        "faults",
        "method",
        "variant",
        "seed",
        "status",
        *COSTS,
        "certified",
        "last",
        "objective",
        "reason",
        "form",
        *(f"certified_{cost}" for cost in COSTS[1:]),
        "visits",
    ]
    rows = [
        [
            *(entry.case, entry.faults, entry.method, entry.variant, entry.seed, record["status"]),
            *(record["reached"] or [None] * len(COSTS)),
            *(record.get("certified"), _last(record), record.get("objective"), record["reason"], record.get("form")),
            *record.get("certified_costs", [None] * len(COSTS))[1:],
            record.get("visits"),
        ]
        for entry, record in results
    ]
    write_atomically(folder / "results.csv", csv_text(header, rows).encode())
    groups = _best_variants(results)
    table = _summary(benchmark, groups)
    note = (
        f"Costs to a {_MEASURES[benchmark.measure]} of {benchmark.target:g}: the median over seeds, and the range. "
        "Seconds are virtual, and visits are those to the site that answered most often. "
        "A method with a grid is shown at its best point, and the search is not charged to it."
    )
    parts = [element("h1", benchmark.title), element("p", note), html_table(*table), *_plots(folder, benchmark, groups)]
    write_atomically(folder / "report.html", page(benchmark.title, parts).encode())
    return Written(table, (header, rows))


def _last(record: Record) -> float | None:
    return record["curve"][-1][-1] if record["curve"] else None


def _costs(records: list[Record], at: int) -> list[float]:
    return [record["reached"][at] if record["reached"] else math.inf for record in records]


def _median_last(records: list[Record]) -> float:
    return statistics.median(math.inf if (last := _last(record)) is None else last for record in records)


def _best_variants(results: list[tuple[Entry, Record]]) -> Groups:
    variants: dict[tuple[str, str, str], dict[str, list[Record]]] = defaultdict(lambda: defaultdict(list))
    for entry, record in results:
        variants[entry.case, entry.faults, entry.method][entry.variant].append(record)
    groups: Groups = defaultdict(dict)
    for (case, faults, method), grid in variants.items():
        ranks = {name: (statistics.median(_costs(records, 0)), _median_last(records)) for name, records in grid.items()}
        best = min(ranks, key=ranks.__getitem__)
        details = ", ".join(filter(None, [grid[best][0].get("form"), best]))
        groups[case, faults][f"{method} ({details})" if details else method] = grid[best]
    return groups


def _spell(value: float, cost: str) -> str:
    if math.isinf(value):
        return "never"
    if cost == "bytes":
        return f"{value / 1e6:,.0f} MB" if value >= 1e8 else f"{value / 1e6:.3g} MB"
    return f"{value:.3g}" if cost == "seconds" and value < 100 else f"{value:,.0f}"


def _with_spread(values: list[float], cost: str) -> str:
    low, middle, high = (_spell(value, cost) for value in (min(values), statistics.median(values), max(values)))
    return middle if low == high else f"{middle} ({low.removesuffix(' MB')} to {high.removesuffix(' MB')})"


def _summary(benchmark: Benchmark, groups: Groups) -> tuple[list[str], list[list[object]]]:
    rows: list[list[object]] = []
    for (case, faults), methods in groups.items():
        for method, records in methods.items():
            cells = [_with_spread(_costs(records, at), cost) for at, cost in enumerate(COSTS)]
            if all(record["status"] == "refused" for record in records):
                cells = ["refused", "", "", ""]
            elif math.isinf(statistics.median(_costs(records, 0))):
                spent = max(record["curve"][-1][0] if record["curve"] else 0 for record in records)
                cells = [f"at {_median_last(records):.0e} after {spent:,}", "", "", ""]
            visits = [each["visits"] for each in records if "visits" in each]
            cells += [*_to_certificate(records) * benchmark.certify, _with_spread(visits, "visits") if visits else ""]
            rows.append([case, faults, method, *cells])
    certified = ["rounds, certified", "bytes, certified", "seconds, certified"]
    return ["case", "faults", "method", *COSTS, *certified * benchmark.certify, "visits"], rows


def _to_certificate(records: list[Record]) -> list[str]:
    """A run that the first release stored has only its rounds."""
    costs = [each.get("certified_costs", [each.get("certified") or math.inf, *[math.inf] * 3]) for each in records]
    return [_with_spread([each[COSTS.index(cost)] for each in costs], cost) for cost in ("rounds", "bytes", "seconds")]


def _typical_curve(records: list[Record], at: int, benchmark: Benchmark) -> list[Point]:
    """The median over seeds; for distances the mean, which is what the bounds speak of."""
    curves = [np.array(record["curve"]) for record in records if record["curve"]]
    if not curves:
        return []
    end = (min if benchmark.measure == "distance" else statistics.median)([curve[-1, at] for curve in curves])
    costs = [curve[:, at] for curve in curves]
    grid = np.unique(np.append(np.concatenate(costs), end))
    grid = grid[grid <= end]
    grid = grid[np.unique(np.linspace(0, len(grid) - 1, 250).astype(int))]
    scores = [curve[np.maximum(np.searchsorted(curve[:, at], grid, "right") - 1, 0), -1] for curve in curves]
    typical = np.mean(scores, axis=0) if benchmark.measure == "distance" else np.median(scores, axis=0)
    floor = benchmark.target / 10
    shown = np.append(True, typical[:-1] > floor)
    return list(zip(grid[shown].tolist(), np.clip(typical[shown], floor, 1e3).tolist(), strict=True))


def _plots(folder: Path, benchmark: Benchmark, groups: Groups) -> Iterator[str]:
    for number, ((case, faults), methods) in enumerate(groups.items(), 1):
        yield element("h2", f"{case}, faults: {faults}")
        bound = max((record.get("bound", []) for records in methods.values() for record in records), key=len)
        for cost in ("rounds", "bytes", "seconds"):
            series = {name: _typical_curve(records, COSTS.index(cost), benchmark) for name, records in methods.items()}
            if bound and cost == "rounds":
                series["lower bound"] = [(x, y) for x, y in bound if y > benchmark.target / 10]
            yield line_chart(series, cost, _MEASURES[benchmark.measure], log_x=not bound)
            if cost == "rounds":
                alone = line_chart(series, f"rounds ({case})", _MEASURES[benchmark.measure], not bound, width=560)
                write_atomically(folder / f"rounds-{number}.svg", alone.encode())
        for name, records in methods.items():
            if records[0]["status"] in ("refused", "failed"):
                yield element("p", f"{name}: {records[0]['reason']}")
