"""report.html."""

from collections.abc import Iterator

from starfed_core.results.display import summary
from starfed_core.results.display.charts import Point, interval_chart, line_chart, outage_chart
from starfed_core.results.display.page import element, html_table, page
from starfed_core.results.document import RunResult
from starfed_core.results.model import FittedModel
from starfed_core.runtime.costs import TraceRow

_PLOTTED, _LISTED = 60, 500
_COSTS = ["rounds", "signals", "bytes_up", "bytes_down", "seconds"]


def render_report(result: RunResult, model: FittedModel | None, trace: list[TraceRow]) -> str:
    title = f"Starfed: {model.loss} model of {model.label}" if model and model.label else "Starfed run"
    parts = [element("h1", title), element("p", summary.headline(result), result.status)]
    parts += [element("p", f"Note: {note}") for note in result.notes]
    if model:
        parts += _coefficients(model)
    if result.evaluation:
        header, rows = summary.evaluation_table(result.evaluation)
        parts += [element("h2", "Held-out rows"), html_table(header, rows[:_LISTED])]
    if result.path:
        parts += [element("h2", "Penalty path"), html_table(*summary.path_table(result.path))]
    return page(title, [*parts, *_convergence(result, trace), *_agents(result)])


def _coefficients(model: FittedModel) -> Iterator[str]:
    header, rows = table = summary.coefficient_table(model)
    yield element("h2", "Coefficients" if model.status == "converged" else "Coefficients (not certified)")
    _, plotted = summary.largest((header, [row for row in rows if not row[0].endswith("intercept")]), _PLOTTED)
    has_intervals = len(header) > 2
    intervals = [(row[0], row[1], *(row[-2:] if has_intervals else (row[1], row[1]))) for row in plotted]
    yield interval_chart(intervals, "estimate" + ", with its 95% interval" * has_intervals)
    if len(rows) > _PLOTTED + 1:
        yield element("p", f"Of {len(rows):,} terms the plot shows the largest {_PLOTTED}, the table up to {_LISTED}.")
    yield html_table(*summary.largest(table, _LISTED))
    for line in filter(None, [*summary.coding_lines(model), summary.fit_line(model)]):
        yield element("p", line)


def _convergence(result: RunResult, trace: list[TraceRow]) -> Iterator[str]:
    yield element("h2", f"Convergence of {result.method_in_full}")
    known = [(row, max(row.gap, 1e-20)) for row in trace if row.gap is not None]
    axes: dict[str, list[Point]] = {
        "rounds": [(row.rounds, gap) for row, gap in known],
        "bytes": [(row.bytes_up + row.bytes_down, gap) for row, gap in known],
        "seconds": [(row.seconds, gap) for row, gap in known],
    }
    yield "".join(line_chart({"gap": points}, axis, "estimated relative gap") for axis, points in axes.items())
    rows = [[phase, *(getattr(costs, name) for name in _COSTS)] for phase, costs in result.phases.items()]
    yield html_table(["phase", *(name.replace("_", " ") for name in _COSTS)], rows)


def _agents(result: RunResult) -> Iterator[str]:
    agents = result.agents
    yield element("h2", "Agents")
    names = sorted(agents, key=lambda name: -sum(end - start for start, end in agents[name].outages))
    if len(names) > _PLOTTED:
        yield element("p", f"Of {len(names):,} agents, those that were away longest are shown.")
    outages = {name: agents[name].outages for name in sorted(names[:_PLOTTED])}
    yield outage_chart(outages, result.seconds, "seconds; red: away or not answering (the last 50 spells)")
    columns = ["rows", "rows_dropped", *_COSTS]
    rows = [[name, *(getattr(agents[name], column) for column in columns)] for name in sorted(names[:_LISTED])]
    yield html_table(["agent", *(name.replace("_", " ") for name in columns[:-1]), "seconds awaited"], rows)
