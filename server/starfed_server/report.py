"""report.html."""

import json
from collections.abc import Callable, Iterator

from starfed_core.base.durations import duration, unit_for
from starfed_core.base.errors import clipped
from starfed_core.display import summary
from starfed_core.display.charts import Point, line_chart, outage_chart
from starfed_core.display.description import description_tables
from starfed_core.display.forest import Estimate, forest_plot, size_plot
from starfed_core.display.journal_style import as_printed, three_digits
from starfed_core.display.method_names import algorithm_of
from starfed_core.display.page import element, html_table, page
from starfed_core.display.path import path_html
from starfed_core.results.document import Costs, RunResult
from starfed_core.results.model import FittedModel
from starfed_core.results.outputs import Outputs
from starfed_core.runtime.costs import TraceRow
from starfed_core.runtime.outcome import SUCCESSES

_PLOTTED, _LISTED, _LONGEST_VALUE = 60, 500, 100_000
_TRAFFIC = ["signals", "bytes up", "bytes down"]


def render_report(outputs: Outputs) -> str:
    result, model, heading = outputs.result, outputs.model, (outputs.result.job or {}).get("study", {})
    title = f"Starfed: {model.loss} model of {model.label}" if model and model.label else "Starfed run"
    title = heading.get("title") or ("Starfed study" if outputs.analyses else title)
    parts = [element("h1", title)]
    parts += [element("p", f"{key.title()}: {heading[key]}") for key in ("purpose", "reference") if heading.get(key)]
    parts += [*outcome_html(result), *_findings(outputs, "h2")]
    if outputs.analyses:
        parts.append(html_table(*summary.analyses_table(outputs.analyses)))
    for name, each in outputs.analyses.items():
        parts += [element("h2", name), *outcome_html(each.result), *_findings(each, "h3")]
    return page(title, [*parts, *_job(result), *_convergence(result, outputs.trace), *_agents(result)])


def _findings(outputs: Outputs, heading: str) -> Iterator[str]:
    result, model = outputs.result, outputs.model
    if model:
        yield element(heading, "Coefficients" + " (not certified)" * (model.status not in SUCCESSES))
        yield from _plot(model, summary.coefficient_table(model))
    yield from tables_html(outputs)
    if result.evaluation:
        header, rows = summary.evaluation_table(result.evaluation)
        yield from (element(heading, "Held-out rows"), html_table(header, rows[:_LISTED]))
    if result.path:
        yield from (element(heading, "Penalty path"), *path_html(result))


def tables_html(outputs: Outputs) -> Iterator[str]:
    if outputs.model:
        yield from _model_html(outputs.model)
    if found := outputs.result.comparison:
        yield from (
            element("p", summary.comparison_line(found)),
            html_table(*as_printed(*summary.comparison_table(found))),
        )
    for header, rows, _ in description_tables(outputs.description, three_digits) if outputs.description else ():
        yield html_table(header, rows[:_LISTED])


def outcome_html(result: RunResult) -> Iterator[str]:
    yield from (element("p", f"Warning: {warning}", "warning") for warning in result.warnings)
    yield element("p", summary.headline(result), result.status)
    yield from (element("p", f"Note: {note}") for note in result.remarks)


def _job(result: RunResult) -> Iterator[str]:
    yield element("h2", "The job")
    yield element("p", f"Starfed {result.version} ran it with these keys. All others had their defaults.")
    keys = {f"{table}.{key}": value for table, own in (result.job or {}).items() for key, value in own.items()}
    spelt = {key: each if isinstance(each, str) else json.dumps(each, ensure_ascii=False) for key, each in keys.items()}
    rows = [[key, clipped(text, _LONGEST_VALUE)] for key, text in spelt.items()]
    yield html_table(["key", "value"], rows, "text")


def _model_html(model: FittedModel) -> Iterator[str]:
    table = summary.coefficient_table(model)
    if len(table[1]) > _LISTED:
        yield element("p", f"The table lists the {_LISTED} largest of {len(table[1]):,} estimates; model.json has all.")
    yield html_table(*as_printed(*summary.largest(table, _LISTED)))
    yield from (element("p", line) for line in [*summary.coding_lines(model), *summary.fit_lines(model)])
    yield from (html_table(*as_printed(header, rows[:_LISTED])) for header, rows in summary.further_tables(model))


