"""L-BFGS, a baseline: a long memory, a Wolfe line search, and a pass over all agents for each evaluation."""

import math
from collections.abc import Generator
from functools import partial
from typing import Literal

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import Overflow
from starfed_core.base.needs import Need
from starfed_core.maths.lbfgs import Lbfgs
from starfed_core.maths.prox import DenseMetric
from starfed_core.maths.rounding import no_worse
from starfed_core.maths.spectra import Operator
from starfed_core.runtime.flow import Sweep
from starfed_core.solvers.certificate.by_rows import examine
from starfed_core.solvers.certificate.verdict import Verdict
from starfed_core.solvers.driver.forecast import Forecast
from starfed_core.solvers.driver.search import Search, Steps
from starfed_core.solvers.driver.solver import SumSolver
from starfed_core.solvers.driver.steering import first_totals
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals, gather_totals

_MEMORY = 200
_PASSES_BETWEEN_VERDICTS = 64


class LimitedMemoryBfgs(SumSolver):
    name = "lbfgs"
    handles = frozenset({Need.ROWS, Need.UNBOUNDED_CURVATURE, Need.NONCONVEX_FUNCTIONS})
    preconditioner: Literal["moments", "hessian"] = "moments"

    @property
    def needs_single_sites(self) -> bool:
        return False

    @property
    def needs_matrices(self) -> bool:
        return self.preconditioner == "hessian"

    @property
    def takes_first_guess(self) -> bool:
        return self.needs_matrices

    def search(self, problem: Problem, start: Vector) -> Search[Totals]:
        variant = "from the first Hessian" if self.needs_matrices else "scaled columns"
        return Search(variant, _QuasiNewton(problem).steps(start, self.needs_matrices), stall_limit=8)


class _QuasiNewton:
    """Every evaluation is exact, so one that is expected to be the last is judged, and no pass is spent on that."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._next_verdict, self._passes = problem, _PASSES_BETWEEN_VERDICTS, 0

    def steps(self, start: Vector, from_hessian: bool) -> Steps[Totals]:
        problem, l2 = self._problem, self._problem.penalty.l2
        found = yield from first_totals(problem, start) if from_hessian else gather_totals(problem, start, False)
        precondition: Operator = problem.moment_matrix.plus(l2).solve
        if found.hessian is not None:
            precondition = partial(DenseMetric(found.hessian, 1e-11, problem.units).solve, l2)
        memory = min(_MEMORY, max(limits.MATRIX_BYTES // (16 * problem.size), 5))
        search = Lbfgs(start, found.objective, found.gradient + l2 * start, precondition, memory)
        forecast = Forecast(problem)
        while True:
            gradient = search.gradient - l2 * search.x
            is_near = forecast.is_next_worth_judging(search.x, search.value, gradient, search.decrement())
            yield from forecast.try_shortcut(search.x, search.value, gradient)
            if not (yield from self._step(search, forecast, is_near or self._passes >= self._next_verdict)):
                yield (yield from examine(problem, search.x))

    def _step(
        self, search: Lbfgs, forecast: Forecast, is_judged: bool
    ) -> Generator[Sweep | Verdict[Totals], None, bool]:
        problem, trials = self._problem, search.step()
        try:
            point = next(trials)
            problem.progress.point = point.copy
            while True:
                self._passes += 1
                try:
                    found = yield from forecast.gather(point) if is_judged else gather_totals(problem, point, False)
                except Overflow:
                    point = trials.send((math.inf, np.full(len(point), math.nan)))
                    continue
                if is_judged and no_worse(found.objective, search.value):
                    self._next_verdict = self._passes + _PASSES_BETWEEN_VERDICTS
                    yield (yield from forecast.judge(found))
                point = trials.send((found.objective, found.gradient + problem.penalty.l2 * point))
        except StopIteration as finished:
            problem.progress.point = search.x.copy
            return bool(finished.value)
