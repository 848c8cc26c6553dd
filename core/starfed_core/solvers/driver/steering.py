"""How far the sites may round a Hessian that only steers."""

import numpy as np

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.maths.rounded import LEAST_WIDTH
from starfed_core.maths.spectra import is_clearly_definite
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.driver.higher_order import Step
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals, gather_totals

_LEAST_SHARES = (0.3, 3e-2, 3e-4)
"""Of its diagonal, that a Hessian may keep in its weakest direction. One that keeps less is not rounded."""
_MOST_LOST = 3e-2
"""Of a step, in that direction. Nearer the answer Newton's own error is smaller, and this shrinks with the gap."""
_IN_SINGLE_PRECISION = 1e-5
"""Enough for that, unless a column is alike with some forty others. It costs a step little in any but the weakest
directions, so it is allowed however small the gap is."""


def steering_error(problem: Problem, like: Matrix | None, gap: float = 1.0, step: Step | None = None) -> float | None:
    """For the next point. `like` is the latest Hessian, and `gap` the relative one there."""
    if like is None or not (problem.sees_replies and problem.has_changing_curvature) or problem.size < LEAST_WIDTH:
        return None
    if step and step.is_lengthened and problem.can_separate:
        return None
    matrix = like + np.diag(problem.penalty.l2)
    if (least := next((each for each in _LEAST_SHARES if is_clearly_definite(matrix, each)), None)) is None:
        return None
    return max(least * min(gap, _MOST_LOST), _IN_SINGLE_PRECISION)


def first_totals(problem: Problem, start: Vector) -> Flow[Totals]:
    """A guess is far from the answer. Any other start may be the answer itself."""
    like = problem.expected_hessian if start is problem.gathered.guess else None
    return gather_totals(problem, start, most_error=steering_error(problem, like))
