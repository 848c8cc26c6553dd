"""Column statistics that add up across sites."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Annotated, Any

import numpy as np
from scipy import sparse

from starfed_core.base.arrays import Indices, Mask, Vector
from starfed_core.base.errors import BadMessage
from starfed_core.base.lazy_matrix import LazyMatrix
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.message import Message
from starfed_core.protocol.slots import Array, Length, sized


@dataclass(frozen=True)
class ColumnMoments(Message):
    mean: Annotated[Vector, Array("mean", Disclosure.MOMENTS, Length.ANY)]
    squares: Annotated[Vector, Array("squares", Disclosure.MOMENTS, Length.ANY)]
    nonzero: Annotated[Vector, Array("nonzero", Disclosure.MOMENTS, Length.ANY)]


@dataclass(frozen=True)
class Moments:
    rows: float
    mean: Vector
    squares: Vector
    """Summed squared deviations from the mean; raw squares would lose a column of large, close values."""
    nonzero: Vector

    @classmethod
    def empty(cls, width: int, rows: float = 0.0) -> Moments:
        return cls(rows, np.zeros(width), np.zeros(width), np.zeros(width))

    @classmethod
    def read(cls, sent: ColumnMoments | None, rows: float, width: int) -> Moments:
        if sent is None:
            raise BadMessage("it lacks the columns' moments")
        return cls(
            rows, *(sized("a vector of moments", each, width) for each in (sent.mean, sent.squares, sent.nonzero))
        )

    @classmethod
    def of_columns(cls, rows: int, columns: list[Vector]) -> Moments:
        moments = cls.empty(len(columns), rows)
        for index, values in enumerate(columns if rows else []):
            # Taken about the first value, a constant column has its exact mean and no variance at all.
            shifted = values - values[0]
            shift = shifted.mean()
            shifted -= shift
            moments.mean[index], moments.squares[index] = values[0] + shift, shifted @ shifted
            moments.nonzero[index] = np.count_nonzero(values != 0)
        return moments

    @classmethod
    def of_indicators(cls, rows: float, counts: Vector) -> Moments:
        share = counts / max(rows, 1)
        return cls(rows, share, counts * (1 - share), counts)

    @classmethod
    def side_by_side(cls, rows: float, parts: list[Moments]) -> Moments:
        parts = [cls.empty(0), *parts]
        return cls(rows, *map(np.concatenate, zip(*((p.mean, p.squares, p.nonzero) for p in parts), strict=True)))

    def message(self) -> ColumnMoments:
        return ColumnMoments(self.mean, self.squares, self.nonzero)

    @property
    def variance(self) -> Vector:
        return self.squares / max(self.rows, 1)

    def with_zeros_hidden(self, is_full: Mask | bool) -> Moments:
        """A column can be made to be zero only where a guess at a row is right. So its count of nonzero values is kept
        only if it follows from the mean and the variance, as that of an indicator does."""
        with np.errstate(all="ignore"):
            implied = np.nan_to_num(self.rows / (1 + self.variance / self.mean**2))
        instead = np.where(is_full, self.rows, np.maximum(np.ceil(implied), 1))
        return replace(self, nonzero=np.where(np.isclose(implied, self.nonzero, 1e-9), self.nonzero, instead))

    def take(self, columns: Indices | slice) -> Moments:
        return Moments(self.rows, self.mean[columns], self.squares[columns], self.nonzero[columns])

    def spread(self, columns: Indices, width: int) -> Moments:
        """These columns at the given positions among `width`, the others all zero."""
        wide = Moments.empty(width, self.rows)
        wide.mean[columns], wide.squares[columns], wide.nonzero[columns] = self.mean, self.squares, self.nonzero
        return wide

    def __add__(self, other: Moments) -> Moments:
        rows = self.rows + other.rows
        share, apart = other.rows / (rows or 1), other.mean - self.mean
        squares = self.squares + other.squares + apart**2 * self.rows * share
        return Moments(rows, self.mean + share * apart, squares, self.nonzero + other.nonzero)


def matrix_moments(matrix: Any) -> Moments:
    rows, width = matrix.shape
    if isinstance(matrix, LazyMatrix):
        return reduce(operator.add, (matrix_moments(piece) for _, piece in matrix.pieces()))
    if not sparse.issparse(matrix):
        return Moments.of_columns(rows, list(matrix.T))
    nonzero = column_sums(matrix, width, lambda values, columns: None)
    # As for dense columns, a full one is taken about one of its own values.
    origin = np.where(nonzero == rows, matrix[:1].toarray().sum(axis=0), 0.0)
    mean = origin + column_sums(matrix, width, lambda values, columns: values - origin[columns]) / max(rows, 1)
    squares = column_sums(matrix, width, lambda values, columns: (values - mean[columns]) ** 2)
    return Moments(rows, mean, squares + (rows - nonzero) * mean**2, nonzero)


def entry_pieces(matrix: Any) -> list[slice]:
    """Of a sparse matrix's entries, so that temporaries stay small beside it."""
    return [slice(start, min(start + 2**17, matrix.nnz)) for start in range(0, matrix.nnz, 2**17)]


def column_sums(matrix: Any, width: int, term: Callable[[Vector, Indices], Vector | None]) -> Vector:
    """Of a term computed from the entries' values and columns; None counts the entries."""
    sums = np.zeros(width)
    for part in entry_pieces(matrix):
        sums += np.bincount(matrix.indices[part], term(matrix.data[part], matrix.indices[part]), width)
    return sums
