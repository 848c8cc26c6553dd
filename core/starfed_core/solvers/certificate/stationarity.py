"""The evidence where the sites' own functions need not be convex: a gradient that is small, and nothing more."""

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import Overflow
from starfed_core.maths.concavity import concave_direction, feasible_lengths
from starfed_core.maths.prox import DiagonalMetric
from starfed_core.protocol.operations.derivatives import HessianVector, ValuesAlongLine
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import Ending
from starfed_core.solvers.certificate.verdict import Verdict, judge_slope
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals

NOT_CONVEX = Ending(
    "incomplete",
    "a function that was declared convex curves downward, or its gradient does not belong to its values; "
    "with LocalFunction(..., convex=False) a run looks for a stationary point",
)
_NOTICEABLE = 1e-3
"""Of the objective: the least gain that counts as a scale, and the least fall that makes a saddle worth a warning."""
_ABOVE_ZERO = 1e-100
_SADDLE_PASSES = 20


def _scale(problem: Problem, objective: float) -> float:
    """What the run has gained, but no more than the objective's own size or 1, which a bad start would inflate."""
    assert problem.gathered.references is not None
    gain = max(max(problem.gathered.references) - objective, _NOTICEABLE * abs(objective), _ABOVE_ZERO)
    return min(gain, max(abs(objective), 1.0))


def relative_slope(problem: Problem, x: Vector, objective: float, gradient: Vector) -> float:
    """Dennis and Schnabel's relative gradient, squared: the most that the objective changes to first order, as a
    share of its scale, when one parameter moves by its own size or by 1. Bounds and kinks count as they hold it."""
    penalty, scale, sizes = problem.penalty, _scale(problem, objective), np.maximum(np.abs(x), 1.0)
    gradient = gradient + penalty.folded.gradient(x) if penalty.folded else gradient
    weights = scale / sizes**2
    _, step = DiagonalMetric(weights).decrease(penalty, gradient, x)
    slopes = np.abs(step) * (weights + penalty.l2) * sizes / scale
    return float(np.square(slopes.max()))


def judge_stationarity(problem: Problem, found: Totals) -> Flow[Verdict[Totals]]:
    slope = relative_slope(problem, found.point, found.objective, found.gradient)
    problem.progress.objective, problem.progress.gap = found.objective, min(slope, 1.0)
    verdict = judge_slope(found, slope, _scale(problem, found.objective), problem.tolerance)
    if verdict.ending and (lower := (yield from _lower_nearby(problem, found))) is not None:
        problem.progress.warn(
            f"this stationary point is no minimum: the objective is {found.objective:.4g} here and {lower:.4g} "
            "nearby; give another starting point"
        )
    return verdict


def _lower_nearby(problem: Problem, found: Totals) -> Flow[float | None]:
    """A noticeably lower objective along a direction of negative curvature, if one turns up."""
    x, penalty = found.point, problem.penalty

    def times(direction: Vector) -> Flow[Vector]:
        summed = yield from problem.sites.summed(HessianVector(x, None, direction), "certificate")
        return summed.product + penalty.l2 * direction

    try:
        direction = yield from concave_direction(times, penalty, x, _SADDLE_PASSES)
        if direction is None or not len(lengths := feasible_lengths(penalty, x, direction)):
            return None
        line = yield from problem.sites.summed(ValuesAlongLine(x, None, direction, lengths), "certificate")
    except Overflow:
        return None
    lowest = min(value + penalty.value(x + each * direction) for each, value in zip(lengths, line.values, strict=True))
    return float(lowest) if lowest < found.objective - _NOTICEABLE * _scale(problem, found.objective) else None
