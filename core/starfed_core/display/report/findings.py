"""What one analysis found, as the blocks of a report."""

import re
from collections.abc import Callable, Iterator

from starfed_core.display import summary
from starfed_core.display.description import description_tables
from starfed_core.display.figures import drawn
from starfed_core.display.forest import Estimate, forest_plot, size_plot
from starfed_core.display.journal_style import as_printed, three_digits
from starfed_core.display.page import element
from starfed_core.display.path import choice_lines, path_curve, path_table
from starfed_core.display.report.blocks import LISTED, Block, FigureBlock, TableBlock
from starfed_core.results.document import RunResult
from starfed_core.results.model import FittedModel
from starfed_core.results.outputs import Outputs
from starfed_core.runtime.outcome import SUCCESSES

_PLOTTED = 60


def warnings_of(result: RunResult) -> Iterator[str]:
    return (element("p", f"Warning: {warning}", "warning") for warning in result.warnings)


def outcome_of(result: RunResult) -> Iterator[str]:
    yield from warnings_of(result)
    yield element("p", summary.headline(result), f"status {result.status}")
    yield from (element("p", f"Note: {note}", "note") for note in result.remarks)


def findings_of(outputs: Outputs) -> Iterator[Block]:
    result = outputs.result
    if outputs.model:
        yield from _model(outputs.model)
    if found := result.comparison:
        table = summary.comparison_table(found)
        yield TableBlock("comparison", summary.comparison_line(found), as_printed(*table), table)
    if described := outputs.description:
        both = zip(description_tables(described, three_digits), description_tables(described), strict=True)
        for (header, printed, _), (_, exact, _) in both:
            title = "Remarks" if "remark" in header else "Levels" if "level" in header else header[0].title() + "s"
            yield TableBlock(title.lower(), title, (header, printed), (header, exact))
    if findings := result.findings:
        yield from (
            TableBlock(each.name, each.title, (each.header, each.rows), notes=each.notes) for each in findings.tables
        )
        yield from (FigureBlock(each.name, each.title, drawn(each), each.notes) for each in findings.figures)
    if result.evaluation:
        yield TableBlock("held-out", "Held-out rows", summary.evaluation_table(result.evaluation))
    if result.path:
        if curve := path_curve(result):
            caption = "Each bar reaches one standard error to either side of the folds' mean."
            yield FigureBlock("path", "Cross-validation along the path", curve, [caption])
        yield TableBlock("path", "Penalty path", path_table(result), notes=list(choice_lines(result)))


def _model(model: FittedModel) -> Iterator[Block]:
    table, doubt = summary.coefficient_table(model), " (not certified)" * (model.status not in SUCCESSES)
    yield from _plot(model, table, doubt)
    cut = f"The table lists the {LISTED} largest of {len(table[1]):,} estimates; model.json has all."
    notes = [*[cut] * (len(table[1]) > LISTED), *summary.coding_lines(model), *summary.fit_lines(model)]
    yield TableBlock("coefficients", "Coefficients" + doubt, as_printed(*summary.largest(table, LISTED)), table, notes)
    for header, rows in summary.further_tables(model):
        title = f"{header[1]}s" if header[0] == "term" else header[0].replace("test of", "tests")
        name = re.sub(r"[^a-z]+", "-", title.partition(",")[0].lower())
        yield TableBlock(name, title[0].upper() + title[1:] + doubt, as_printed(header, rows), (header, rows))


def _plot(model: FittedModel, table: summary.Grid, doubt: str) -> Iterator[FigureBlock]:
    header, rows = table
    ends = [header.index(end) for end in ("2.5%", "97.5%") if end in header]
    is_shown = summary.is_effect(model)
    terms = [Estimate(row[0], row[1], *(row[at] for at in ends)) for row in rows if is_shown(row[0])]
    if any(each.has_interval for each in terms):
        caption = (
            "Each row has its own scale, since terms have different units: compare an interval with the line at zero, "
            "not with other rows. A hollow point's interval includes zero."
        )
        chosen = f" Of {len(terms):,} terms, the {_PLOTTED} that are most standard errors from zero are shown."
        plot, title = forest_plot(_foremost(terms, lambda each: each.clarity)), "Coefficients with 95% intervals"
        yield FigureBlock("coefficients", title + doubt, plot, [caption + chosen * (len(terms) > _PLOTTED)])
    elif nonzero := [each for each in terms if each.value]:
        caption = "This model has no standard errors. A size depends on its term's unit, and is no sign of importance."
        zeros = f" Left out for being exactly zero: {len(terms) - len(nonzero):,} of {len(terms):,} terms."
        chosen = f" The {_PLOTTED} largest of {len(nonzero):,} are shown."
        caption += zeros * (len(nonzero) < len(terms)) + chosen * (len(nonzero) > _PLOTTED)
        plot = size_plot(_foremost(nonzero, lambda each: abs(each.value)))
        yield FigureBlock("coefficients", "Sizes of the coefficients" + doubt, plot, [caption])


def _foremost(terms: list[Estimate], merit: Callable[[Estimate], float]) -> list[Estimate]:
    """In the model's own order."""
    return [terms[at] for at in sorted(sorted(range(len(terms)), key=lambda at: -merit(terms[at]))[:_PLOTTED])]
