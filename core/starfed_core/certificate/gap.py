"""Bounds on F(x) - F*, and the scale that they are taken relative to."""

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.maths.penalties import Penalty
from starfed_core.maths.prox import DiagonalMetric

CURVATURE_FLOOR = 1e-8
"""With neither a matrix nor an l2 penalty, curvature is assumed to be at least this times the Hessian's diagonal."""


def gap_scale(objective: float, at_origin: float, at_natural_start: float) -> float:
    """A lower bound on F(0) - F*. A label far from zero would inflate that and loosen the tolerance with it,
    so the gain from the intercept alone is left out."""
    beyond_intercept = max(at_natural_start - objective, 1e-3 * abs(objective))
    return max(min(at_origin - objective, beyond_intercept), 1e-12 * abs(objective), 1e-300)


def curvature_floor(penalty: Penalty, diagonal: Vector) -> tuple[Vector, str]:
    """Curvature to add to the l2 penalty's so that the sum lies below F's, and the name of that argument."""
    floor, free = CURVATURE_FLOOR * diagonal, ~penalty.penalised
    l2 = float(penalty.l2.max())
    if l2 and free.any():
        # The Schur complement of the intercept, with its coupling bounded by the diagonal.
        floor[free] = diagonal[free] / (1 + 2 * diagonal[~free].sum() / l2)
    proven = bool((floor[~free] <= l2).all()) and not penalty.folded
    floor[~free] = np.maximum(floor[~free] - l2, 1e-6 * floor[~free])
    return floor, "strong convexity" if proven else "gradient"


def bound_without_matrix(penalty: Penalty, gradient: Vector, x: Vector, diagonal: Vector) -> tuple[float, str]:
    floor, kind = curvature_floor(penalty, diagonal)
    return 2 * DiagonalMetric(floor).decrease(penalty, gradient, x)[0], kind
