"""The evidence for a certificate that takes no last pass: each site's latest reply."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from starfed_core.base.arrays import Vector, total
from starfed_core.maths.packed import PackedMatrix
from starfed_core.maths.prox import DenseMetric
from starfed_core.protocol.coordinates import to_data_scale
from starfed_core.protocol.operations.relaying import Solved
from starfed_core.protocol.operations.reports import InferenceSums
from starfed_core.solvers.certificate.by_rows import scale_at
from starfed_core.solvers.certificate.stale import SiteExpansion, StaleBound, stale_bound
from starfed_core.solvers.certificate.verdict import Verdict, judge_stale
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.null_curve import with_best_null
from starfed_core.solvers.problems.totals import Totals


def growth_of(problem: Problem) -> float | None:
    """None where stale replies prove nothing."""
    penalty = problem.penalty
    is_ridge = penalty.is_separable and not (penalty.has_l1 or penalty.has_bounds or penalty.folded)
    return problem.loss.curvature_growth if problem.loss and is_ridge else None


def judge_replies(problem: Problem, replies: Sequence[Solved], near: Vector) -> Verdict[Totals] | None:
    """At the least point of the sites' quadratics. None if they do not even show that a minimum exists."""
    growth, penalty = growth_of(problem), problem.penalty
    sites, grams = [expansion_of(each) for each in replies], [each.gram for each in replies if each.gram]
    assert growth is not None
    hessian = PackedMatrix.total([each.hessian for each in sites]).dense()
    x = DenseMetric(hessian, 0.0).step(penalty, _summed_at(sites, near)[1], near, 1.0)
    if (bound := stale_bound(sites, grams, growth, penalty.l2, x)) is None:
        return None
    (loss, gradient), inference, error = _summed_at(sites, x), None, 0.0
    if problem.wants_inference:
        inference = _inference(problem, replies, loss - math.fsum(each.value for each in sites))
        error = _error_of_standard_errors(problem, bound, inference)
    found = Totals(x, loss + penalty.value(x), gradient, hessian, hessian.diagonal(), None, None, inference, None)
    return judge_stale(found, bound.gap, scale_at(problem, found.objective), error, problem.tolerance)


def expansion_of(reply: Solved) -> SiteExpansion:
    own = reply.evaluation
    assert own.hessian is not None
    return SiteExpansion(reply.point, own.value, own.gradient, own.hessian)


def _summed_at(sites: Sequence[SiteExpansion], x: Vector) -> tuple[float, Vector]:
    values, gradients = zip(*(each.at(x) for each in sites), strict=True)
    return math.fsum(values), np.sum(gradients, axis=0)


def _inference(problem: Problem, replies: Sequence[Solved], rise: float) -> InferenceSums:
    """`rise` is the loss's, from the sites' own points to the answer."""
    sums = InferenceSums.add([found for each in replies if (found := each.evaluation.inference)], problem.layout)
    if len(curves := [own for each in replies if (own := each.evaluation.null_curve) is not None]) == len(replies):
        sums = with_best_null(sums, total(curves))
    if sums.beyond_saturated is None:
        return sums
    return replace(sums, beyond_saturated=sums.beyond_saturated + rise * problem.pooled.plan.total_weight)


def _error_of_standard_errors(problem: Problem, bound: StaleBound, sums: InferenceSums) -> float:
    plan, weight = problem.pooled.plan, problem.pooled.plan.total_weight
    terms, meat = to_data_scale(plan, np.eye(plan.size)), sums.squared_gradients.dense() / weight**2
    of_dispersion = 0.0 if sums.pearson is None else bound.error_of_dispersion(sums.pearson / weight)
    return (1 + bound.error_of_standard_errors(terms, meat)) * (1 + of_dispersion) - 1
