"""A table's figures as rows of estimates.csv, and as a journal would print them."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from starfed_core.analyses.table.figures import ColumnFigures, Figure, Figures
from starfed_core.display.journal_style import three_digits
from starfed_core.job.table_columns import Step
from starfed_core.results.findings import Estimate, Findings, Table

ALL = "all"
_ROUGH, _NONE, _TO = "≈", "\N{EM DASH}", "\N{EN DASH}"
_ON_RANGES = "A range stands where a site's rules withhold a small count, or a count that it would follow from."
_ON_ROUGH = f"{_ROUGH} marks a figure that is not exact, since a site's rules withhold a few rows or their number."
_LONGEST = 1e13
Style = Callable[[float], str]


def findings_of(figures: Figures, steps: Sequence[Step], by: str | None, weights: str | None) -> Findings:
    groups = [ALL, *figures.arms * (by is not None)]
    stages = ["Rows read", *(_reason(each, weights) for each in steps), "Rows used"]
    estimates = [
        _estimate("excluded" if 0 < at <= len(steps) else "rows", term, ALL, figure)
        for at, (term, figure) in enumerate(zip(["read", *stages[1:-1], "used"], figures.flow, strict=True))
    ]
    estimates += _by_group("n", "", groups, figures.sizes)
    estimates += _by_group("ess", "", groups, figures.effective_sizes) if weights else []
    estimates += [each for column in figures.columns for each in _estimates_of(column, groups)]
    return Findings(estimates=estimates, tables=[_flow(figures, stages), _table(figures, len(groups), by, weights)])


def _reason(step: Step, weights: str | None) -> str:
    if step.kind == "condition":
        return f"Not {step.subject}"
    if step.kind == "weightless":
        return "Weight of zero"
    return "Missing weight" if step.subject == weights else f"Missing {step.subject}"


def _estimate(statistic: str, term: str, group: str, figure: Figure) -> Estimate:
    return Estimate(statistic, term, group, figure.value, None, figure.low, figure.high)


def _by_group(statistic: str, term: str, groups: list[str], figures: list[Figure]) -> list[Estimate]:
    return [_estimate(statistic, term, group, each) for group, each in zip(groups, figures, strict=False)]


def _estimates_of(column: ColumnFigures, groups: list[str]) -> Iterator[Estimate]:
    for statistic, figures in ({"n": column.present, "missing": column.missing} | column.numbers).items():
        yield from _by_group(statistic, column.name, groups, figures)
    for level, (counts, percentages) in column.levels.items():
        yield from _by_group("count", f"{column.name}[{level}]", groups, counts)
        yield from _by_group("percent", f"{column.name}[{level}]", groups, percentages)
    if len(groups) > 2:
        yield _estimate("smd", column.name, ALL, column.difference)
    for (one, other), figure in column.differences.items() if len(groups) > 3 else ():
        yield _estimate("smd_pair", column.name, f"{groups[1 + one]} vs {groups[1 + other]}", figure)


def _whole(value: float) -> str:
    return f"{value:,.0f}"


def _tenths(value: float) -> str:
    return f"{value:,.1f}"


def _measure(value: float, spread: float | None, may_be_whole: bool = False) -> str:
    """With more than three digits where the column's values agree in their first, as calendar years do."""
    if may_be_whole and value.is_integer() and abs(value) < _LONGEST:
        return _whole(value)
    if not spread or not 10 * spread < abs(value) < _LONGEST:
        return three_digits(value)
    return f"{value:,.{min(max(1 - math.floor(math.log10(spread)), 0), 12)}f}"


def _shown(figure: Figure, style: Style) -> str:
    if figure.low is not None and figure.high is not None and style(figure.low) != style(figure.high):
        return style(figure.low) + (" to " if figure.low < 0 else _TO) + style(figure.high)
    return _NONE if figure.value is None else style(figure.value)


def _marked(text: str, *figures: Figure) -> str:
    return _NONE if figures[0].value is None else _ROUGH * any(each.is_rough for each in figures) + text


def _flow(figures: Figures, stages: list[str]) -> Table:
    names = [stages[0], *(f"  {each}" for each in stages[1:-1]), stages[-1]]
    notes = ["Each indented line gives the rows that it leaves out, of those that the lines above have left."]
    return Table(
        name="flow",
        title="The flow of rows",
        header=["", "Rows"],
        rows=[[name, _shown(each, _whole)] for name, each in zip(names, figures.flow, strict=True)],
        notes=notes * (len(stages) > 2) + [_ON_RANGES] * any(each.low is not None for each in figures.flow),
    )


def _table(figures: Figures, groups: int, by: str | None, weights: str | None) -> Table:
    count, has_differences = _tenths if weights else _whole, groups > 2
    lines = [("n", [_shown(each, count) for each in figures.sizes], "")]
    if weights:
        lines.append(("Effective sample size", [_marked(_shown(e, _tenths), e) for e in figures.effective_sizes], ""))
    lines += [line for column in figures.columns for line in _lines_of(column, count)]
    rows = [[name, *cells[:groups], *[difference] * has_differences] for name, cells, difference in lines]
    text = "".join(cell for row in rows for cell in row[1:])
    notes = ["Percentages are of the rows that have a value."] * any(each.levels for each in figures.columns)
    if has_differences:
        notes.append(
            "SMD is the standardised mean difference" + ", averaged over all pairs of arms" * (groups > 3) + "."
        )
    notes += [f"All figures are weighted by {weights}."] * bool(weights)
    notes += [_ON_RANGES] * (_TO in text) + [_ON_ROUGH] * (_ROUGH in text)
    return Table(
        name="table-1",
        title=("Weighted characteristics" if weights else "Characteristics") + f" by {by}" * bool(by),
        header=["", "Overall", *figures.arms[: groups - 1], *["SMD"] * has_differences],
        rows=rows,
        notes=notes,
    )


def _lines_of(column: ColumnFigures, count: Style) -> Iterator[tuple[str, list[str], str]]:
    difference = _marked(_shown(column.difference, "{:.3f}".format), column.difference)
    if own := column.numbers:
        of_mean = partial(_measure, spread=own["sd"][0].value)
        of_quartile, pairs = partial(of_mean, may_be_whole=True), zip(own["mean"], own["sd"], strict=True)
        cells = [_marked(f"{_shown(mean, of_mean)} ({_shown(sd, three_digits)})", mean) for mean, sd in pairs]
        yield f"{column.name}, mean (SD)", cells, difference
        triples = zip(own["median"], own["q1"], own["q3"], strict=True)
        cells = [_marked("{} [{}, {}]".format(*(_shown(Figure(e.value), of_quartile) for e in t)), *t) for t in triples]
        yield "  median [Q1, Q3]", cells, ""
    else:
        yield f"{column.name}, n (%)", [""] * len(column.missing), difference
    for level, (counts, percentages) in column.levels.items():
        pairs = zip(counts, percentages, strict=True)
        yield f"  {level}", [f"{_shown(rows, count)} ({_shown(percent, _tenths)})" for rows, percent in pairs], ""
    if any(each.value or each.high for each in column.missing):
        yield "  missing", [_shown(each, count) for each in column.missing], ""
