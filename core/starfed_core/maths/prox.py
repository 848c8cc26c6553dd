"""Prox steps: minimise `<gradient, x> + penalty(x) + eta * distance(centre, x)` in a given geometry."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import lapack

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.base.errors import Overflow
from starfed_core.maths.penalties import Penalty

ROUNDING_RIDGE = 1e-13
"""Relative to the diagonal: a smaller eigenvalue of a summed Hessian is rounding."""


type Step = Callable[[Vector, Vector], Vector]
"""From a gradient and a centre to the next point."""


class Metric(ABC):
    @abstractmethod
    def step(self, penalty: Penalty, gradient: Vector, centre: Vector, eta: float) -> Vector: ...

    def steps_with(self, penalty: Penalty, eta: float) -> Step:
        """`step`, for many steps of one length."""
        return lambda gradient, centre: self.step(penalty, gradient, centre, eta)

    def blend(self, first: Vector, second: Vector, share: float) -> Vector:
        """The centre that stands for two distance terms, the second with this share of their weight."""
        return first + share * (second - first)


class QuadraticMetric(Metric):
    @abstractmethod
    def times(self, x: Vector) -> Vector: ...

    @abstractmethod
    def _separable_step(self, penalty: Penalty, gradient: Vector, centre: Vector, eta: float) -> Vector: ...

    def step(self, penalty: Penalty, gradient: Vector, centre: Vector, eta: float) -> Vector:
        if penalty.is_separable:
            return self._separable_step(penalty, gradient, centre, eta)
        inside = penalty.penalised
        scale = float(np.abs(gradient).max() + eta * np.abs(self.times(inside * 1.0)).max())

        def at(multiplier: float) -> Vector:
            if penalty.ball is None:
                return self._separable_step(penalty, gradient + multiplier * inside, centre, eta)
            return self._separable_step(replace(penalty, l2=penalty.l2 + multiplier * inside), gradient, centre, eta)

        order, radius = (2, penalty.ball) if penalty.ball else (1, penalty.simplex or 1.0)

        def excess(multiplier: float) -> float:
            return float(np.linalg.norm(at(multiplier)[inside], order)) - radius

        if penalty.ball and excess(0.0) <= 0:
            return at(0.0)
        x = at(_falling_root(excess, scale))
        x[inside] *= radius / np.linalg.norm(x[inside], order)
        return x

    def decrease(self, penalty: Penalty, gradient: Vector, x: Vector) -> tuple[float, Vector]:
        """How far the quadratic model at x can fall, and the step that gets there."""
        if penalty.is_separable and not (penalty.has_l1 or penalty.has_bounds):  # x plus the step may round to x
            step = self.step(penalty, gradient + penalty.l2 * x, np.zeros(len(x)), 1.0)
        else:
            step = self.step(penalty, gradient, x, 1.0) - x
        fall = -(gradient @ step + 0.5 * step @ self.times(step) + penalty.change(x, step))
        # The exact fall is at least the quadratic term, which has no cancellation.
        return max(float(fall), 0.5 * float(step @ (self.times(step) + penalty.l2 * step))), step


def _falling_root(function: Callable[[float], float], scale: float) -> float:
    from scipy.optimize import brentq  # slow to import, and few jobs get here

    direction = np.sign(function(0.0))
    near, far = 0.0, direction * scale * 1e-6
    while direction * function(far) > 0 and np.isfinite(far):
        near, far = far, far * 16
    if not np.isfinite(function(far)):
        raise Overflow("a prox step overflowed")
    return float(brentq(function, near, far, xtol=1e-300, rtol=1e-15, disp=False)) if direction else 0.0


class DiagonalMetric(QuadraticMetric):
    def __init__(self, weights: Vector) -> None:
        self.weights = weights

    def times(self, x: Vector) -> Vector:
        return self.weights * x

    def _separable_step(self, penalty: Penalty, gradient: Vector, centre: Vector, eta: float) -> Vector:
        curvature = eta * self.weights
        return penalty.shrink(curvature * centre - gradient, curvature)

    def steps_with(self, penalty: Penalty, eta: float) -> Step:
        if penalty.has_l1 or penalty.is_constrained:
            return super().steps_with(penalty, eta)
        curvature = eta * self.weights
        with_penalty = curvature + penalty.l2
        return lambda gradient, centre: (curvature * centre - gradient) / with_penalty


class DenseMetric(QuadraticMetric):
    """A positive semidefinite matrix, made definite by `ridge` times its diagonal."""

    def __init__(self, matrix: Matrix, ridge: float = ROUNDING_RIDGE, units: Vector | None = None) -> None:
        """`units` is a typical diagonal, for coordinates that have no curvature at this point."""
        diagonal = matrix.diagonal()
        self.matrix = matrix.copy()
        self.matrix.flat[:: len(matrix) + 1] += ridge * np.where(diagonal > 0, diagonal, 1 if units is None else units)
        self._factored: tuple[Any, ...] = (None, None, None, None)

    def times(self, x: Vector) -> Vector:
        return np.asarray(self.matrix @ x)

    def solve(self, l2: Vector, right: Vector) -> Vector:
        return self._solve(l2, 1.0, None, right)

    def _solve(self, l2: Vector, eta: float, free: np.ndarray | None, right: Vector) -> Vector:
        """Solve with `eta * matrix + l2` on the free coordinates; the last factor is kept, as it mostly recurs."""
        key = (eta, None if free is None else free.tobytes())
        if self._factored[0] != key or self._factored[1] is not l2:
            system = eta * self.matrix
            system.flat[:: len(system) + 1] += l2
            self._factored = (key, l2, cholesky(system if free is None else system[free][:, free]))
        return np.asarray(lapack.dpotrs(self._factored[2], right, lower=True)[0])

    def _separable_step(self, penalty: Penalty, gradient: Vector, centre: Vector, eta: float) -> Vector:
        if not (penalty.has_l1 or penalty.has_bounds):
            return centre - self._solve(penalty.l2, eta, None, gradient + penalty.l2 * centre)
        x = np.clip(centre, penalty.lower, penalty.upper)
        settled = False
        for _ in range(10 * len(x) + 50):
            slope = gradient + eta * self.times(x - centre) + penalty.l2 * x
            moved, settled = self._active_set_move(penalty, eta, x, slope, settled)
            if moved is None:
                break
            x = moved
        return x

    def _active_set_move(
        self, penalty: Penalty, eta: float, x: Vector, slope: Vector, settled: bool
    ) -> tuple[Vector | None, bool]:
        """One Newton move inside a face where the penalty is smooth. `settled`: x is optimal on its own face."""
        upward = slope + np.where(x >= 0, penalty.l1, -penalty.l1)
        downward = slope + np.where(x > 0, penalty.l1, -penalty.l1)
        at_wall = ((x == 0) & (penalty.l1 > 0)) | (x <= penalty.lower) | (x >= penalty.upper)
        noise = 1e-14 * (np.abs(slope) + penalty.l1)
        rising = at_wall & (x < penalty.upper) & (upward < -noise)
        falling = at_wall & (x > penalty.lower) & (downward > noise)
        slope = np.where(falling, downward, upward)
        while True:
            free = ~at_wall | rising | falling
            if not free.any() or (settled and not (rising | falling).any()):
                return None, True
            move = np.zeros(len(x))
            move[free] = -self._solve(penalty.l2, eta, free, slope[free])
            wrong_way = (rising & (move <= 0)) | (falling & (move >= 0))
            if not wrong_way.any():
                break
            rising, falling = rising & ~wrong_way, falling & ~wrong_way
        kinked = penalty.l1 > 0
        floor = np.where(kinked & (x > 0), np.maximum(penalty.lower, 0), penalty.lower)
        ceiling = np.where(kinked & (x < 0), np.minimum(penalty.upper, 0), penalty.upper)
        wall = np.where(move > 0, ceiling, floor)
        room = np.divide(wall - x, move, out=np.full(len(x), np.inf), where=move != 0)
        if room.min() >= 1:
            return x + move, True

        def change(point: Vector) -> float:
            step = point - x
            return float(slope @ step + 0.5 * step @ (eta * self.times(step) + penalty.l2 * step))

        # Stopping at the first wall always descends; a longer, clipped move often settles many coordinates at once.
        lengths = [length for length in (1.0, 0.25, 0.03) if length > room.min()] + [room.min()]
        return min((np.where(room <= length, wall, x + length * move) for length in lengths), key=change), False


class EntropyMetric(Metric):
    """Relative entropy on the simplex; an intercept stays Euclidean."""

    def __init__(self, inside: np.ndarray) -> None:
        self.inside = inside

    def step(self, penalty: Penalty, gradient: Vector, centre: Vector, eta: float) -> Vector:
        inside, radius = penalty.penalised, penalty.simplex or 1.0
        x = centre - gradient / eta
        exponent = _log(centre[inside]) - gradient[inside] / (eta * radius)
        weights = np.exp(exponent - exponent.max())
        x[inside] = radius * weights / weights.sum()
        return x

    def blend(self, first: Vector, second: Vector, share: float) -> Vector:
        centre = super().blend(first, second, share)
        centre[self.inside] = np.exp(super().blend(_log(first[self.inside]), _log(second[self.inside]), share))
        return centre


def _log(weights: Vector) -> Vector:
    # A weight that has underflowed must be able to come back.
    return np.log(np.maximum(weights, 1e-100))


def cholesky(matrix: Matrix) -> Matrix:
    """The lower factor, with the least further ridge that rounding makes necessary."""
    for ridge in (0.0, 1e-12, 1e-10, 1e-8, 1e-4):
        factor, failed = lapack.dpotrf(matrix + np.diag(ridge * matrix.diagonal()) if ridge else matrix, lower=True)
        if not failed and np.isfinite(factor.diagonal()).all():
            return np.asarray(factor)
    raise Overflow("a curvature matrix is not positive semidefinite")


def project(penalty: Penalty, x: Vector) -> Vector:
    """The nearest feasible point."""
    bare = replace(penalty, l1=0 * penalty.l1, l2=0 * penalty.l2)
    return DiagonalMetric(np.ones(len(x))).step(bare, np.zeros(len(x)), x, 1.0)
