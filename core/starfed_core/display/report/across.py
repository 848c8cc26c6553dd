"""What a study's analyses show together: its models side by side, and the balance before and after weighting."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from starfed_core.display import summary
from starfed_core.display.figures import balance_plot
from starfed_core.display.journal_style import ratio, three_digits
from starfed_core.display.report.blocks import Block, FigureBlock, TableBlock
from starfed_core.results.model import FittedModel
from starfed_core.results.outputs import Outputs
from starfed_core.runtime.outcome import SUCCESSES

_ABREAST, _MOST_TERMS = 4, 60
"""Models in one table, so that it fits a printed page; and the terms of a model that has a place there."""
_BALANCED = 0.1

type _Effects = dict[str, list[float]]
"""By term: the estimate, and then the ends of its interval if it has one."""


def models_side_by_side(analyses: Mapping[str, Outputs]) -> Iterator[Block]:
    """Only those of one outcome and one measure share a table."""
    groups: dict[tuple[str, str], list[tuple[str, Outputs, _Effects]]] = {}
    for name, each in analyses.items():
        if (model := each.model) and model.status in SUCCESSES and model.kind == "regression":
            measure, effects = _effects(model)
            if 0 < len(effects) <= _MOST_TERMS:
                groups.setdefault((measure, _outcome(model)), []).append((name, each, effects))
    tables = [(key, part) for key, fits in groups.items() for part in itertools.batched(fits, _ABREAST, strict=False)]
    for number, ((measure, outcome), fits) in enumerate(tables, 1):
        terms = list(dict.fromkeys(term for _, _, effects in fits for term in effects))
        printed: list[list[Any]] = [[term, *(_cell(measure, own.get(term)) for _, _, own in fits)] for term in terms]
        printed += _fit_statistics([each for _, each, _ in fits])
        header = ["term", *(name + end for name, _, _ in fits for end in ("", " 2.5%", " 97.5%"))]
        exact = [[term, *(x for _, _, own in fits for x in [*own.get(term, ()), *[None] * 3][:3])] for term in terms]
        notes = dict.fromkeys(line for _, each, _ in fits if each.model for line in _coding(each.model))
        has_intervals = any(len(figures) > 1 for _, _, own in fits for figures in own.values())
        title = f"{measure[0].upper()}{measure[1:]}s for {outcome}" + ", with 95% intervals" * has_intervals
        name = "models" if number == 1 else f"models-{number}"
        table = (["term", *(name for name, _, _ in fits)], printed)
        yield TableBlock(name, title, table, (header, exact), [*notes, *_references(fits), *_caveats(fits)])


def _outcome(model: FittedModel) -> str:
    """With what tells two fits of one label apart, where their estimates mean different things."""
    formula = str((model.job or {}).get("data", {}).get("formula", ""))
    label = formula.partition("~")[0].strip() or model.label or "the label"
    return label + f" {model.positive}" * bool(model.positive) + f" ({model.link} link)" * bool(model.link)


def _effects(model: FittedModel) -> tuple[str, _Effects]:
    if ratios := summary.ratio_table(model):
        return ratios[0][1], {term: figures for term, *figures in ratios[1]}
    (header, rows), is_shown = summary.coefficient_table(model), summary.is_effect(model)
    places = [1, *(header.index(end) for end in ("2.5%", "97.5%") if end in header)]
    return "coefficient", {row[0]: [row[at] for at in places] for row in rows if is_shown(row[0])}


def _cell(measure: str, figures: list[float] | None) -> str:
    if not figures:
        return ""
    value, *ends = map(ratio if "ratio" in measure else three_digits, figures)
    return f"{value} ({' to '.join(ends)})" if ends and all(map(math.isfinite, figures)) else value


def _fit_statistics(fits: list[Outputs]) -> Iterator[list[Any]]:
    models = [each.model for each in fits if each.model]
    aic = [each.inference and each.inference.aic for each in models]
    rows: list[list[Any]] = [
        ["Rows", *(each.result.rows for each in fits)],
        ["Events", *(each.survival and each.survival.events for each in models)],
        ["AIC", *(None if each is None else f"{each:,.1f}" for each in aic)],
    ]
    return (row for row in rows if any(each is not None for each in row[1:]))


def _coding(model: FittedModel) -> Iterator[str]:
    return (line for line in summary.coding_lines(model) if not line.startswith("Reference levels"))


def _references(fits: tuple[tuple[str, Outputs, _Effects], ...]) -> Iterator[str]:
    levels: dict[str, list[str]] = {}
    for name, each, _ in fits:
        for factor, level in summary.reference_levels(each.model).items() if each.model else ():
            levels.setdefault(factor, []).append(f"{level!r} in {name}")
    spelt = {factor: {each.rpartition(" in ")[0] for each in own} for factor, own in levels.items()}
    if named := [f"{key} = {min(own) if len(own) == 1 else ' and '.join(levels[key])}" for key, own in spelt.items()]:
        yield f"Reference levels: {', '.join(named)}."


def _caveats(fits: tuple[tuple[str, Outputs, _Effects], ...]) -> Iterator[str]:
    """What the columns' terms do not show."""
    for name, each, _ in fits:
        data, inference = (each.result.job or {}).get("data", {}), each.model and each.model.inference
        remarks = [f"takes the rows where {data['where']}"] if data.get("where") else []
        remarks += [f"is weighted by {data['weights']}"] if data.get("weights") else []
        remarks += ["has robust errors"] if inference and inference.rests_on_robust_errors else []
        remarks += ["is penalised or has no standard errors"] if each.model and not each.model.standard_errors else []
        if remarks:
            yield f"The model {name!r} {', and '.join(remarks)}."
    if len({each.result.rows for _, each, _ in fits}) > 1:
        yield "The models rest on different rows, so their AIC cannot be compared."


