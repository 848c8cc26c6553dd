"""A guess at the Hessian that costs no round: the columns' second moments, as if they were uncorrelated."""

import math
from dataclasses import dataclass

import numpy as np

from starfed_core.base.arrays import Indices, Matrix, Vector


@dataclass(frozen=True)
class MomentMatrix:
    """`diag(variance) + mean mean'`, once for each output. Both vectors have an entry for each coordinate."""

    variance: Vector
    mean: Vector
    outputs: int = 1

    @property
    def diagonal(self) -> Vector:
        return self.variance + self.mean**2

    def scaled(self, factor: float) -> MomentMatrix:
        return MomentMatrix(factor * self.variance, math.sqrt(factor) * self.mean, self.outputs)

    def restricted(self, where: Indices | slice) -> MomentMatrix:
        return MomentMatrix(self.variance[where], self.mean[where], self.outputs)

    def plus(self, diagonal: Vector) -> MomentMatrix:
        return MomentMatrix(self.variance + diagonal, self.mean, self.outputs)

    def times(self, x: Matrix) -> Matrix:
        """Of a vector, or of each row of a matrix."""
        return self.variance * x + self.mean * self._summed_by_output(self.mean * x)

    def solve(self, right: Vector) -> Vector:
        plain, along = right / self.variance, self.mean / self.variance
        return plain - along * self._summed_by_output(self.mean * plain) / (
            1 + self._summed_by_output(self.mean * along)
        )

    def _summed_by_output(self, x: Matrix) -> Matrix:
        if self.outputs == 1:
            return np.asarray(x.sum(axis=-1, keepdims=True))
        sums = x.reshape(*x.shape[:-1], -1, self.outputs).sum(axis=-2)
        return np.tile(sums, x.shape[-1] // self.outputs)
