"""Measuring the least curvature without a matrix."""

import math
from abc import ABC, abstractmethod

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.runtime.flow import Flow

_MOST_PRODUCTS, _ABOVE_ZERO = 2000, 1e-300
_BY_CHANCE = 0.1
"""The random side's part along the weakest direction may be only this share of the expected one."""
_WEAK, _RUNAWAY = 1e12, 1e18
"""Of the random side's squared length. Longer solutions mean under a millionth and a billionth of the curvature at the
start. A fit that only a few rows keep finite can lie between the two."""
_BY_RARE_CHANCE = 1e-4
"""For such a one, which a separation could pass for."""


class ProbeSpace(ABC):
    """Directions in which predictions can change. H is the loss's Hessian, and G what it is at the natural start."""

    dimension: int
    """A rough count will do."""
    most_products: int = _MOST_PRODUCTS
    accuracy: float = 1e-12
    """The share of the squared residual that may be left."""
    vanished: Vector | None = None
    """Where the probe found no curvature."""

    @abstractmethod
    def random_side(self) -> Flow[Vector]:
        """G r, for a random r whose part along each direction has a `squared_length` of about 1."""

    @abstractmethod
    def precondition(self, residual: Vector) -> Flow[Vector]: ...

    @abstractmethod
    def hessian_times(self, direction: Vector) -> Flow[Vector]: ...

    @abstractmethod
    def squared_length(self, direction: Vector) -> float: ...


def least_relative_curvature(space: ProbeSpace) -> Flow[float | None]:
    """About the least of H against G, on the low side; 0 if it has vanished, and None if that cannot be told.

    Solves `H d = G r` by conjugate gradients. d dwarfs r exactly when some direction has lost its curvature.
    """
    residual = yield from space.random_side()
    direction = yield from space.precondition(residual)
    solution, size = np.zeros(len(residual)), float(residual @ direction)
    goal = space.accuracy * size / space.dimension
    for _ in range(min(space.most_products, _MOST_PRODUCTS)):
        if size <= goal:
            is_weak = (squared := space.squared_length(solution)) > _WEAK * space.dimension
            return (_BY_RARE_CHANCE if is_weak else _BY_CHANCE) / max(math.sqrt(squared), 1.0)
        image = yield from space.hessian_times(direction)
        length = size / max(float(direction @ image), _ABOVE_ZERO)
        solution, residual = solution + length * direction, residual - length * image
        if not space.squared_length(solution) < _RUNAWAY * space.dimension:
            space.vanished = solution
            return 0.0
        preconditioned = yield from space.precondition(residual)
        before, size = size, float(residual @ preconditioned)
        direction = preconditioned + size / before * direction
    return None
