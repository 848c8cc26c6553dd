"""The only way to `converged`: an estimate of F(x) - F* from every agent's exact gradient at x itself."""

import math
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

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


class Measured(Protocol):
    @property
    def point(self) -> Vector: ...
    @property
    def objective(self) -> float: ...


Found = TypeVar("Found", bound=Measured, covariant=True)


@dataclass(frozen=True)
class Verdict(Generic[Found]):
    totals: Found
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


def examine(problem: Problem, x: Vector, inference: bool = False) -> Flow[Verdict[Totals]]:
    found = yield from gather_totals(problem, x, phase="certificate", inference=inference)
    return (yield from judge(problem, found))


def judge(problem: Problem, found: Totals) -> Flow[Verdict[Totals]]:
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
        return replace(verdict, ending=SEPARATED)
    if problem.can_separate and verdict.gap <= max(problem.tolerance, 1e-9 * problem.pooled.matrices):
        ending = yield from existence(problem, found, step)
        return verdict if ending is CERTIFIED and verdict.gap > problem.tolerance else replace(verdict, ending=ending)
    return replace(verdict, ending=CERTIFIED) if verdict.gap <= problem.tolerance and not problem.is_stream else verdict


def judge_unsmoothed(problem: Problem, smoothed: Verdict[Totals]) -> tuple[Verdict[Totals], float]:
    """From the verdict on a smoothed loss: that on the exact loss, and the part of its gap that smoothing causes."""
    exact = smoothed.totals.exact_loss
    assert exact is not None
    slack, objective = exact.slack / smoothed.scale, exact.value + problem.penalty.value(smoothed.point)
    gap = problem.progress.gap = smoothed.gap + slack
    problem.progress.objective, ending = objective, CERTIFIED if gap <= problem.tolerance else None
    return Verdict(replace(smoothed.totals, objective=objective), gap, smoothed.scale, "duality gap", ending), slack
