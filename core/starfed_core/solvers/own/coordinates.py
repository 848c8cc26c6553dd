"""The coordinates that a user's method works in."""

import inspect

import numpy as np
from numpy.typing import ArrayLike

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import Overflow
from starfed_core.solvers.problems.finite_sum import Problem


class Coordinates:
    """The columns all have one scale in them, as they do for the built-in baselines, unless `steps = "paper"`."""

    def __init__(self, problem: Problem) -> None:
        self.are_scaled = problem.pooled.has_rows and not problem.follows_paper
        self.weights = problem.moment_matrix.diagonal + problem.penalty.l2 if self.are_scaled else np.ones(problem.size)
        self.scales: Vector = np.sqrt(self.weights)

    def for_method(self, point: Vector) -> Vector:
        return point * self.scales

    def for_sites(self, x: ArrayLike) -> Vector:
        if inspect.isgenerator(x):
            raise TypeError("a question to the sites needs `yield from`")
        point: Vector = np.asarray(x, dtype=float)
        if point.shape != self.scales.shape:
            raise ValueError(f"a point has shape {point.shape}, not {self.scales.shape}")
        if not np.isfinite(point).all():
            raise Overflow("the method's point is not finite; its steps may be too long")
        return point / self.scales
