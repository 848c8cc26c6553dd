"""The end of a report: the job, how the run converged, and what each site did."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from starfed_core.base.durations import duration, unit_for
from starfed_core.base.errors import clipped
from starfed_core.display.charts import Point, line_chart, outage_chart
from starfed_core.display.method_names import algorithm_of
from starfed_core.display.page import element
from starfed_core.display.report.blocks import Block, FigureBlock, TableBlock
from starfed_core.results.document import Costs, RunResult
from starfed_core.runtime.costs import TraceRow

_PLOTTED, _LONGEST_VALUE = 60, 100_000
_TRAFFIC = ["signals", "bytes up", "bytes down"]


def job_of(result: RunResult) -> Iterator[Block]:
    tables = dict(result.job or {})
    keys = _dotted({name: own for name, own in tables.items() if name != "analyses"})
    for name, own in tables.get("analyses", {}).items():
        keys |= {f"analyses.{name}.{key}": value for key, value in _dotted(own).items()}
    spelt = {key: each if isinstance(each, str) else json.dumps(each, ensure_ascii=False) for key, each in keys.items()}
    rows = [[key, clipped(text, _LONGEST_VALUE)] for key, text in spelt.items()]
    title = f"Starfed {result.version} ran it with these keys. All others had their defaults."
    yield TableBlock("job-keys", title, (["key", "value"], rows), style="text")


def _dotted(tables: Mapping[str, Any]) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    for name, own in tables.items():
        keys |= {f"{name}.{key}": value for key, value in own.items()} if isinstance(own, dict) else {name: own}
    return keys


def convergence_heading(result: RunResult) -> str:
    return "Convergence of the slowest fit" if result.analyses else f"Convergence of {algorithm_of(result)}"


def convergence_of(result: RunResult, trace: Sequence[TraceRow]) -> Iterator[Block]:
    unit, length = _time_unit(result)
    known = [(row, max(row.gap, 1e-20)) for row in trace if row.gap is not None]
    axes: dict[str, tuple[str, list[Point]]] = {
        "rounds": ("rounds", [(row.rounds, gap) for row, gap in known]),
        "bytes": ("bytes", [(row.bytes_up + row.bytes_down, gap) for row, gap in known]),
        "time": (unit, [(row.seconds / length, gap) for row, gap in known]),
    }
    for name, (axis, points) in axes.items():
        chart = line_chart({"gap": points}, axis, "estimated relative gap")
        yield FigureBlock(f"gap-by-{name}", f"The gap by {name}", chart)
    rows = [[phase, *_costs(costs)] for phase, costs in result.phases.items()]
    yield TableBlock("phases", "Costs by phase", (["phase", "rounds", *_TRAFFIC, _of_clock(result, "time")], rows))


def _costs(costs: Costs) -> list[object]:
    return [costs.rounds, costs.signals, costs.bytes_up, costs.bytes_down, duration(costs.seconds)]


def _time_unit(result: RunResult) -> tuple[str, float]:
    name, seconds = unit_for(result.seconds)
    return _of_clock(result, name), seconds


def _of_clock(result: RunResult, what: str) -> str:
    return "virtual " * (result.clock == "virtual") + what


def agents_of(result: RunResult) -> Iterator[Block]:
    agents, (unit, length) = result.agents, _time_unit(result)
    names = sorted(agents, key=lambda name: -sum(end - start for start, end in agents[name].outages))
    if len(names) > _PLOTTED:
        yield element("p", f"Of {len(names):,} agents, those that were away longest are shown.")
    outages = {name: [(a / length, b / length) for a, b in agents[name].outages] for name in sorted(names[:_PLOTTED])}
    caption = "Red marks the last 50 spells in which an agent was away or not answering."
    yield FigureBlock("outages", "Outages", outage_chart(outages, result.seconds / length, unit), [caption])
    order = names if len(names) > _PLOTTED else sorted(names)
    rows = [[name, agents[name].rows, agents[name].rows_dropped, *_costs(agents[name])] for name in order]
    header = ["agent", "rows", "rows dropped", "visits", *_TRAFFIC, _of_clock(result, "time awaited")]
    if result.analyses:  # each analysis has rows of its own
        header, rows = header[:1] + header[3:], [row[:1] + row[3:] for row in rows]
    yield TableBlock("agents", "Costs by agent", (header, rows))
    if result.left_out:
        table = (["left out", "why"], [list(each) for each in result.left_out.items()])
        yield TableBlock("left-out", "Sites that the job went on without", table, style="text")
