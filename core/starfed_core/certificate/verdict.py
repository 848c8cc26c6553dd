"""The only way to `converged`: an estimate of F(x) - F* from every agent's exact gradient at x itself."""

import math
from dataclasses import dataclass

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.certificate.gap import bound_without_matrix, gap_scale
from starfed_core.certificate.separation import SEPARATED, existence
from starfed_core.maths.families.base import Nonsmooth
from starfed_core.maths.prox import DenseMetric, DiagonalMetric
from starfed_core.problems.finite_sum import Problem
from starfed_core.problems.totals import Totals, gather_totals
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import CERTIFIED, Ending

STALLED = Ending("incomplete", "the method stopped making progress before it reached the tolerance")


@dataclass
class Verdict:
    totals: Totals
    gap: float
    """Relative to `scale`."""
    scale: float
    kind: str
    ending: Ending | None = None

    @property
    def objective(self) -> float:
        return self.totals.objective

    @property
    def point(self) -> Vector:
        return self.totals.point


def examine(problem: Problem, x: Vector, inference: bool = False) -> Flow[Verdict]:
    found = yield from gather_totals(problem, x, phase="certificate", inference=inference)
    return (yield from judge(problem, found))


def judge(problem: Problem, found: Totals) -> Flow[Verdict]:
    """Twice the fall of the local quadratic model: near a minimum twice the gap, and on a logistic tail the gap."""
    assert problem.gathered.references is not None
    penalty, x, gradient = problem.penalty, found.point, found.gradient
    penalty_curvature: Vector = np.zeros(len(x))
    if penalty.folded:
        gradient, penalty_curvature = gradient + penalty.folded.gradient(x), penalty.folded.convex_curvature(x)
    diagonal = problem.units if found.diagonal is None else found.diagonal
    diagonal = np.where(diagonal > 0, diagonal, 1e-8 * problem.units)
    # The smoothed hinge needs a true duality gap, which only the l2 penalty gives.
    if found.hessian is not None and not isinstance(problem.family, Nonsmooth):
        metric = DenseMetric(found.hessian + np.diag(penalty_curvature), units=problem.units)
        fall, step = metric.decrease(penalty, gradient, x)
        gap, kind = 2 * fall, "curvature"
    else:
        known = found.diagonal is not None
        proven_alone = penalty.strong_convexity and (not known or isinstance(problem.family, Nonsmooth))
        gap, kind = bound_without_matrix(penalty, gradient, x, 1e-30 * diagonal if proven_alone else diagonal)
        gap = gap if known or proven_alone else math.inf
        step = DiagonalMetric(diagonal + penalty_curvature).decrease(penalty, gradient, x)[1]
    scale = gap_scale(found.objective, *problem.gathered.references)
    verdict = Verdict(found, gap / scale, scale, "stationarity" if penalty.folded else kind)
    problem.progress.objective, problem.progress.gap = found.objective, min(verdict.gap, 1.0)
    if problem.can_separate and found.extreme_rows and not found.extreme_rows.misfitted:
        verdict.ending = SEPARATED
    elif problem.can_separate and verdict.gap <= max(problem.tolerance, 1e-9 * problem.pooled.matrices):
        verdict.ending = yield from existence(problem, found, step)
        if verdict.ending is CERTIFIED and verdict.gap > problem.tolerance:
            verdict.ending = None
    elif verdict.gap <= problem.tolerance and problem.pooled.kind != "stream":
        verdict.ending = CERTIFIED
    return verdict
