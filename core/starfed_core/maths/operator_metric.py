"""Prox steps in a metric that is too large to write down, solved approximately."""

import numpy as np

from starfed_core.base.arrays import Mask, Vector
from starfed_core.maths.penalties import Penalty
from starfed_core.maths.prox import DiagonalMetric, QuadraticMetric
from starfed_core.maths.spectra import Operator

_MOST_FACES, _MOST_PRODUCTS, _REDUCTION = 8, 60, 1e-4


class OperatorMetric(QuadraticMetric):
    def __init__(self, times: Operator, diagonal: Vector) -> None:
        """`diagonal` need only be rough."""
        self._times, self._diagonal = times, diagonal

    def times(self, x: Vector) -> Vector:
        return self._times(x)

    def _separable_step(self, penalty: Penalty, gradient: Vector, centre: Vector, eta: float) -> Vector:
        """Conjugate gradients on one face of the penalty after another. Every move lowers the model."""
        x = np.clip(centre, penalty.lower, penalty.upper)
        slope = gradient + eta * self.times(x - centre)
        for _ in range(_MOST_FACES if penalty.has_l1 or penalty.has_bounds else 1):
            probe = DiagonalMetric(self._diagonal).step(penalty, slope, x, eta)
            signs = np.sign(np.where(x == 0, probe, x))
            free = penalty.free_coordinates(x) | (probe != x)
            move = self._newton_move(eta, penalty.l2, free, slope + penalty.l2 * x + penalty.l1 * signs)
            for length in 0.5 ** np.arange(30):
                trial = np.clip(x + length * move, penalty.lower, penalty.upper)
                step = np.where((penalty.l1 > 0) & (trial * signs < 0), 0.0, trial) - x
                pull = eta * self.times(step)
                if (slope + 0.5 * pull) @ step + penalty.change(x, step) < 0:
                    break
            else:
                return x
            x, slope = x + step, slope + pull
        return x

    def _newton_move(self, eta: float, l2: Vector, free: Mask, slope: Vector) -> Vector:
        residual, move, scaling = -slope * free, np.zeros(len(slope)), 1 / (eta * self._diagonal + l2)
        direction, size = scaling * residual, float(residual @ (scaling * residual))
        goal = _REDUCTION * size
        for _ in range(_MOST_PRODUCTS):
            image = free * (eta * self.times(direction) + l2 * direction)
            if size <= goal or (curvature := float(direction @ image)) <= 0:
                break
            move, residual = move + size / curvature * direction, residual - size / curvature * image
            before, size = size, float(residual @ (scaling * residual))
            direction = scaling * residual + size / before * direction
        return move
