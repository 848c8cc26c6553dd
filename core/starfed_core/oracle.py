"""An agent's own function. Only `value_and_gradient` is required; the rest defaults to differences of gradients."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from starfed_core.arrays import Matrix, Vector
from starfed_core.errors import InputError
from starfed_core.messages import Reply

Operator = Callable[[Vector], Vector]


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
            return np.asarray(
                (self.gradient(x + length * direction) - self.gradient(x - length * direction)) / (2 * length)
            )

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
        return float((np.abs(after - before) / np.maximum(after + before, 1e-300)).max() * 2)

    def lipschitz(self) -> float:
        """A bound on the curvature everywhere."""
        raise InputError('steps = "paper" needs the function\'s Lipschitz constant; give it, or use steps = "auto"')

    def set_width(self, width: float) -> None:
        """For losses with a quadratic zone."""
        raise InputError("this function has no smoothing to set")

    def facts(self, x: Vector) -> dict[str, float]:
        """What a certificate needs to know beyond derivatives."""
        return {}

    def report(self, kind: str, x: Vector) -> Reply:
        """Sums about the fit that no method needs: `moments`, `inference`, `evaluation` or `solution`."""
        raise InputError(f"this agent has no {kind} to report")


def as_matrix(operator: Operator, size: int) -> Matrix:
    matrix = np.array([operator(unit) for unit in np.eye(size)]).reshape(size, size)
    return 0.5 * (matrix + matrix.T)


def top_eigenvalue(operator: Operator, size: int, tolerance: float = 1e-10) -> float:
    """Of a positive semidefinite operator, rounded up by the tolerance."""
    from scipy.sparse.linalg import LinearOperator, eigsh  # slow to import, and the default method never needs it

    start = np.random.default_rng(0).standard_normal(size)
    image = operator(start)
    if not np.isfinite(image).all():
        return math.inf
    if not image.any():
        return 0.0
    if size <= 128:
        return float(np.linalg.eigvalsh(as_matrix(operator, size))[-1])
    wrapped = LinearOperator((size, size), matvec=operator, dtype=float)
    return float(eigsh(wrapped, k=1, which="LA", v0=start, tol=tolerance, rng=0)[0][0]) * (1 + tolerance)
