"""How R's model.matrix turns a formula's terms into columns."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from functools import partial

import numpy as np

from starfed_core.base.arrays import Indices
from starfed_core.base.errors import InputError, listing
from starfed_core.design.value_labels import LabelsByCode, codes_by_label, in_code_order
from starfed_core.job.data_table import Selection
from starfed_core.job.formula import Formula, parse_formula, with_dot
from starfed_core.job.spelling import level_key, spell_level
from starfed_core.job.variables import Variable
from starfed_core.protocol.documents import Design, Factor


def code_terms(
    formula: Formula, levels: Mapping[Variable, Collection[str] | None], intercept: bool
) -> list[list[Factor]]:
    """A factor drops its reference level if the rest of its term lies within an earlier term. Without an intercept
    the first factor of all keeps it."""
    terms, needs_level = [], not intercept
    holding: dict[Variable, set[int]] = defaultdict(set)
    place = {variable: at for at, variable in enumerate(formula.mentioned)}
    for number, product in enumerate(formula.absorbed, 1):
        for variable in product:
            holding[variable].add(-number)
    for number, product in enumerate(formula.terms):
        factors = {}
        for variable in sorted(product, key=lambda each: place.get(each, 0)):
            if (own := levels[variable]) is None:
                made = formula.derived.get(variable.column)
                basis = made.expression.text if made and made.index else None
                factors[variable] = Factor(
                    column=variable.column, transform=variable.transform, power=variable.power, basis=basis
                )
                continue
            rest = [holding[other] for other in product if other != variable]
            drops, needs_level = not needs_level and (not rest or bool(set.intersection(*rest))), False
            factors[variable] = Factor(
                column=variable.column, transform=variable.transform, levels=list(own), first=1 if drops else 0
            )
        terms.append([factors[variable] for variable in product])
        for variable in product:
            holding[variable].add(number)
    return terms


def order_in_r(design: Design, formula: str | None, intercept: bool) -> Indices:
    """The columns, with the intercept's, in the order that decides which of them R drops. Within a term R varies
    the factor that the formula mentions first fastest, and a design varies its last factor fastest."""
    if not formula:
        return np.arange(intercept + design.width)
    dot = tuple(dict.fromkeys(each.column for term in design.terms for each in term if each.variable.is_plain))
    place = {variable: at for at, variable in enumerate(with_dot(formula, dot).mentioned)}
    order, start = [np.arange(int(intercept))], int(intercept)
    for term, width in zip(design.terms, design.term_widths, strict=True):
        slowest_first = sorted(range(len(term)), key=lambda at: -place.get(term[at].variable, 0))
        order.append(start + np.arange(width).reshape([each.width for each in term]).transpose(slowest_first).ravel())
        start += width
    return np.concatenate(order)


def in_job_order(
    column: str,
    levels: Mapping[str, int] | None,
    selection: Selection,
    labels: LabelsByCode | None = None,
    by_code: bool = False,
) -> dict[str, int] | None:
    """By `data.levels`, with `data.reference` first. As in R, a declared level that no row has is left out.
    Either key may give a level's code in place of its value label."""
    if levels is None:
        return None
    key, codes = partial(level_key, keep_case=selection.letter_case == "keep"), codes_by_label(labels or {})
    found = list(levels)
    if codes and (by_code or selection.level_order == "codes"):
        found = in_code_order(found, labels or {})

    def meant(word: str) -> str:
        return key(word if level_key(word) in codes else (labels or {}).get(spell_level(word), word))

    formula = parse_formula(selection.formula) if selection.formula else Formula("", ())
    order = formula.orders.get(column) or selection.declared(selection.levels, column) or ()
    place = {meant(level): at for at, level in enumerate(order)}
    found.sort(key=lambda level: place.get(key(level), len(order)))
    if (reference := selection.declared({**selection.reference, **formula.references}, column)) is not None:
        first = [level for level in found if key(level) == meant(reference)]
        if not first and column in formula.numbered_references:  # as in R
            first = [level for at, level in enumerate(found, 1) if str(at) == reference]
        if not first:
            raise InputError(f"the reference of {column!r} is {reference!r}, but its levels are {listing(levels, 12)}")
        found.sort(key=lambda level: level != first[0])
    return {level: levels[level] for level in found}
