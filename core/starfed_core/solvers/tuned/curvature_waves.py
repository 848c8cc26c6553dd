"""Self-tuning RGEM with curvature matrices, in waves: B_i is the Hessian that site i last sent.

While no site is late this is Newton's method, less the matrices that have hardly changed.
"""

import math

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.maths.packed import PackedMatrix
from starfed_core.maths.prox import DenseMetric, QuadraticMetric
from starfed_core.maths.spectra import is_clearly_definite
from starfed_core.protocol.operations.tracking import GradientWithCurvature
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.certificate.by_rows import (
    certifies_without_matrix,
    judge_totals,
    may_show_separation,
    scale_at,
)
from starfed_core.solvers.certificate.verdict import Verdict
from starfed_core.solvers.certificate.within_levels import fitted_level
from starfed_core.solvers.driver.higher_order import Step, newton_move
from starfed_core.solvers.driver.newton_step import newton_steps
from starfed_core.solvers.driver.search import Search, Steps
from starfed_core.solvers.driver.steering import first_totals, steering_error
from starfed_core.solvers.problems.finite_sum import Expansion, Problem
from starfed_core.solvers.problems.totals import Totals, gather_totals
from starfed_core.solvers.tuned.along_curvature import OVERSHOOT, search_in_turn
from starfed_core.solvers.tuned.site_models import Reports, SiteModels, reports_of, search_in_waves

_GAIN_WITH_LATE_SITES = 0.1
"""A cautious guess at what a wave leaves of the gap: a verdict waits for every site, and a wave does not."""
_WAVES_OF_SHORT_FIT = 6
_WIDEST_IN_TURN = 500
"""Beyond this, solving after every reply costs the server more than it saves in rounds."""


def search_along_curvature(problem: Problem, start: Vector, drift: float) -> Search[Totals]:
    # From a guess, whole passes take fewer rounds. Only the incremental baseline allows no drift.
    is_in_turn = problem.in_flight == 1 and (problem.gathered.guess is None or not drift)
    if problem.is_quadratic or (is_in_turn and problem.size <= _WIDEST_IN_TURN):
        return search_in_turn(problem, start, drift)
    if problem.smoothing is not None:  # a piecewise loss needs a line search at most steps
        return Search("Newton in waves", newton_steps(problem, start), stall_limit=6)
    return Search("Newton in waves", search_in_waves(_CurvatureModels(problem, drift), start), stall_limit=6)


class _CurvatureModels(SiteModels):
    overshoot = 0.0  # the next step starts from the old point, and needs the old matrices

    def __init__(self, problem: Problem, drift: float) -> None:
        super().__init__(problem)
        self._most_drift = self._drift = drift
        self._hessians: dict[int, PackedMatrix] = {}
        self._decrement = math.inf
        self._is_in_doubt = False
        """The Hessian is so near to singular that a verdict would have the design reviewed."""
        self._scale, self._skips_matrix, self._aim = 1.0, False, OVERSHOOT
        self._overshoots, self._damping = 0, 0.0

    def begin(self, x: Vector) -> Steps[Totals]:
        self._has_guess = x is self.problem.gathered.guess
        found = yield from first_totals(self.problem, x)
        self._start, self.reports = x, reports_of(found)
        self.learn(self.reports, overshot=False)
        yield (yield from self.judge(found))

    def ask(self, agent: int, x: Vector) -> GradientWithCurvature:
        start = None if self.ledger.base[agent] else self._start
        return GradientWithCurvature(
            x, self.problem.smoothing, start, self._drift, self._most_error, base=self.base(agent)
        )

    def should_wait(self, passes: int) -> bool:
        """The last pass needs every site, so a short fit gains nothing. Nor does one whose sites come and go."""
        has_returned = max(self.problem.sites.shared_setup.versions.connections.values(), default=0) > 1
        return has_returned or (self._has_guess and passes <= _WAVES_OF_SHORT_FIT)

    def times(self, agent: int, move: Vector) -> Vector:
        return self._hessians[agent].times(move)

    def metric(self) -> QuadraticMetric:
        hessian, least = PackedMatrix.total(list(self._hessians.values())).dense(), self.problem.least_trusted
        self._summed = hessian
        self._is_in_doubt = bool(least) and not is_clearly_definite(hessian, least)
        if self._damping:
            hessian = hessian + np.diag(self._damping * self.problem.units)
        return DenseMetric(hessian, units=self.problem.units)

    def step(self, x: Vector, gradient: Vector, is_exact: bool) -> tuple[Vector, float]:
        if is_exact and not self._damping:
            metric = self.metric()
            self._step = newton_move(self.problem, Expansion(x, gradient, self._summed), metric)
        else:
            self._step = Step(*super().step(x, gradient, is_exact))
        return self._step.move, self._step.decrement

    def learn(self, fresh: Reports, overshot: bool) -> None:
        # A row far on its wrong side pulls without curvature, and then no share of a Newton step is short enough.
        self._overshoots = self._overshoots + 1 if overshot else 0
        if self._overshoots >= 6:
            self._damping = 1e-4
        elif not overshot:
            self._damping = self._damping / 4 if self._damping > 1e-14 else 0.0
        for agent, report in fresh.items():
            if report.hessian is not None and not overshot:
                self._hessians[agent] = report.hessian
            fresh[agent] = report._replace(hessian=None)

    def error(self, squared_move: float, share: float) -> float:
        """The gradient is off by the change in curvature, which grows with the move."""
        return share * squared_move * min(squared_move / share / self._scale, 1.0)

    def is_next_worth_judging(
        self, x: Vector, objective: float, gradient: Vector, decrement: float, error: float
    ) -> bool:
        problem = self.problem
        self._scale = scale_at(problem, objective - decrement / 2)
        problem.progress.objective, gap = objective, min(decrement / self._scale, 1.0)
        # A drift is a mean over rows, and misses a far outlier's curvature. Slow progress shows that.
        is_slow, self._decrement = not error and decrement > 0.3 * self._decrement, decrement
        # A matrix that is off by some share leaves its square of the gap. Among late sites' errors that is lost.
        harmless = gap if error else min(gap, math.sqrt(problem.tolerance / (gap or 1.0)))
        problem.progress.gap, self._drift = gap, 0.0 if is_slow else min(harmless, self._most_drift)
        self._most_error = steering_error(problem, self._summed, gap, self._step)
        gain = max(gap, _GAIN_WITH_LATE_SITES) if error else gap
        self._skips_matrix = not error and certifies_without_matrix(problem, x, objective, gradient, gain)
        self._aim = 1.0 if error else self._aim  # once sites have been late, a spare pass is no longer cheap
        is_foreseen = self._step.foreseen < problem.tolerance * self._scale or may_show_separation(problem, objective)
        is_suspect = self._is_in_doubt or fitted_level(problem, gradient, self._summed) is not None
        return is_suspect or is_foreseen or gain * gap + error / self._scale < problem.tolerance * self._aim

    def evaluate(self, x: Vector) -> Flow[Totals]:
        return gather_totals(self.problem, x, phase="certificate", inference=True, diagonal_only=self._skips_matrix)

    def judge(self, found: Totals) -> Flow[Verdict[Totals]]:
        return judge_totals(self.problem, found)
