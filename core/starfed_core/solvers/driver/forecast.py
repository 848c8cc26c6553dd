"""When a method that converges step by step should ask for a verdict."""

import math

from starfed_core.base.arrays import Vector
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.certificate.by_rows import foresee_gap, judge_totals, may_show_separation
from starfed_core.solvers.certificate.verdict import Verdict
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals

_PASSES_BETWEEN_LOOKS = 6
"""For signs of a separation. A verdict is no further pass, but waits for every site."""


class Forecast:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._last, self._expected = problem, math.inf, math.inf
        self._passes, self._caution = 0, 1.0
        """How much worse than expected the last verdict was."""

    def is_next_worth_judging(self, x: Vector, objective: float, gradient: Vector, decrement: float) -> bool:
        """From the method's figures at x: whether its next point is expected to be within the tolerance."""
        problem, before = self._problem, self._last
        self._last = foresee_gap(problem, x, objective, gradient, decrement)
        problem.progress.objective, problem.progress.gap = objective, min(self._last, 1.0)
        # A verdict with matrices is dear, and one without costs only a diagonal.
        hope = 1.0 if problem.pooled.matrices else 0.1
        self._expected = hope * self._last * (min(self._last / before, 1.0) if 0 < before < math.inf else 1.0)
        self._passes += 1
        is_due = problem.can_separate and not problem.pooled.matrices and self._passes % _PASSES_BETWEEN_LOOKS == 0
        return self._caution * self._expected <= problem.tolerance or is_due or may_show_separation(problem, objective)

    def judge(self, found: Totals) -> Flow[Verdict[Totals]]:
        problem = self._problem
        verdict = yield from judge_totals(problem, found, may_measure=self._last <= problem.tolerance)
        if problem.pooled.matrices and 0 < self._expected <= problem.tolerance:
            self._caution = max(verdict.gap, problem.tolerance) / self._expected
        return verdict
