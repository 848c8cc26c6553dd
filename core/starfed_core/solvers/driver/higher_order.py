"""Newton's step, with what is known of the third derivative. That costs no site anything, and often saves a pass.

The last two Hessians give it along the last move. In the other directions it is what it would be if the rows, weighted
by their curvatures, were normal. Where the curvature falls too fast for a cubic, as it does under separation, it is
taken to go on falling at that rate.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, eigh

from starfed_core.base.arrays import Vector
from starfed_core.maths.families.base import Family
from starfed_core.maths.prox import DenseMetric, QuadraticMetric
from starfed_core.solvers.problems.finite_sum import Expansion, Problem

Pull = Callable[[Vector], Vector]
"""From a step, what the gradient there holds beyond the Hessian's part."""

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_WEIGHTS /= _WEIGHTS.sum()
_TURNS = 3
_MOST_CORRECTION = 0.5
"""Of the step's squared length. A cubic that changes it more is no guide."""
_LEFT_OVER = 2e-3
"""A hopeful guess at the share of the correction's squared length that it misses."""
_STEEP = 0.3
"""The fall of the curvature's logarithm over a Newton step, beyond which a cubic will not do. On a tail it is 1."""
_LONGEST = 6.0
"""Times the last move."""
_FALLEN = 0.7
"""A direction that has kept more of its curvature over the last move takes Newton's step."""


class Step(NamedTuple):
    move: Vector
    decrement: float
    """That of Newton's own step."""
    foreseen: float = math.inf
    """The decrement to hope for after the move."""
    is_lengthened: bool = False
    """So the next Hessian may be far weaker than this one."""


def newton_move(problem: Problem, here: Expansion, metric: QuadraticMetric) -> Step:
    """`metric` is that of the Hessian here. The problem remembers the expansion for the next call."""
    fall, step = metric.decrease(problem.penalty, here.gradient, here.point)
    if not problem.has_changing_curvature or problem.penalty.is_constrained:
        return Step(step, 2 * fall)
    before = problem.gathered.before(here)
    with np.errstate(all="ignore"):
        if before and (longer := _along_falling_curvature(problem, before, here, step)) is not None:
            return Step(longer, 2 * fall, is_lengthened=True)
        if (pull := _cubic_pull(problem, before, here)) is None:
            return Step(step, 2 * fall)
        move = step
        for _ in range(_TURNS):
            if np.isfinite(gradient := here.gradient + pull(move)).all():
                move = metric.decrease(problem.penalty, gradient, here.point)[1]
        change = float((move - step) @ (metric.times(move - step) + problem.penalty.l2 * (move - step)))
    if not 0 < change < _MOST_CORRECTION * 2 * fall:
        return Step(step, 2 * fall)
    return Step(move, 2 * fall, _LEFT_OVER * change)


def _cubic_pull(problem: Problem, before: Expansion | None, here: Expansion) -> Pull | None:
    normal = _normal_pull(problem, here)
    if before is None:
        return normal
    move, bend = here.point - before.point, here.hessian - before.hessian
    image = here.hessian @ move
    # The gradients show how the third derivative itself has changed along the move.
    along = 3 * (image - here.gradient + before.gradient) - 2 * bend @ move

    def pull(step: Vector) -> Vector:
        share = float(image @ step / (image @ move))
        known = share * (bend @ step) + share**2 * along
        across = step - share * move
        return np.asarray(known + normal(across) if normal else known)

    return pull


def _normal_pull(problem: Problem, here: Expansion) -> Pull | None:
    """The Hessian holds the rows' mean and covariance, if there is an intercept."""
    family, x, mass = problem.loss, here.point, here.hessian[0, 0]
    if not (isinstance(family, Family) and family.curvature_growth and problem.pooled.plan.intercept):
        return None
    mean = here.hessian[0] / mass
    spread = here.hessian @ x / mass - mean * (mean @ x)
    deviation = math.sqrt(max(float(x @ spread), 1e-30))
    spread, predictors = spread / deviation, mean @ x + deviation * _NODES + problem.typical_offset
    below, above = (family.curvature(predictors + each, 0 * predictors) for each in (-1e-3, 1e-3))
    growths = mass * _WEIGHTS * np.log(above / below) / 2e-3

    def pull(step: Vector) -> Vector:
        across = here.hessian @ step / mass - mean * (mean @ step) - spread * (spread @ step)
        moves = mean @ step + spread @ step * _NODES
        squares = growths * (moves**2 + step @ across) / 2
        return np.asarray(squares.sum() * mean + squares @ _NODES * spread + growths @ moves * across)

    return pull


def _along_falling_curvature(problem: Problem, before: Expansion, here: Expansion, step: Vector) -> Vector | None:
    """The two Hessians share directions in which each is diagonal, and each direction has its own rate."""
    penalty = problem.penalty
    if penalty.has_l1:
        return None
    move, ridge = here.point - before.point, np.diag(penalty.l2)
    old, new = before.hessian + ridge, here.hessian + ridge
    if not np.log((move @ old @ move) / (move @ new @ move)) * (move @ new @ step) / (move @ new @ move) > _STEEP:
        return None
    roots = np.sqrt(np.where(old.diagonal() > 0, old.diagonal(), problem.units))
    reference, present = (DenseMetric(each / np.outer(roots, roots), 1e-11).matrix for each in (old, new))
    try:
        ratios, directions = eigh(present, reference)
    except LinAlgError, ValueError:
        return None
    moved, steps = (directions.T @ (reference @ (roots * each)) for each in (move, step))
    falls = np.clip(np.nan_to_num(-np.log(ratios) * steps / moved), 1e-6, 1 - 1e-9)
    logs, reach = -np.log1p(-falls), np.abs(moved / steps)
    wanted, longest = logs / falls, np.maximum(_LONGEST * reach, 1)
    factors = np.minimum(wanted, longest)
    factors = np.where(ratios < _FALLEN, np.nan_to_num(factors, nan=1.0), 1.0)
    return np.asarray(step + directions @ ((factors - 1) * steps) / roots)
