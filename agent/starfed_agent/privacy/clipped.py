"""Sums over clipped rows, in integers, so that no rounding can make one row count for more than its bound."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from starfed_core.base.arrays import Indices, Matrix, Vector
from starfed_core.maths.families.base import Family
from starfed_core.protocol.operations.noisy import GREATEST_CLIP, LENGTH_EDGES, ClippedRows, IntegerSums

_STEPS, _ROOT_STEPS = 2**26, 2**14
"""Of a bound, for a vector's entries and for those that are multiplied."""
_INSIDE = 1 - 1e-9
_DIAGONAL, _OFF_DIAGONAL = 10, 14
"""An entry off the diagonal stands for two, so it may weigh up to the root of 2 as much for the same sensitivity."""
_CHUNK_NUMBERS = 2**19


class ClippedRegression(ClippedRows):
    def __init__(self, matrix: Any, labels: Vector, family: Family, longest: float) -> None:
        """The matrix begins with a column of ones, and the labels lie in [-1, 1]."""
        self._matrix, self._labels, self._family, self._longest = matrix, labels, family, longest
        self.size = matrix.shape[1]

    def gradient(self, x: Vector, clip: float) -> IntegerSums:
        total, unit = np.zeros(self.size, np.int64), clip * self._longest / _STEPS
        for rows, predictor, labels in self._chunks(x):
            residuals = self._residuals(predictor, labels)
            room = _INSIDE * clip * self._longest / _lengths(rows)
            if self._family.has_classes:
                # Clipping would shorten the rare class alone. A weight that ignores the label leaves the fit unbiased.
                residuals *= np.minimum(room / np.maximum(np.abs(residuals), 1 - np.abs(residuals)), 1)
            total += _whole(rows * np.clip(residuals, -room, room)[:, None] / unit).sum(axis=0)
        return IntegerSums(total, float(_STEPS), unit)

    def lengths(self, x: Vector) -> IntegerSums:
        total = np.zeros(len(LENGTH_EDGES) - 1, np.int64)
        for rows, predictor, labels in self._chunks(x):
            lengths = np.abs(self._residuals(predictor, labels)) * _lengths(rows) / self._longest
            total += np.histogram(lengths, LENGTH_EDGES[::-1])[0][::-1]
        return IntegerSums(total * _ROOT_STEPS, float(_ROOT_STEPS), 1 / _ROOT_STEPS)

    def matrix(self, x: Vector) -> IntegerSums:
        total, unit = np.zeros((self.size, self.size), np.int64), self._longest / _ROOT_STEPS
        for rows, predictor, labels in self._chunks(x):
            # A chunk's products stay below 2^53, so they are exact in floating point.
            scaled = np.trunc(rows * np.sqrt(self._curvatures(predictor, labels))[:, None] / unit)
            total += _whole(scaled.T @ scaled)
        weights = np.where(np.eye(self.size, dtype=bool), _DIAGONAL, _OFF_DIAGONAL)[lower := np.tril_indices(self.size)]
        return IntegerSums(weights * total[lower], float(_DIAGONAL * _ROOT_STEPS**2), unit**2 / weights)

    def moments(self, x: Vector) -> IntegerSums:
        total, unit = np.zeros(2 * self.size, np.int64), np.sqrt(2) * self._longest / _STEPS
        for rows, predictor, labels in self._chunks(x):
            total += _whole(np.hstack([rows, rows**2]) * self._curvatures(predictor, labels)[:, None] / unit).sum(
                axis=0
            )
        return IntegerSums(total, float(_STEPS), float(unit))

    def _residuals(self, predictor: Vector, labels: Vector) -> Vector:
        return np.asarray(np.clip(np.nan_to_num(self._family.slope(predictor, labels)), -GREATEST_CLIP, GREATEST_CLIP))

    def _curvatures(self, predictor: Vector, labels: Vector) -> Vector:
        shares = self._family.curvature(predictor, labels) / self._family.curvature_bound
        return np.asarray(np.clip(np.nan_to_num(shares), 0, 1))

    def _chunks(self, x: Vector) -> Iterator[tuple[Matrix, Vector, Vector]]:
        """Whatever the plan and the point are, these rows keep their bounds."""
        step = max(_CHUNK_NUMBERS // self.size, 1)
        for start in range(0, len(self._labels), step):
            rows = self._matrix[start : start + step]
            rows = np.asfortranarray(rows.toarray() if sparse.issparse(rows) else rows)
            rows = np.clip(np.nan_to_num(rows), -1, 1)
            rows *= _INSIDE * np.minimum(self._longest / _lengths(rows), 1)[:, None]
            yield rows, _row_sums(rows * x), self._labels[start : start + step]


def _row_sums(terms: Matrix) -> Vector:
    """Column by column. BLAS and `sum` choose their order of adding by a row's place and the chunk's shape, so an added
    row would change how the others round."""
    total = np.zeros(len(terms))
    for column in terms.T:
        total += column
    return total


def _lengths(rows: Matrix) -> Vector:
    return np.sqrt(_row_sums(rows * rows))


def _whole(values: Matrix) -> Indices:
    """Toward zero, which makes no row longer."""
    return np.trunc(values).astype(np.int64)