class _Differences(NamedTuple):
    """Those of one table."""

    name: str
    by: str
    is_weighted: bool
    rows: int
    sizes: dict[str, float]


def _differences(study: Outputs) -> Iterator[_Differences]:
    keys = (study.result.job or {}).get("analyses", {})
    for name, each in study.analyses.items():
        result = each.result
        rows = [row for row in result.findings.estimates if row.statistic == "smd"] if result.findings else []
        if sizes := {row.term: abs(row.estimate) for row in rows if row.estimate is not None}:
            is_weighted = bool((result.job or {}).get("data", {}).get("weights"))
            yield _Differences(name, keys.get(name, {}).get("by", ""), is_weighted, result.rows or 0, sizes)


def balance(study: Outputs) -> Iterator[Block]:
    tables, number = list(_differences(study)), 0
    for after in (each for each in tables if each.is_weighted):
        if before := _unweighted(after, tables):
            number += 1
            yield from _before_and_after("balance" + f"-{number}" * (number > 1), before, after)


def _unweighted(after: _Differences, tables: list[_Differences]) -> _Differences | None:
    """Of those with its arms and some of its terms, the one that is nearest to it in rows."""
    plain = [
        each for each in tables if each.by == after.by and not each.is_weighted and each.sizes.keys() & after.sizes
    ]
    return min(plain, key=lambda each: abs(each.rows - after.rows), default=None)


def _before_and_after(name: str, before: _Differences, after: _Differences) -> Iterator[Block]:
    pairs = {term: (before.sizes[term], size) for term, size in after.sizes.items() if term in before.sizes}
    title = f"Standardised differences between the levels of {after.by}"
    header = ["term", f"before ({before.name})", f"after ({after.name})"]
    printed = [[term, *(f"{size:.3f}" for size in pair)] for term, pair in pairs.items()]
    exact = [[term, *pair] for term, pair in pairs.items()]
    notes = [f"The first has {before.rows:,} rows, and the second {after.rows:,}."] * (before.rows != after.rows)
    yield TableBlock(name, title, (header, printed), (header, exact), notes)
    caption = f"The line is at {_BALANCED}, below which arms are usually taken to be balanced."
    yield FigureBlock(name, title, balance_plot(pairs, _BALANCED), [caption])
