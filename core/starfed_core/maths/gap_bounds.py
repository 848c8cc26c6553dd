"""Bounds on F(x) - F*, and the scale that they are taken relative to."""

import math
from dataclasses import dataclass, replace

import numpy as np

from starfed_core.base.arrays import Mask, Matrix, Vector
from starfed_core.maths.penalties import Penalty
from starfed_core.maths.prox import ROUNDING_RIDGE, DenseMetric, DiagonalMetric

PROVEN = "strong convexity"
USEFUL_PENALTY = 1e-8
"""Against the Hessian's diagonal. A weaker l2 penalty proves too little, and the curvature is measured instead.
Stationarity under a nonconvex penalty is also stated as if there were this much curvature."""
OBJECTIVE_ROUNDING = 1e-12
"""Of an objective that is summed over many rows. Two values that differ by a smaller share cannot be told apart."""

_LEAST_GAIN = 1e-3
"""Of the objective. Features that explain nothing would otherwise be held to a tolerance of nothing."""
MOST_STANDARD_ERRORS = 100
"""The scale is at most the gap this far from the minimum, so a tolerance of 1e-12 means 1e-4 standard errors."""
_LAST_DIGITS = 1e-15
"""A few units in a double's last place. No gap below this share of the objective can be reached."""
_ABOVE_ZERO = 1e-300
"""The scale is a divisor."""
_EXACT_FIT_TOLERANCES = 100
"""Residuals under so many tolerances of the label's spread give standard errors of 0, for all that one can tell."""
_EMPTY_DIAGONAL = 1e-8
"""Of a typical diagonal: it stands in for an entry with no curvature at all, and makes a gradient there count more."""
_NO_DIAGONAL = 1e-30
"""It scales a diagonal that must not be relied on, so that any l2 penalty outweighs it."""
_FINITE_STEP = 1e-14
"""Of the diagonal. Where the penalty gives all the curvature, this much more keeps the step's metric positive."""
_FINITE_STEP_SHARE = 1e-6
"""The same, as a share of the least curvature, where the penalty gives only some of it."""


def gap_scale(objective: float, at_origin: float, at_natural_start: float, squared_error: float = math.inf) -> float:
    """A lower bound on F(0) - F*. A label far from zero would inflate that and loosen the tolerance with it,
    so the gain from the intercept alone is left out.

    However much the model explains, it is also bounded in standard errors; `squared_error` is the gap at one.
    """
    beyond_intercept = max(at_natural_start - objective, _LEAST_GAIN * abs(objective))
    gain = max(min(at_origin - objective, beyond_intercept), OBJECTIVE_ROUNDING * abs(objective), _ABOVE_ZERO)
    reachable = _LAST_DIGITS * max(abs(at_natural_start), abs(objective))
    return min(gain, max(MOST_STANDARD_ERRORS**2 * squared_error, reachable, _ABOVE_ZERO))


def is_exact_fit(objective: float, at_natural_start: float, tolerance: float) -> bool:
    return 0 <= objective <= (_EXACT_FIT_TOLERANCES * tolerance) ** 2 * at_natural_start


