"""Naming the terms whose coefficients grow without end. The analyst cannot look at the rows."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from starfed_core.base.arrays import Mask, Matrix, Vector
from starfed_core.base.errors import listing
from starfed_core.base.needs import Need
from starfed_core.design.planning import PooledSummary
from starfed_core.protocol.coordinates import by_column, to_data_scale
from starfed_core.protocol.documents import Plan
from starfed_core.runtime.outcome import Ending
from starfed_core.solvers.certificate.separation import PARTLY_SEPARATED, SEPARATED
from starfed_core.solvers.problems.finite_sum import Problem

_OF_ITERATE, _OF_PROBE, _OF_NULL_DIRECTION = 0.3, 1e-2, 1e-4
"""Least shares of the largest part, for a term to be named. The rougher a direction is, the larger they must be."""


def with_names(ending: Ending, names: Sequence[str]) -> Ending:
    if not names:
        return ending
    how = "The separation rests mostly on" if ending is SEPARATED else "The separation is along"
    return replace(ending, reason=f"{ending.reason}. {how} {listing(names, 12)}")


def name_separation(ending: Ending, problem: Problem, first: PooledSummary, x: Vector, by_levels: str | None) -> Ending:
    """`first` is the summary from before any change of basis. `by_levels` is what the sites have shown, if anything."""
    if not any(ending is each for each in (SEPARATED, PARTLY_SEPARATED)):
        return ending
    named = replace(ending, reason=by_levels) if by_levels else _with_terms(ending, problem, first, x)
    if problem.loss and Need.FIRTH in problem.loss.offers and problem.pooled.allows_matrices:
        return replace(named, reason=f"{named.reason}. Firth's correction (model.firth = true) gives finite estimates")
    return named


def _with_terms(ending: Ending, problem: Problem, first: PooledSummary, x: Vector) -> Ending:
    if (direction := x if ending is SEPARATED else problem.gathered.measurements.vanished) is None:
        return ending
    return with_names(ending, terms_along(direction, problem, first, is_iterate=ending is SEPARATED))


def terms_along(direction: Vector, problem: Problem, first: PooledSummary, is_iterate: bool = False) -> list[str]:
    """Those that take part in a direction of the problem's coordinates."""
    plan, lead = first.plan, int(first.plan.intercept)
    weights = by_column(plan, to_data_scale(problem.pooled.plan, direction))
    spreads = np.sqrt(by_column(plan, first.second_moments)[lead:, 0]) * np.array(plan.scale or 1.0)
    slopes = weights[lead:]
    greatest = np.abs(slopes).max(axis=1)
    sizes = greatest * spreads
    share = _OF_ITERATE if is_iterate else _OF_NULL_DIRECTION if first.matrices else _OF_PROBE
    involved = sizes > share * sizes.max(initial=0)
    levels = None if is_iterate else _levels_of_one_factor(plan, weights, involved, share)
    return levels or list(itertools.compress(plan.design.names(), involved))


def _levels_of_one_factor(plan: Plan, weights: Matrix, involved: Mask, share: float) -> list[str] | None:
    """A separated reference level shows as the intercept against all the other levels."""
    term_of = np.repeat(np.arange(len(plan.design.terms)), plan.design.term_widths)
    if not plan.intercept or plan.design.indices or len(terms := np.unique(term_of[involved])) != 1:
        return None
    factor, *others = plan.design.terms[terms[0]]
    if others or not (factor.levels and factor.first):
        return None
    by_level = np.abs(np.vstack([weights[0], weights[0] + weights[1:][term_of == terms[0]]])).max(axis=1)
    return list(itertools.compress(factor.model_copy(update={"first": 0}).names(), by_level > share * by_level.max()))
