"""A site's share of a multinomial model's loss."""

from typing import Any

import numpy as np
from scipy import sparse

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.maths.spectra import Operator
from starfed_core.models.glm.sums import Regression
from starfed_core.models.observations import Observations, scaled_gram


class MultinomialRegression(Regression):
    """x is a matrix with a row for each column of the design and a column for each class with free coefficients."""

    @property
    def _fixed(self) -> int:
        return len(self._plan.classes) - self._plan.outputs

    def _linear(self, data: Observations, x: Vector) -> Matrix:
        by_class = np.zeros((self._width, len(self._plan.classes)))  # np.pad would outweigh a small site's product
        by_class[:, self._fixed :] = x.reshape(self._width, -1)
        return np.asarray(data.matrix @ by_class)

    def _pull_back(self, data: Observations, shares: Vector, by_row: Matrix) -> Vector:
        return np.asarray((data.transposed @ (shares[:, None] * by_row[:, self._fixed :])).ravel())

    def hessian_times(self, x: Vector) -> Operator:
        data, chances = self._data, self._loss.mean(self._predictor(self._data, x))

        def product(direction: Vector) -> Vector:
            change = chances * self._linear(data, direction)
            return self._pull_back(data, self._shares, change - chances * change.sum(axis=1, keepdims=True))

        return product

    def _by_class(self, chunk: Observations, factors: Matrix) -> Matrix:
        rows = chunk.matrix.toarray() if sparse.issparse(chunk.matrix) else chunk.matrix
        return np.asarray((rows[:, :, None] * factors[:, None, self._fixed :]).reshape(len(rows), self.size))

    def _chunk_hessian(self, chunk: Observations, x: Vector) -> Matrix:
        chances, outputs = self._loss.mean(self._predictor(chunk, x)), self._plan.outputs
        hessian = -scaled_gram(self._by_class(chunk, chances), np.sqrt(chunk.weights))
        for output, own in enumerate(chances.T[self._fixed :]):
            hessian[output::outputs, output::outputs] = scaled_gram(
                chunk.matrix, np.sqrt(chunk.weights * own * (1 - own))
            )
        return hessian

    def _scores(self, chunk: Observations, x: Vector) -> tuple[Any, Vector]:
        return self._by_class(chunk, self._loss.slope(self._predictor(chunk, x), chunk.labels)), chunk.weights
