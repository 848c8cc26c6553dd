"""A Hessian learnt from how a gradient changed between points: BFGS, kept as its pairs."""

import math

import numpy as np
from scipy.linalg import solve_triangular

from starfed_core.base.arrays import Vector
from starfed_core.maths.moment_matrix import MomentMatrix
from starfed_core.maths.prox import cholesky

_ASYMMETRY = 0.01
"""Two pairs that disagree by more than this share were not made by one quadratic."""
_FLAT = 1e-5
"""A move between nearly equal columns says nothing of the scale in the other directions."""
_TOWARD_STEEP = 0.25
"""Moves favour flat directions, and a scale that is read along them makes steps overshoot. One that is read along the
gradient's change, as in L-BFGS, makes them timid where sites differ. A geometric mean gives it this weight."""


class SecantMatrix:
    """`scale * prior - shrinking' shrinking + changes' changes`. The scale follows the latest pairs."""

    def __init__(self, prior: MomentMatrix, memory: int, has_flat_directions: bool) -> None:
        """`has_flat_directions`: there are fewer rows than coordinates, so a move's curvature understates theirs."""
        self.prior, self._memory, self._has_flat_directions = prior, memory, has_flat_directions
        self.forget()

    def forget(self) -> None:
        self.scale, self._steepest = 1.0, 0.0
        self._moves = self.changes = self.shrinking = np.zeros((0, len(self.prior.variance)))

    def times(self, x: Vector) -> Vector:
        return np.asarray(
            self.scale * self.prior.times(x) - self.shrinking @ x @ self.shrinking + self.changes @ x @ self.changes
        )

    def learn(self, move: Vector, change: Vector) -> None:
        curvature, expected = float(move @ change), float(move @ self.prior.times(move))
        if not curvature > 1e-14 * self.scale * expected > 0:
            return
        self._steepest = max(self._steepest, curvature / expected)
        if self._has_flat_directions:
            self.scale = math.sqrt(change @ self.prior.solve(change) / expected)
        move, change = self._conjugated(move, change)
        if not self._has_flat_directions:
            self._rescale(move, change)
        length = math.sqrt(move @ change)
        self._moves = np.vstack([self._moves, move / length])[-self._memory :]
        self.changes = np.vstack([self.changes, change / length])[-self._memory :]
        # The compact form of Byrd, Nocedal and Schnabel.
        images, earlier = self.scale * self.prior.times(self._moves), np.tril(self._moves @ self.changes.T, -1)
        root = cholesky(images @ self._moves.T + earlier @ earlier.T)
        self.shrinking = solve_triangular(root, images + earlier @ self.changes, lower=True, check_finite=False)

    def _rescale(self, move: Vector, change: Vector) -> None:
        """The scale stands for the directions that no pair has shown, so it is read from the new part of a move."""
        curvature = float(move @ change)
        along_move = curvature / float(move @ self.prior.times(move))
        along_change = float(change @ self.prior.solve(change)) / curvature
        if along_move > _FLAT * self._steepest:
            latest = along_move * (along_change / along_move) ** _TOWARD_STEEP
            self.scale = math.sqrt(self.scale * latest) if len(self._moves) else latest

    def _conjugated(self, move: Vector, change: Vector) -> tuple[Vector, Vector]:
        """A pair that is conjugate to the earlier ones leaves them satisfied, so a quadratic is learnt exactly
        in as many steps as it has dimensions."""
        curvature, pair = float(move @ change), (move, change)
        for old_move, old_change in zip(self._moves[::-1], self.changes[::-1], strict=True):
            one_way, other_way = float(move @ old_change), float(old_move @ change)
            agree = abs(one_way - other_way) < _ASYMMETRY * math.sqrt(curvature)
            if agree and max(one_way**2, one_way * other_way) < 0.9999 * curvature:
                move, change = move - one_way * old_move, change - one_way * old_change
                curvature -= one_way * other_way
        return (move, change) if move @ change > 0 else pair  # rounding may have left it no curvature