def _plot(model: FittedModel, table: summary.Grid) -> Iterator[str]:
    header, rows = table
    ends = [header.index(end) for end in ("2.5%", "97.5%") if end in header]
    is_shown = summary.is_effect(model)
    terms = [Estimate(row[0], row[1], *(row[at] for at in ends)) for row in rows if is_shown(row[0])]
    if any(each.has_interval for each in terms):
        yield forest_plot(_foremost(terms, lambda each: each.clarity))
        caption = (
            "Each row has its own scale, since terms have different units: compare an interval with the line at zero, "
            "not with other rows. A hollow point's interval includes zero."
        )
        chosen = f" Of {len(terms):,} terms, the {_PLOTTED} that are most standard errors from zero are shown."
        yield element("p", caption + chosen * (len(terms) > _PLOTTED))
    elif nonzero := [each for each in terms if each.value]:
        yield size_plot(_foremost(nonzero, lambda each: abs(each.value)))
        caption = "This model has no standard errors. A size depends on its term's unit, and is no sign of importance."
        zeros = f" Left out for being exactly zero: {len(terms) - len(nonzero):,} of {len(terms):,} terms."
        chosen = f" The {_PLOTTED} largest of {len(nonzero):,} are shown."
        yield element("p", caption + zeros * (len(nonzero) < len(terms)) + chosen * (len(nonzero) > _PLOTTED))


def _foremost(terms: list[Estimate], merit: Callable[[Estimate], float]) -> list[Estimate]:
    """In the model's own order."""
    return [terms[at] for at in sorted(sorted(range(len(terms)), key=lambda at: -merit(terms[at]))[:_PLOTTED])]


def _convergence(result: RunResult, trace: list[TraceRow]) -> Iterator[str]:
    yield element(
        "h2", "Convergence of the slowest fit" if result.analyses else f"Convergence of {algorithm_of(result)}"
    )
    unit, length = _time_unit(result)
    known = [(row, max(row.gap, 1e-20)) for row in trace if row.gap is not None]
    axes: dict[str, list[Point]] = {
        "rounds": [(row.rounds, gap) for row, gap in known],
        "bytes": [(row.bytes_up + row.bytes_down, gap) for row, gap in known],
        unit: [(row.seconds / length, gap) for row, gap in known],
    }
    yield "".join(line_chart({"gap": points}, axis, "estimated relative gap") for axis, points in axes.items())
    rows = [[phase, *_costs(costs)] for phase, costs in result.phases.items()]
    yield html_table(["phase", "rounds", *_TRAFFIC, _of_clock(result, "time")], rows)


def _costs(costs: Costs) -> list[object]:
    return [costs.rounds, costs.signals, costs.bytes_up, costs.bytes_down, duration(costs.seconds)]


def _time_unit(result: RunResult) -> tuple[str, float]:
    name, seconds = unit_for(result.seconds)
    return _of_clock(result, name), seconds


def _of_clock(result: RunResult, what: str) -> str:
    return "virtual " * (result.clock == "virtual") + what


def _agents(result: RunResult) -> Iterator[str]:
    agents, (unit, length) = result.agents, _time_unit(result)
    yield element("h2", "Agents")
    names = sorted(agents, key=lambda name: -sum(end - start for start, end in agents[name].outages))
    if len(names) > _PLOTTED:
        yield element("p", f"Of {len(names):,} agents, those that were away longest are shown.")
    outages = {name: [(a / length, b / length) for a, b in agents[name].outages] for name in sorted(names[:_PLOTTED])}
    yield outage_chart(outages, result.seconds / length, unit)
    yield element("p", "Red marks the last 50 spells in which an agent was away or not answering.")
    listed = {name: agents[name] for name in sorted(names[:_LISTED])}
    rows = [[name, own.rows, own.rows_dropped, *_costs(own)] for name, own in listed.items()]
    yield html_table(["agent", "rows", "rows dropped", "visits", *_TRAFFIC, _of_clock(result, "time awaited")], rows)
    if result.left_out:
        yield html_table(["left out", "why"], list(result.left_out.items())[:_LISTED], "text")
