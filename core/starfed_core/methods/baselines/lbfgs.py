"""L-BFGS, a baseline: ten pairs, a Wolfe line search, and a pass over all agents for each evaluation."""

import math

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import Overflow
from starfed_core.certificate.stall import Watch
from starfed_core.certificate.verdict import Verdict, examine
from starfed_core.maths.lbfgs import Lbfgs
from starfed_core.problems.finite_sum import Problem
from starfed_core.problems.totals import gather_totals
from starfed_core.runtime.flow import Flow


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


def solve(problem: Problem, start: Vector) -> Flow[Verdict]:
    value, gradient = yield from _evaluate(problem, start)
    search, watch = Lbfgs(start, value, gradient, 1 / (float(np.linalg.norm(gradient)) or 1)), Watch(allowed=4)
    problem.progress.point = lambda: search.x
    enough, steps, next_check = 1e-2 * problem.tolerance * (gradient @ gradient), 0, 256
    while True:
        moved = yield from _step(problem, search)
        steps, size = steps + 1, search.gradient @ search.gradient
        problem.progress.objective = search.value
        if size <= enough or not moved or steps >= next_check:
            verdict = yield from examine(problem, search.x)
            if watch.settle(verdict):
                return verdict
            enough, next_check = 0.1 * size * problem.tolerance / max(verdict.gap, problem.tolerance), 2 * steps
