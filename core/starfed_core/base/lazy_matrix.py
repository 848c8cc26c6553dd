"""A dense matrix that is never held whole: its rows are built again whenever they are needed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from starfed_core.base.arrays import Indices, Matrix, Vector, row_chunks


@dataclass(frozen=True)
class LazyMatrix:
    """It has what the models use of an array. Rows that are taken from it are a plain array."""

    shape: tuple[int, int]
    build: Callable[[Indices | slice], Matrix]

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def T(self) -> _Transposed:
        return _Transposed(self)

    def pieces(self) -> Iterator[tuple[slice, Matrix]]:
        """Small enough to stay in the processor's cache."""
        return ((rows, self.build(rows)) for rows in row_chunks(self.shape[0], 4 * self.shape[1]))

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, tuple):
            return self.build(key)
        every_row, columns = key
        assert every_row == slice(None)
        width = len(np.arange(self.shape[1])[columns])
        return LazyMatrix((self.shape[0], width), lambda rows: self.build(rows)[:, columns])

    def __matmul__(self, other: Vector) -> Vector:
        product = np.empty((self.shape[0], *other.shape[1:]))
        for rows, piece in self.pieces():
            product[rows] = piece @ other
        return product


@dataclass(frozen=True)
class _Transposed:
    matrix: LazyMatrix

    def __matmul__(self, other: Vector) -> Vector:
        nothing = np.zeros((self.matrix.shape[1], *other.shape[1:]))
        return sum((piece.T @ other[rows] for rows, piece in self.matrix.pieces()), nothing)
