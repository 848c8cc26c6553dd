"""Self-tuning RGEM on gradient differences alone.

RGEM extrapolates the stored gradients to predict the gradient at the next iterate. Here each is extrapolated along
all the differences that its site has returned, not just the last: B_i starts from the columns' moments, and each
difference, with the move that caused it, is a BFGS pair for that site.
"""

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import Overflow
from starfed_core.maths.operator_metric import OperatorMetric
from starfed_core.maths.prox import DenseMetric, QuadraticMetric
from starfed_core.maths.secants import SecantMatrix
from starfed_core.protocol.operations.tracking import GradientDifference
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.certificate.verdict import Verdict
from starfed_core.solvers.driver.forecast import Forecast
from starfed_core.solvers.driver.search import Search, Steps
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals, gather_totals
from starfed_core.solvers.tuned.site_models import Reports, SiteModels, reports_of, search_in_waves

_MEMORY, _WIDE_MEMORY = 100, 20


class SecantModels(SiteModels):
    overshoot = 3.0

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        layout, pooled = problem.layout, problem.pooled
        self._forecast, self._is_dense = Forecast(problem), problem.size <= limits.NARROW
        room = limits.MATRIX_BYTES // (24 * sum(map(layout.local_size, range(problem.agents))) + 1)
        memory = max(min(_MEMORY if self._is_dense else _WIDE_MEMORY, 2 * problem.size + 10, room), 2)
        self._matrices = [
            SecantMatrix(
                problem.moment_matrix.restricted(layout.where(at)).scaled(share or 1e-30), memory, pooled.is_wide
            )
            for at, share in enumerate(pooled.shares)
        ]

    def begin(self, x: Vector) -> Steps[Totals]:
        self.reports = reports_of((yield from gather_totals(self.problem, x, curvature=False)))

    def ask(self, agent: int, x: Vector) -> GradientDifference:
        return GradientDifference(x, self.problem.smoothing, base=self.base(agent))

    def times(self, agent: int, move: Vector) -> Vector:
        return self._matrices[agent].times(move)

    def metric(self) -> QuadraticMetric:
        problem, layout, matrices = self.problem, self.problem.layout, self._matrices
        if not self._is_dense:
            diagonal = layout.total([each.scale * each.prior.diagonal for each in matrices])

            def times(x: Vector) -> Vector:
                return layout.total([each.times(layout.restrict(at, x)) for at, each in enumerate(matrices)])

            return OperatorMetric(times, diagonal + 1e-10 * problem.units)
        matrix, prior = np.zeros((problem.size, problem.size)), problem.moment_matrix.times(np.eye(problem.size))
        for at, (each, share) in enumerate(zip(matrices, problem.pooled.shares, strict=True)):
            where = layout.where(at)
            own = (where, where) if isinstance(where, slice) else np.ix_(where, where)
            matrix[own] += (
                each.scale * share * prior[own] + each.changes.T @ each.changes - each.shrinking.T @ each.shrinking
            )
        return DenseMetric(matrix, units=problem.units)

    def step(self, x: Vector, gradient: Vector, is_exact: bool) -> tuple[Vector, float]:
        try:
            return super().step(x, gradient, is_exact)
        except Overflow:  # under separation the moves are so alike that rounding can spoil the matrices
            for each in self._matrices:
                each.forget()
            return super().step(x, gradient, is_exact)

    def learn(self, fresh: Reports, overshot: bool) -> None:
        """A step that went far too far says little of the curvature nearby, unless the function is a quadratic."""
        pairs, misfit = {}, 0.0
        for agent, now in fresh.items():
            was = self.reports[agent]
            pairs[agent] = self.problem.layout.restrict(agent, now.point - was.point), now.gradient - was.gradient
            misfit += now.value - was.value - 0.5 * float((was.gradient + now.gradient) @ pairs[agent][0])
        if not overshot or abs(misfit) < 0.1 * sum(move @ change for move, change in pairs.values()):
            for agent, pair in pairs.items():
                self._matrices[agent].learn(*pair)

    def error(self, squared_move: float, share: float) -> float:
        return 0.1 * share * squared_move

    def is_next_worth_judging(
        self, x: Vector, objective: float, gradient: Vector, decrement: float, error: float
    ) -> bool:
        return self._forecast.is_next_worth_judging(x, objective, gradient, decrement + error)

    def try_shortcut(self, x: Vector, objective: float, gradient: Vector) -> Steps[Totals]:
        return self._forecast.try_shortcut(x, objective, gradient)

    def evaluate(self, x: Vector) -> Flow[Totals]:
        return self._forecast.gather(x)

    def judge(self, found: Totals) -> Flow[Verdict[Totals]]:
        return self._forecast.judge(found)


def search_along_secants(problem: Problem, start: Vector) -> Search[Totals]:
    return Search("secants", search_in_waves(SecantModels(problem), start), stall_limit=8)
