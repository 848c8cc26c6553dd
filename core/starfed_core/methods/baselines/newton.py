"""Synchronous proximal Newton with a line search, a baseline."""

from starfed_core.base.arrays import Vector
from starfed_core.certificate.stall import Watch
from starfed_core.certificate.verdict import STALLED, Verdict, judge
from starfed_core.methods.driver.newton_step import newton_step
from starfed_core.problems.finite_sum import Problem
from starfed_core.problems.totals import gather_totals
from starfed_core.runtime.flow import Flow


def solve(problem: Problem, start: Vector) -> Flow[Verdict]:
    problem.progress.point = lambda: start
    best, watch = (yield from judge(problem, (yield from gather_totals(problem, start)))), Watch(allowed=6)
    while not watch.settle(best):
        better, _ = yield from newton_step(problem, best)
        if better is None:
            best.ending = STALLED
        best = better or best
    return best
