"""Bounds on F(x) - F*, and the scale that they are taken relative to."""

import math
from dataclasses import dataclass, replace

import numpy as np

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.maths.penalties import Penalty
from starfed_core.maths.prox import DenseMetric, DiagonalMetric

PROVEN = "strong convexity"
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
    return floor, PROVEN if proven else "gradient"


@dataclass(frozen=True)
class Bound:
    gap: float
    kind: str
    """The name of the argument."""
    step: Vector | None = None
    """The Newton step, where the Hessian is known."""


@dataclass(frozen=True)
class LocalModel:
    """F near one point, from the exact derivatives of its loss there."""

    penalty: Penalty
    point: Vector
    gradient: Vector
    hessian: Matrix | None
    diagonal: Vector | None
    units: Vector
    """A typical diagonal."""
    needs_duality_gap: bool = False
    """Curvature says nothing about a loss with a kink, so only the l2 penalty counts."""

    def bound(self) -> Bound:
        """Twice the fall of the quadratic model: near a minimum twice the gap, and on a logistic tail the gap."""
        penalty, x, gradient = self.penalty, self.point, self.gradient
        if penalty.folded:
            gradient = gradient + penalty.folded.gradient(x)
        if self.hessian is not None and not self.needs_duality_gap:
            hessian = self.hessian + np.diag(penalty.folded.convex_curvature(x)) if penalty.folded else self.hessian
            fall, step = DenseMetric(hessian, units=self.units).decrease(penalty, gradient, x)
            return Bound(2 * fall, "curvature", step)
        diagonal = (
            self.units if self.diagonal is None else np.where(self.diagonal > 0, self.diagonal, 1e-8 * self.units)
        )
        if penalty.strong_convexity and (self.diagonal is None or self.needs_duality_gap):
            return bound_without_matrix(penalty, gradient, x, 1e-30 * diagonal)
        bound = bound_without_matrix(penalty, gradient, x, diagonal)
        return replace(bound, gap=math.inf) if self.diagonal is None else bound


def bound_without_matrix(penalty: Penalty, gradient: Vector, x: Vector, diagonal: Vector) -> Bound:
    floor, kind = curvature_floor(penalty, diagonal)
    return Bound(2 * DiagonalMetric(floor).decrease(penalty, gradient, x)[0], kind)
