"""Losses with a narrow quadratic zone are approached through wider ones, each fit starting from the last."""

from collections.abc import Callable
from dataclasses import replace

from starfed_core.base.arrays import Vector
from starfed_core.certificate.verdict import STALLED, Verdict
from starfed_core.maths.families.base import Nonsmooth, Piecewise
from starfed_core.problems.finite_sum import Problem
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import CERTIFIED

Solver = Callable[[Problem, Vector], Flow[Verdict]]
_NARROWING = 5.0


def solve_by_continuation(solve: Solver, problem: Problem, start: Vector) -> Flow[Verdict]:
    if isinstance(problem.family, Nonsmooth):
        return _hinge(solve, problem, start)
    if isinstance(problem.family, Piecewise):
        return _huber(solve, problem, start, problem.family.smoothing)
    return solve(problem, start)


def _huber(solve: Solver, problem: Problem, start: Vector, delta: float) -> Flow[Verdict]:
    """Far from the answer few rows lie in the zone, and the Hessian says little about the loss."""
    tolerance = problem.tolerance
    width = problem.pooled.label_spread if problem.method.steps == "auto" else delta
    while width > 2 * delta:
        start, width = (yield from solve(problem.smoothed(width, 1e-3), start)).point, width / _NARROWING
    return (yield from solve(problem.smoothed(delta, tolerance), start))


def _hinge(solve: Solver, problem: Problem, start: Vector) -> Flow[Verdict]:
    """Narrow the smoothing until the true hinge's duality gap (smoothed gap plus slack) is within tolerance."""
    tolerance, tuning = problem.tolerance, problem.progress.tuning
    smoothing, inner_tolerance = tuning.get("smoothing", 2.0), max(tolerance / 2, 1e-3)
    while True:
        tuning["smoothing"] = smoothing
        verdict = yield from solve(problem.smoothed(smoothing, inner_tolerance), start)
        if verdict.ending is not CERTIFIED:
            return verdict
        exact = verdict.totals.exact_loss
        assert exact is not None
        slack = exact.slack / verdict.scale
        verdict.totals = replace(verdict.totals, objective=exact.value + problem.penalty.value(verdict.point))
        problem.progress.objective, problem.progress.gap = verdict.objective, verdict.gap + slack
        if verdict.gap + slack <= tolerance or smoothing < 1e-12:
            verdict.gap, verdict.kind = verdict.gap + slack, "duality gap"
            verdict.ending = CERTIFIED if verdict.gap <= tolerance else STALLED
            return verdict
        if slack > tolerance / 2:
            smoothing /= 3
        start, inner_tolerance = verdict.point, max(tolerance / 2, slack / 30)
