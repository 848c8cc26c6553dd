"""What a peer's site computes for a logistic regression."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Rows:
    design: Floats  # its first column is the intercept's
    labels: Floats

    def __len__(self) -> int:
        return len(self.labels)

    def _chances(self, weights: Floats) -> Floats:
        chances: Floats = 0.5 + 0.5 * np.tanh(0.5 * (self.design @ weights))
        return chances

    def score(self, weights: Floats) -> Floats:
        """The gradient of the mean log likelihood."""
        residuals = self.labels - self._chances(weights)
        score: Floats = residuals @ self.design / len(self)
        return score

    def information(self, weights: Floats) -> Floats:
        """The Hessian of the mean loss."""
        chances = self._chances(weights)
        scaled = self.design * np.sqrt(chances * (1 - chances) / len(self))[:, None]
        information: Floats = scaled.T @ scaled
        return information

    def descend(self, weights: Floats, step: float, count: int) -> Floats:
        for _ in range(count):
            weights = weights + step * self.score(weights)
        return weights


def packed(symmetric: Floats) -> Floats:
    """The upper triangle, which is all that a site need send."""
    return symmetric[np.triu_indices(len(symmetric))]


def unpacked(triangle: Floats, size: int) -> Floats:
    symmetric, (rows, columns) = np.empty((size, size)), np.triu_indices(size)
    symmetric[rows, columns] = symmetric[columns, rows] = triangle
    return symmetric
