"""The levels, and cells of interactions, whose rows all have one outcome. Each sends a coefficient to infinity."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import InputError
from starfed_core.design.harmonise import Site, positions_of, unite_columns
from starfed_core.job.formula import parse_formula
from starfed_core.job.spelling import name_key
from starfed_core.job.tables import Job
from starfed_core.job.variables import Variable
from starfed_core.maths.loss import Loss
from starfed_core.protocol.documents import Cell, Factor, Plan
from starfed_core.protocol.operations.outcomes import (
    Grouping,
    OutcomesByCell,
    groupings_of,
    number_variables,
    outcome_count,
)
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.sites import Sites

_MANY_VALUES = -1


@dataclass(frozen=True)
class OneOutcome:
    cell: Cell
    name: str
    """As a term."""
    finding: str
    """In words."""


def cells_with_one_outcome(asked: Sites, job: Job, loss: Loss, sites: list[Site], plan: Plan) -> Flow[list[OneOutcome]]:
    """The sites hold the plan. A term that parts all rows by outcome is passed over: nothing would be
    left."""
    lowest = lowest_values(sites, plan)
    if not (groupings := groupings_of(plan, lowest)):
        return []
    flags = (yield from asked.summed(OutcomesByCell(lowest), "setup")).flags
    if len(flags) != sum(each.size for each in groupings) * outcome_count(plan):
        raise InputError("the sites' outcomes by level do not match the plan")
    ends, found = np.cumsum([each.size for each in groupings])[:-1], list[OneOutcome]()
    for grouping, seen in zip(groupings, np.split(flags.reshape(-1, outcome_count(plan)) > 0, ends), strict=True):
        is_alike = (seen.sum(axis=1) == 1) & (seen & loss.separating_outcomes(outcome_count(plan))).any(axis=1)
        if not _is_spanned(grouping.term, plan, job, loss) or not (seen.any(axis=1) & ~is_alike).any():
            continue
        for cell, outcomes in itertools.compress(zip(grouping.cells(), seen, strict=True), is_alike):
            if not any(each.cell.items() <= cell.items() for each in found):
                found.append(_in_words(grouping, cell, int(outcomes.argmax()), plan))
    return found


def lowest_values(sites: list[Site], plan: Plan) -> Vector:
    """Values of 0 and 1 are the only ones whose mean, variance and count of nonzero values agree in this way."""
    variables, keep_case = number_variables(plan), plan.design.keep_case
    columns, moments = unite_columns(sites, keep_case)
    position = positions_of(columns, variables, keep_case)

    def lowest(at: int) -> int:
        mean, variance, nonzero = moments.mean[at], moments.variance[at], moments.nonzero[at] / moments.rows
        for low, share in ((0, mean), (1, 1.0)):
            if variance and math.isclose(variance, (mean - low) * (low + 1 - mean)) and math.isclose(nonzero, share):
                return low
        return _MANY_VALUES

    return np.array([lowest(position[name_key(each.name, keep_case)]) for each in variables], dtype=float)


def _is_spanned(term: list[Factor], plan: Plan, job: Job, loss: Loss) -> bool:
    """Whether the model can move each of the term's cells by itself, which needs the lower terms too."""
    terms = {frozenset(each.variable for each in own): own for own in plan.design.terms}
    absorbed = parse_formula(job.data.formula).absorbed if job.data.formula else ()
    has_level = any(len(own) == 1 and own[0].levels and not own[0].first for own in plan.design.terms)

    def is_spanned(variables: frozenset[Variable]) -> bool:
        if not variables:
            return plan.intercept or has_level or loss.ignores_shifts
        if variables not in terms:
            return any(variables <= set(each) for each in absorbed)
        return all(
            is_spanned(variables - {each.variable}) for each in terms[variables] if not each.levels or each.first
        )

    return is_spanned(frozenset(each.variable for each in term))


def _in_words(grouping: Grouping, cell: Cell, outcome: int, plan: Plan) -> OneOutcome:
    name = ":".join(
        f"{each.variable.name}[{cell[each.column]}]" if each.levels else f"{each.column} = {cell[each.column]}"
        for each in grouping.term
    )
    subject = f"site {cell['site()']!r}" if list(cell) == ["site()"] else name
    if len(plan.classes) > 2:
        return OneOutcome(cell, name, f"{subject} has only the class {plan.classes[outcome]!r}")
    return OneOutcome(cell, name, f"{subject} has {'only' if outcome else 'no'} events")
