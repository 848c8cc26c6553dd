"""Newton's method at one site, to a minimum or to the limit that the fit tends to where some rows are separated.

Along a direction that separates rows, slope and curvature vanish together. The other directions converge meanwhile to
their fit to the remaining rows. So both parts of the Newton decrement must end small, each by its own measure.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from starfed_core.base.arrays import Mask, Matrix, Vector
from starfed_core.maths.loss import Loss
from starfed_core.maths.rounding import is_level
from starfed_core.maths.spectra import whitener
from starfed_core.models.one_site.columns import OwnColumns
from starfed_core.protocol.operations.of_models import BiasedRows
from starfed_core.solvers.certificate.separation import VANISHED

_MOST_STEPS = 500
_LENGTHS = 0.5 ** np.arange(80)
_ENOUGH_FALL = 0.1
"""Of what the slope promises."""
_LEAST_CURVATURE = 1e-12
"""Of the greatest. What is below it may be all rounding."""
_CLOSE = 1e-12
"""The length of the last step, in squared standard errors."""
_SPENT = 1e-13
"""Of the greatest curvature: what the separated rows may still have of the mean loss."""
_RESOLUTION = 1e-14
"""Of the predictors' size. A shorter step is lost in rounding."""


@dataclass(frozen=True)
class Curvature:
    """A Hessian's spectrum against the design's own."""

    directions: Matrix
    values: Vector
    level: float

    @classmethod
    def of(cls, hessian: Matrix, whitening: Matrix, level: float) -> Curvature:
        """`level` is the greatest curvature at the start, since all may vanish."""
        values, vectors = np.linalg.eigh(whitening.T @ hessian @ whitening)
        level = max(level, float(values[-1])) or 1.0
        return cls(whitening @ vectors, np.maximum(values, _LEAST_CURVATURE * level), level)

    @property
    def has_vanished(self) -> Mask:
        return np.asarray(self.values < VANISHED * self.level)

    def solve(self, vector: Vector) -> Vector:
        return np.asarray(self.directions @ (vector @ self.directions / self.values))

    def parts(self, vector: Vector) -> tuple[float, float]:
        """Of its square in the inverse: along the directions that keep their curvature, and along the others."""
        squares = (vector @ self.directions) ** 2 / self.values
        return float(squares[~self.has_vanished].sum()), float(squares[self.has_vanished].sum())


class OwnProblem:
    """The site's mean loss; with Firth's penalty, if the model has that."""

    def __init__(self, columns: OwnColumns, loss: Loss) -> None:
        plan, self._sums, self._loss = columns.plan, columns.sums, loss
        self._weight = plan.total_weight
        self._metric = block_diag(np.kron(columns.gram, np.eye(plan.outputs)), np.eye(plan.further))
        self._whitening = whitener(self._metric)
        self.start = np.zeros(plan.size)
        self.start[0] = plan.start_intercept
        at_start = self._whitening.T @ self._sums.hessian(self.start) @ self._whitening
        self._level = float(np.linalg.eigvalsh(at_start)[-1]) if np.isfinite(at_start).all() else 0.0

    def curvature(self, hessian: Matrix) -> Curvature:
        return Curvature.of(hessian, self._whitening, self._level)

    def squared_size(self, x: Vector) -> float:
        """Of a row's predictor, on average."""
        return float(x @ self._metric @ x)

    def minimum(self, x: Vector) -> Vector | None:
        """None if it was not reached."""
        value = self._value(x)
        for _ in range(_MOST_STEPS):
            gradient, hessian = self._derivatives(x)
            if not (math.isfinite(value) and np.isfinite(hessian).all() and np.isfinite(gradient).all()):
                return None
            curvature = self.curvature(hessian)
            if self._is_settled(x, value, gradient, curvature):
                return x
            step = -curvature.solve(gradient)
            if (lower := self._descend(x, value, step, float(gradient @ step))) is None:
                return None
            x, value = lower
        return None

    def _is_settled(self, x: Vector, value: float, gradient: Vector, curvature: Curvature) -> bool:
        rows, (kept, vanished) = self._sums.rows, curvature.parts(gradient)
        # As if the weights' mean were 1, so that their unit does not matter.
        close = _CLOSE * self._loss.squared_error(value, rows, rows)
        rounding = curvature.level * _RESOLUTION**2 * self.squared_size(x)
        return kept <= max(close, rounding) and vanished <= _SPENT * curvature.level

    def _descend(self, x: Vector, value: float, step: Vector, slope: float) -> tuple[Vector, float] | None:
        for length in _LENGTHS.tolist():
            trial = self._value(x + length * step)
            has_fallen = trial <= value + _ENOUGH_FALL * length * slope
            if math.isfinite(trial) and (has_fallen or (length == 1 and is_level(trial, value))):
                return x + length * step, trial
        return None

    def _value(self, x: Vector) -> float:
        value = self._sums.value(x)
        if not (isinstance(self._sums, BiasedRows) and math.isfinite(value)):
            return value
        sign, logarithm = np.linalg.slogdet(self._sums.hessian(x))
        return value - float(logarithm) / (2 * self._weight) if sign > 0 else math.inf

    def _derivatives(self, x: Vector) -> tuple[Vector, Matrix]:
        gradient, hessian = self._sums.gradient(x), self._sums.hessian(x)
        if not isinstance(self._sums, BiasedRows):
            return gradient, hessian
        curvature = self.curvature(hessian)
        inverse = curvature.directions / curvature.values @ curvature.directions.T
        more_gradient, more_hessian = self._sums.bias_terms(x, inverse)
        return gradient + more_gradient, hessian + more_hessian
