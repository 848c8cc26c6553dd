"""Symmetric matrices as sites send them. One that is mostly zeros, as indicators make it, is kept sparse."""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.linalg.blas import dspmv

from starfed_core.base.arrays import Indices, Matrix, Vector, packed_size, unpack

_LEAST_SPARSE_SIZE = 200


class PackedMatrix:
    def __init__(self, packed: Vector) -> None:
        """From the lower triangle, row by row."""
        self.size = (math.isqrt(8 * len(packed) + 1) - 1) // 2
        is_sparse = self.size >= _LEAST_SPARSE_SIZE and 3 * np.count_nonzero(packed) < len(packed)
        self._positions: Indices | slice = np.flatnonzero(packed) if is_sparse else slice(None)
        self._values = packed[self._positions]

    @classmethod
    def total(cls, parts: Sequence[PackedMatrix], weights: Iterable[float] | None = None) -> PackedMatrix:
        packed = np.zeros(packed_size(parts[0].size))
        for part, weight in zip(parts, itertools.repeat(1.0) if weights is None else weights, strict=False):
            part.add_to(packed, weight)
        return cls(packed)

    def add_to(self, packed: Vector, weight: float = 1.0) -> None:
        packed[self._positions] += self._values if weight == 1 else weight * self._values

    def packed(self) -> Vector:
        if isinstance(self._positions, slice):
            return self._values
        self.add_to(packed := np.zeros(packed_size(self.size)))
        return packed

    def dense(self) -> Matrix:
        return unpack(self.packed(), self.size)

    def times(self, x: Vector) -> Vector:
        if isinstance(self._positions, slice):
            return np.asarray(dspmv(self.size, 1.0, self._values, x))
        starts = np.cumsum(np.arange(self.size))
        rows = starts.searchsorted(self._positions, "right") - 1
        columns = self._positions - starts[rows]
        below = np.bincount(rows, self._values * x[columns], self.size)
        return np.asarray(below + np.bincount(columns, self._values * x[rows] * (rows != columns), self.size), float)
