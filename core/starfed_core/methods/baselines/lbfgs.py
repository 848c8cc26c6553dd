"""L-BFGS, a baseline: ten pairs, a Wolfe line search, and a pass over all agents for each evaluation."""

import math

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import Overflow
from starfed_core.certificate.by_rows import examine
from starfed_core.maths.lbfgs import Lbfgs
from starfed_core.methods.driver.search import Search, Steps
from starfed_core.methods.driver.solver import Need, SumSolver
from starfed_core.problems.finite_sum import Problem
from starfed_core.problems.totals import Totals, gather_totals
from starfed_core.runtime.flow import Flow


class LimitedMemoryBfgs(SumSolver):
    name = "lbfgs"
    handles = frozenset({Need.ROWS, Need.UNBOUNDED_CURVATURE})

    @property
    def needs_single_sites(self) -> bool:
        return False

    def search(self, problem: Problem, start: Vector) -> Search[Totals]:
        return Search(_quasi_newton_steps(problem, start), stall_limit=4)


def _evaluate(problem: Problem, x: Vector) -> Flow[tuple[float, Vector]]:
    found = yield from gather_totals(problem, x, curvature=False)
    return found.objective, found.gradient + problem.penalty.l2 * x


def _step(problem: Problem, search: Lbfgs) -> Flow[bool]:
    trials = search.step()
    try:
        point = next(trials)
        while True:
            try:
                answer = yield from _evaluate(problem, point)
            except Overflow:
                answer = math.inf, np.full(len(point), math.nan)
            point = trials.send(answer)
    except StopIteration as finished:
        return bool(finished.value)


def _quasi_newton_steps(problem: Problem, start: Vector) -> Steps[Totals]:
    value, gradient = yield from _evaluate(problem, start)
    search = Lbfgs(start, value, gradient, 1 / (float(np.linalg.norm(gradient)) or 1))
    problem.progress.point = lambda: search.x
    enough, steps, next_check = 1e-2 * problem.tolerance * (gradient @ gradient), 0, 256
    while True:
        moved = yield from _step(problem, search)
        steps, size = steps + 1, search.gradient @ search.gradient
        problem.progress.objective = search.value
        if size <= enough or not moved or steps >= next_check:
            verdict = yield from examine(problem, search.x)
            yield verdict
            enough, next_check = 0.1 * size * problem.tolerance / max(verdict.gap, problem.tolerance), 2 * steps
