"""Self-tuning RGEM where curvature matrices are affordable, one site at a time.

RGEM extrapolates the stored gradients to predict the gradient at the next iterate. Here each is extrapolated
along its agent's last reported curvature instead of the last difference:

    g(x) = sum of y_i + H_i (x - z_i)            y_i = grad f_i(z_i), which the agent returns as a difference
    x <- argmin of that quadratic model plus the penalty
    z_i <- x                                     at the agent, which sends H_i again only when it has drifted

This is an incremental Newton method; with a drift threshold of 0 it is the
usual one. No theorem covers it far from the answer, so whenever it stops contracting, damped Newton
steps take over from the best point verified so far.
"""

import math

import numpy as np

from starfed_core.base.arrays import Vector, total, unpack
from starfed_core.base.errors import Overflow
from starfed_core.maths.packed import PackedMatrix
from starfed_core.maths.prox import DenseMetric
from starfed_core.maths.rounding import no_worse
from starfed_core.protocol.ledger import Ledger
from starfed_core.protocol.operations.tracking import CurvedContribution, GradientWithCurvature
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.certificate.by_rows import judge_totals
from starfed_core.solvers.certificate.verdict import Verdict
from starfed_core.solvers.driver.newton_step import newton_step
from starfed_core.solvers.driver.search import Search, Steps
from starfed_core.solvers.driver.steering import first_totals, steering_error
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals, gather_totals

DRIFT = 0.1
OVERSHOOT = 1e-3
"""Aim this far below the tolerance: one more pass costs less than a failed certificate."""
_ON_A_TAIL = 0.15
"""Under separation a pass leaves more than this share of the last move, and whole Newton steps get on faster."""


class CurvedStream:
    def __init__(self, problem: Problem, anchor: Verdict[Totals], drift: float) -> None:
        self._problem, self._start, self._drift = problem, anchor.point, drift
        self._ceiling, self._scale = anchor.objective, anchor.scale
        self._ledger = Ledger(problem.layout, anchor.totals.by_site.gradients)
        self._hessians = anchor.totals.by_site.hand_over_hessians()
        self._values = anchor.totals.by_site.values.copy()
        self._points = [anchor.point] * problem.agents
        self._asked = list(self._points)
        self._recentre(anchor.point)
        self.needs_hessians = True
        self.settled = False

    def _recentre(self, centre: Vector) -> None:
        """Sum the model afresh about a point near the iterates, which sheds drift and keeps its precision."""
        self._centre, self._summed = centre, PackedMatrix.total(self._hessians).packed()
        self._corrections = [self._correction(agent) for agent in range(len(self._points))]
        self._correction_sum = total(self._corrections)
        self._most_error = steering_error(self._problem, unpack(self._summed, len(centre)), gap=0.0)
        self._metric: DenseMetric | None = None
        self._point: Vector | None = None

    def _correction(self, agent: int) -> Vector:
        return self._hessians[agent].times(self._centre - self._points[agent])

    @property
    def metric(self) -> DenseMetric:
        if self._metric is None:
            problem = self._problem
            self._metric = DenseMetric(unpack(self._summed, problem.size), 1e-11, problem.units)
        return self._metric

    def point(self) -> Vector:
        if self._point is None:
            gradient = self._ledger.aggregate + self._correction_sum
            self._point = self.metric.step(self._problem.penalty, gradient, self._centre, 1.0)
        return self._point

    def _ask(self, agent: int) -> GradientWithCurvature:
        x, base = self.point(), self._ledger.base[agent]
        self._asked[agent] = x
        start = None if base else self._start
        return GradientWithCurvature(x, self._problem.smoothing, start, self._drift, self._most_error, base=base)

    def _accept(self, agent: int, reply: CurvedContribution) -> None:
        value, hessian = reply.value, reply.hessian
        self._ledger.apply(agent, reply)
        self._values[agent], self._points[agent], self._point = value, self._asked[agent], None
        if hessian is not None:
            self._hessians[agent].add_to(self._summed, -1.0)
            hessian.add_to(self._summed)
            self._hessians[agent], self._metric = hessian, None
        correction = self._correction(agent)
        self._correction_sum += correction - self._corrections[agent]
        self._corrections[agent] = correction

    def run(self) -> Flow[None]:
        """Pass over the agents until the iterate is worth a certificate, or has stopped contracting."""
        problem, penalty = self._problem, self._problem.penalty
        problem.progress.point = self.point
        before, last, least, strikes = self.point(), math.inf, math.inf, 0
        while strikes < 3:
            yield problem.sites.one_at_a_time(problem.shuffled(), self._ask, self._accept)
            x = self.point()
            self._recentre(x)
            pull = self.metric.times(x - before) + penalty.l2 * (x - before)
            moved = float(pull @ (x - before))
            contraction = min(moved / last, 1.0) if 0 < last < math.inf else 1.0
            objective = self._modelled_objective()
            if not objective <= self._ceiling + max(self._scale, 0.1 * abs(self._ceiling)):
                return
            self._scale = max(self._scale, self._ceiling - objective)
            problem.progress.objective, problem.progress.gap = objective, min(contraction * moved / self._scale, 1.0)
            target = problem.tolerance * self._scale
            if contraction * moved <= OVERSHOOT * target:
                self.needs_hessians = not contraction * (pull @ pull) < 0.1 * target * penalty.strong_convexity
                self.settled = True
                return
            if last < math.inf and contraction > 0.02:
                self._drift /= 4
            strikes = 0 if moved < (_ON_A_TAIL if problem.can_separate else 0.6) * least else strikes + 1
            before, last, least = x, moved, min(moved, least)

    def release(self) -> None:
        """Free the matrices before a certificate gathers new ones."""
        self._hessians.clear()

    def _modelled_objective(self) -> float:
        parts = zip(self._ledger.mirror, self._corrections, self._points, strict=True)
        rises = sum((gradient + 0.5 * correction) @ (self._centre - point) for gradient, correction, point in parts)
        return float(self._values.sum() + rises) + self._problem.penalty.value(self._centre)


