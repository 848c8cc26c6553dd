"""An agent's own function. Only `value_and_gradient` is required; the rest defaults to differences of gradients."""

from abc import ABC, abstractmethod

import numpy as np

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.base.errors import InputError
from starfed_core.maths.spectra import Operator, as_matrix


class Oracle(ABC):
    size: int
    rows = 0
    convexity = 0.0
    """A known modulus of strong convexity."""

    @abstractmethod
    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]: ...

    def value(self, x: Vector) -> float:
        return self.value_and_gradient(x)[0]

    def gradient(self, x: Vector) -> Vector:
        return self.value_and_gradient(x)[1]

    def sampled_gradient(self, x: Vector, count: int, rng: np.random.Generator) -> tuple[Vector, int]:
        """An unbiased estimate from `count` samples, and how many it took."""
        return self.gradient(x), self.rows

    def hessian_times(self, x: Vector) -> Operator:
        def product(direction: Vector) -> Vector:
            moved = direction != 0
            if not moved.any():
                return direction
            length = 1e-5 / np.abs(direction[moved] / (1 + np.abs(x[moved]))).max()
            step = length * direction
            change = self.gradient(x + step) - self.gradient(x - step)
            return np.asarray(change / (2 * length))

        return product

    def hessian(self, x: Vector) -> Matrix:
        matrix = as_matrix(self.hessian_times(x), self.size)
        values, vectors = np.linalg.eigh(matrix) if np.isfinite(matrix).all() else (np.zeros(1), matrix)
        return matrix if values[0] >= 0 else (vectors * np.maximum(values, 0)) @ vectors.T

    def diagonal(self, x: Vector) -> Vector:
        """The Hessian's diagonal; by default its mean, from one probe."""
        probe = np.random.default_rng(0).choice([-1.0, 1.0], self.size)
        return np.full(self.size, max(probe @ self.hessian_times(x)(probe), 0) / self.size)

    def drift(self, old: Vector, new: Vector) -> float:
        """The relative change in curvature between two points."""
        before, after = self.diagonal(old), self.diagonal(new)
        change, size = np.abs(after - before), np.maximum(after + before, 1e-300)
        return float((change / size).max() * 2)

    def lipschitz(self) -> float:
        """A bound on the curvature everywhere."""
        raise InputError('steps = "paper" needs the function\'s Lipschitz constant; give it, or use steps = "auto"')

    def set_smoothing(self, smoothing: float) -> None:
        """For losses with a quadratic zone."""
        raise InputError("this function has no smoothing to set")