def penalty_suffices(penalty: Penalty, diagonal: Vector) -> bool:
    """A diagonal bounds an intercept's curvature, but not that of parameters which move together."""
    inside, is_enough = penalty.penalised, penalty.l2.any() and not penalty.has_free_blocks
    return bool(is_enough and (USEFUL_PENALTY * diagonal[inside] <= penalty.l2[inside]).all())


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
    coupling: Vector | None = None
    """The Hessian's row for the intercept, where that is the only coefficient without a penalty."""

    @property
    def positive_diagonal(self) -> Vector:
        if self.diagonal is None:
            return self.units
        return np.where(self.diagonal > 0, self.diagonal, _EMPTY_DIAGONAL * self.units)

    @property
    def needs_measuring(self) -> bool:
        """Whether nothing at hand bounds the curvature from below."""
        has_matrix = self.hessian is not None and not self.needs_duality_gap
        is_penalty_alone = self.penalty.strong_convexity and (self.diagonal is None or self.needs_duality_gap)
        is_settled = self.penalty.folded or penalty_suffices(self.penalty, self.positive_diagonal)
        return self.diagonal is not None and not (has_matrix or is_penalty_alone or is_settled)

    def bound(self, least_curvature: float = ROUNDING_RIDGE) -> Bound:
        """Twice the fall of the quadratic model: near a minimum twice the gap, and on a logistic tail the gap.
        `least_curvature`, against the diagonal, counts where the model `needs_measuring`."""
        penalty, x, gradient = self.penalty, self.point, self.gradient
        if penalty.folded:
            gradient = gradient + penalty.folded.gradient(x)
        if self.hessian is not None and not self.needs_duality_gap:
            hessian = self.hessian + np.diag(penalty.folded.convex_curvature(x)) if penalty.folded else self.hessian
            fall, step = DenseMetric(hessian, units=self.units).decrease(penalty, gradient, x)
            return Bound(2 * fall, "curvature", step)
        if penalty.strong_convexity and (self.diagonal is None or self.needs_duality_gap):
            return bound_without_matrix(penalty, gradient, x, _NO_DIAGONAL * self.positive_diagonal, 0.0)
        bound = bound_without_matrix(penalty, gradient, x, self.positive_diagonal, least_curvature)
        if self.coupling is not None and bound.kind == PROVEN:
            return replace(bound, gap=min(bound.gap, self._gap_with_coupling(self.coupling)))
        return replace(bound, gap=math.inf) if self.diagonal is None else bound

    def _gap_with_coupling(self, coupling: Vector) -> float:
        """The intercept takes its Newton step, and the l2 penalty answers for the slopes that this leaves."""
        inside = self.penalty.penalised
        slope, curvature = self.gradient[~inside].item(), coupling[~inside].item()
        if not curvature > 0:
            return math.inf
        gradient = self.gradient - inside * coupling * (slope / curvature)
        metric = DiagonalMetric(np.where(inside, _FINITE_STEP * self.positive_diagonal, curvature))
        return 2 * metric.decrease(self.penalty, gradient, self.point)[0]

    def on_set(self, chosen: Mask, hessian: Matrix) -> LocalModel:
        gradient, units = self.gradient[chosen], self.units[chosen]
        return LocalModel(self.penalty.on(chosen), self.point[chosen], gradient, hessian, hessian.diagonal(), units)

    def bound_from_set(self, chosen: Mask, hessian: Matrix) -> Bound:
        """The Newton step d on a working set changes a gradient entry outside it by at most `sqrt(H_jj d'Hd)`.
        If that frees no coordinate there, the step is the whole model's, and so is the bound."""
        inside, outside = self.on_set(chosen, hessian).bound(), ~chosen
        slack = self.penalty.slack_at_zero(self.gradient)[outside]
        holds = (slack >= np.sqrt(self.positive_diagonal[outside] * inside.gap)).all()
        return Bound(inside.gap, inside.kind) if holds else self.bound()

    def movable(self) -> Mask:
        """The coordinates that are free, or would leave their bound or kink."""
        step = DiagonalMetric(self.positive_diagonal).step(self.penalty, self.gradient, self.point, 1.0) - self.point
        return np.asarray(self.penalty.free_coordinates(self.point) | (step != 0))


def bound_without_matrix(penalty: Penalty, gradient: Vector, x: Vector, diagonal: Vector, least: float) -> Bound:
    """`least` bounds the Hessian plus the l2 penalty from below, against their diagonal."""
    inside, l2, is_proven = penalty.penalised, float(penalty.l2.max()), penalty_suffices(penalty, diagonal)
    least = USEFUL_PENALTY if penalty.folded else least
    added = np.maximum(least * diagonal - penalty.l2, _FINITE_STEP_SHARE * least * diagonal)
    if is_proven:
        added = _FINITE_STEP * diagonal
        # The Schur complement of the intercept, with its coupling bounded by the diagonal.
        added[~inside] = diagonal[~inside] / (1 + 2 * diagonal[inside].sum() / l2)
    gap = 2 * DiagonalMetric(added).decrease(penalty, gradient, x)[0]
    return Bound(gap, PROVEN if is_proven and not penalty.folded else "gradient")