def search_in_turn(problem: Problem, start: Vector, drift: float) -> Search[Totals]:
    return Search("incremental Newton", _streams_and_damped_steps(problem, start, drift), stall_limit=6)


def _streams_and_damped_steps(problem: Problem, start: Vector, drift: float) -> Steps[Totals]:
    problem.progress.point = lambda: start
    best: Verdict[Totals] | None = yield from judge_totals(problem, (yield from first_totals(problem, start)))
    damped_steps, next_damped_steps = math.inf if problem.is_quadratic else 0, 2 + 6 * problem.can_separate
    while best:
        yield best
        if damped_steps:
            best, was_full = yield from newton_step(problem, best)
            damped_steps -= was_full
            continue
        streamed = yield from _stream(problem, best, drift)
        damped_steps, next_damped_steps = next_damped_steps, 2 * next_damped_steps
        if streamed and (streamed.ending or no_worse(streamed.objective, best.objective)):
            best = streamed


def _stream(problem: Problem, anchor: Verdict[Totals], drift: float) -> Flow[Verdict[Totals] | None]:
    try:
        stream = CurvedStream(problem, anchor, drift)
        yield from stream.run()
        x, settled, needs_hessians = stream.point(), stream.settled, stream.needs_hessians
        problem.progress.point = lambda: x
        stream.release()
        for curvature in (True,) if needs_hessians else (False, True):
            found = yield from gather_totals(problem, x, curvature, "certificate", inference=settled)
            verdict = yield from judge_totals(problem, found)
            if verdict.ending:
                break
    except Overflow:
        problem.progress.point = lambda: anchor.point
        return None
    return verdict if np.isfinite(verdict.gap) else None
