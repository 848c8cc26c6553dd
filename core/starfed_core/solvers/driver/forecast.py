"""When a method that converges step by step should ask for a verdict."""

import contextlib
import math

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import Overflow
from starfed_core.maths.gap_bounds import penalty_suffices
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import CERTIFIED
from starfed_core.solvers.certificate.by_rows import (
    examine,
    foresee_gap,
    gather_evidence,
    judge_totals,
    may_show_separation,
    scale_at,
)
from starfed_core.solvers.certificate.floors import foresee_from_floor, wait_for_floor
from starfed_core.solvers.certificate.verdict import Verdict
from starfed_core.solvers.driver.least_residual import LeastResidual
from starfed_core.solvers.driver.search import Steps
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals

_PASSES_BETWEEN_LOOKS = 6
"""For signs of a separation. A verdict is no further pass, but waits for every site."""
_BEST_STEP = 1e-3
"""A step seldom leaves less than this share of the gap."""
_FAR = 1e4
"""Tolerances. From further away no shortcut is looked for."""
_GROWING_DOUBT = 4.0


class Forecast:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._last, self._expected = problem, math.inf, math.inf
        self._passes, self._caution = 0, 1.0
        """How much worse than expected the last verdict was."""
        self._is_near = False
        # An intercept's slope counts through its coupling with every column.
        weights = np.where(problem.penalty.penalised, 1.0, np.sqrt(problem.units.sum() / problem.units))
        self._residuals, self._doubt = LeastResidual(weights), 1.0
        """It grows with each shortcut that fails."""

    def is_next_worth_judging(self, x: Vector, objective: float, gradient: Vector, decrement: float) -> bool:
        """From the method's figures at x: whether its next point is expected to be within the tolerance."""
        problem, before = self._problem, self._last
        self._last = foresee_gap(problem, x, objective, gradient, decrement)
        problem.progress.objective, problem.progress.gap = objective, min(self._last, 1.0)
        # A verdict with matrices is dear, and one without costs only a diagonal.
        hope = 1.0 if problem.pooled.matrices else 0.1
        self._expected = hope * self._last * (min(self._last / before, 1.0) if 0 < before < math.inf else 1.0)
        self._passes += 1
        self._is_near = self._caution * self._expected <= problem.tolerance
        if self._is_near and self._falls_short_of_floor(x, objective, gradient):
            self._is_near = False
            wait_for_floor(problem)
        is_due = problem.can_separate and not problem.pooled.matrices and self._passes % _PASSES_BETWEEN_LOOKS == 0
        return self._is_near or is_due or may_show_separation(problem, objective)

    def try_shortcut(self, x: Vector, objective: float, gradient: Vector) -> Steps[Totals]:
        """Judge the point of least gradient, if that is expected to end the run. The gradient at x must be exact.
        Otherwise the method goes on as if nothing had been tried."""
        problem, l2 = self._problem, self._problem.penalty.l2
        if not _has_shortcuts(problem):
            return
        self._residuals.record(x, gradient + l2 * x)
        if not self._last <= _FAR * problem.tolerance or (best := self._residuals.best()) is None:
            return
        point, residual = best
        expected = foresee_gap(problem, point, objective, residual - l2 * point, 0.0)
        if not self._doubt * expected <= problem.tolerance:
            return
        own, problem.progress.point = problem.progress.point, point.copy
        with contextlib.suppress(Overflow):
            if (verdict := (yield from examine(problem, point))).ending is CERTIFIED:
                yield verdict
        problem.progress.point, self._doubt = own, _GROWING_DOUBT * self._doubt
        self._residuals.forget()

    def _falls_short_of_floor(self, x: Vector, objective: float, gradient: Vector) -> bool:
        problem = self._problem
        goal = problem.tolerance * scale_at(problem, objective)
        return _BEST_STEP * foresee_from_floor(problem, x, gradient) > goal

    def gather(self, x: Vector) -> Flow[Totals]:
        """For a verdict."""
        return gather_evidence(self._problem, x, self._is_near)

    def judge(self, found: Totals) -> Flow[Verdict[Totals]]:
        problem = self._problem
        verdict = yield from judge_totals(problem, found, may_measure=self._last <= problem.tolerance)
        if problem.pooled.matrices and 0 < self._expected <= problem.tolerance:
            self._caution = max(verdict.gap, problem.tolerance) / self._expected
        return verdict


def _has_shortcuts(problem: Problem) -> bool:
    """Where the gradient is the whole measure, and the l2 penalty is what certifies it."""
    penalty, pooled = problem.penalty, problem.pooled
    is_smooth = not (penalty.has_l1 or penalty.is_constrained or penalty.folded)
    return is_smooth and pooled.is_convex and not pooled.matrices and penalty_suffices(penalty, problem.units)
