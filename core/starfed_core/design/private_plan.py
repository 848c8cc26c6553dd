"""The plan of a private fit. It comes from the job alone, since anything learnt from the rows would cost privacy."""

import math

import numpy as np

from starfed_core.base import limits
from starfed_core.base.errors import InputError
from starfed_core.design.coding import code_terms, in_job_order
from starfed_core.job.data_table import Selection
from starfed_core.job.formula import Formula, with_dot
from starfed_core.job.spelling import name_key, spell_level
from starfed_core.job.tables import ModelSettings
from starfed_core.job.variables import AS_FACTOR, Variable
from starfed_core.maths.families import family_of
from starfed_core.protocol.documents import Design, Plan

_WHY = "a private fit may learn nothing from the rows for free"


def declared_formula(selection: Selection) -> Formula:
    """Without features or a formula, every column that has bounds or levels is a feature."""
    if not (label := selection.label_name):
        raise InputError("a private fit needs data.label or a formula")
    others = {name_key(name) for name in (label, *selection.exclude)}
    declared = [name for name in {**selection.bounds, **selection.levels} if name_key(name) not in others]
    if selection.formula:
        return with_dot(selection.formula, declared)
    names = declared if selection.features is None else selection.features
    return Formula(label, tuple((Variable(name),) for name in names))


def declared_levels(column: str, selection: Selection) -> dict[str, int] | None:
    levels = selection.declared(selection.levels, column)
    return None if levels is None else in_job_order(column, dict.fromkeys(map(spell_level, levels), 1), selection)


def label_range(selection: Selection, model: ModelSettings, has_intercept: bool) -> tuple[float, float]:
    """What is taken off the label, and the unit that residuals are measured in."""
    if family_of(model).has_classes:
        return 0.0, 1.0
    low, high = _range_of(Variable(selection.label_name or ""), selection)
    center = (low + high) / 2 if has_intercept else 0.0
    return center, max(high - center, center - low)


def longest_row(plan: Plan) -> float:
    """A row has its leading 1, and one entry for each term."""
    return math.sqrt(1 + len(plan.design.terms))


def private_plan(selection: Selection, model: ModelSettings) -> Plan:
    formula = declared_formula(selection)
    intercept = model.intercept and formula.intercept
    levels = {each: _levels_of(each, formula, selection) for each in formula.variables}
    design = Design(
        terms=code_terms(formula, levels, intercept or not selection.formula), keep_case=selection.letter_case == "keep"
    )
    if not 0 < intercept + design.width <= limits.NARROW:
        raise InputError(f"a private fit takes 1 to {limits.NARROW:,} coefficients, not {intercept + design.width:,}")
    center, scale = [], []
    for term, width in zip(design.terms, design.term_widths, strict=True):
        ends = np.ones(1)
        for factor in term:
            ends = np.outer(ends, [1.0] if factor.levels else _range_of(factor.variable, selection)).ravel()
            ends = np.array([ends.min(), ends.max()])
        middle = float(ends.mean()) if intercept and not any(factor.levels for factor in term) else 0.0
        center += [middle] * width
        scale += [float(np.abs(ends - middle).max()) or 1.0] * width
    return Plan(
        design=design,
        intercept=intercept,
        center=center if intercept else None,
        scale=scale,
        classes=_classes(selection, model),
        label_center=label_range(selection, model, intercept)[0],
    )


def _levels_of(variable: Variable, formula: Formula, selection: Selection) -> dict[str, int] | None:
    is_factor = variable.transform == AS_FACTOR or variable.column in (*formula.categorical, *selection.categorical)
    levels = declared_levels(variable.column, selection) if is_factor or variable.is_plain else None
    if is_factor and levels is None:
        raise InputError(f"column {variable.column!r} has no data.levels; {_WHY}, so list them")
    return levels


def _range_of(variable: Variable, selection: Selection) -> tuple[float, float]:
    if (bounds := selection.declared(selection.bounds, variable.column)) is None:
        raise InputError(f"column {variable.column!r} has no data.bounds or data.levels; {_WHY}, so give one of them")
    low, high = bounds
    values = variable.apply(np.append(np.linspace(low, high, 101), min(max(0.0, low), high)))
    if not (np.isfinite(values).all() and np.abs(values).max() < 1e100):
        raise InputError(f"{variable.name} is not finite over all of the bounds of {variable.column!r}; narrow them")
    return float(values.min()), float(values.max())


def _classes(selection: Selection, model: ModelSettings) -> list[str]:
    if not family_of(model).has_classes:
        return []
    classes = ["0", "1"] if selection.positive else list(declared_levels(selection.label_name or "", selection) or ())
    if len(classes) != 2:
        raise InputError(
            f"the label {selection.label_name!r} needs its two classes in data.levels, or data.positive; {_WHY}"
        )
    return classes
