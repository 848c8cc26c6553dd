"""Losses with a narrow quadratic zone are approached through wider ones, each fit starting from the last."""

from dataclasses import replace

from starfed_core.base.arrays import Vector
from starfed_core.maths.families.base import Nonsmooth, Piecewise
from starfed_core.maths.families.bounded import ZONES, Bounded
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import CERTIFIED
from starfed_core.solvers.certificate.boundary import NEEDS_NARROWER_ZONE
from starfed_core.solvers.certificate.by_rows import judge_unsmoothed
from starfed_core.solvers.certificate.verdict import Verdict
from starfed_core.solvers.driver.search import drive
from starfed_core.solvers.driver.solver import SumSolver
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals

_NARROWING = 5.0


def solve_sum(solver: SumSolver, problem: Problem, start: Vector) -> Flow[Verdict[Totals]]:
    if isinstance(problem.loss, Nonsmooth):
        return _toward_kink(solver, problem, start)
    if isinstance(problem.loss, Piecewise):
        return _toward_zone(solver, problem, start, problem.loss.smoothing)
    if isinstance(problem.loss, Bounded):
        return _toward_boundary(solver, problem, start)
    return _solve(solver, problem, start)


def _solve(solver: SumSolver, problem: Problem, start: Vector) -> Flow[Verdict[Totals]]:
    return drive(solver.search(problem, start), problem.rule, problem.progress)


def _toward_zone(solver: SumSolver, problem: Problem, start: Vector, zone: float) -> Flow[Verdict[Totals]]:
    """Far from the answer few rows lie in the zone, and the Hessian says little about the loss."""
    smoothing = zone if problem.follows_paper else problem.pooled.label_spread
    while smoothing > 2 * zone:
        start = (yield from _solve(solver, problem.smoothed(smoothing, 1e-3), start)).point
        smoothing /= _NARROWING
    return (yield from _solve(solver, problem.smoothed(zone, problem.tolerance), start))


def _toward_boundary(solver: SumSolver, problem: Problem, start: Vector) -> Flow[Verdict[Totals]]:
    """Beside a narrow zone, Newton's steps only double a row's distance from the boundary."""
    verdict = yield from _solve(solver, replace(problem, smoothing=ZONES[0]), start)
    for zone in ZONES[1:]:
        if verdict.ending is NEEDS_NARROWER_ZONE:
            verdict = yield from _solve(solver, problem.smoothed(zone, problem.tolerance), verdict.point)
    return verdict


def _toward_kink(solver: SumSolver, problem: Problem, start: Vector) -> Flow[Verdict[Totals]]:
    """Narrow the smoothing until the exact loss's duality gap, the smoothed gap plus the slack, is within tolerance."""
    tolerance, progress = problem.tolerance, problem.progress
    smoothing, inner_tolerance = progress.tuning.get("smoothing", 2.0), max(tolerance / 2, 1e-3)
    while True:
        progress.tuning["smoothing"] = smoothing
        verdict = yield from _solve(solver, problem.smoothed(smoothing, inner_tolerance), start)
        if verdict.ending is not CERTIFIED:
            return verdict
        exact, slack = judge_unsmoothed(problem, verdict)
        if exact.ending:
            return exact
        if smoothing < 1e-12:
            return replace(exact, ending=problem.rule.when_exhausted)
        if slack > tolerance / 2:
            smoothing /= 3
        start, inner_tolerance = verdict.point, max(tolerance / 2, slack / 30)
