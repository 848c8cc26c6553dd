"""Array types, and the packed form in which symmetric matrices travel."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

MANY_ROWS = 2**17
"""From here on, a copy of a column is worth avoiding."""


def narrowest(count: int) -> np.dtype[Any]:
    """The least signed type for positions among so many, with room to add or subtract 1."""
    return np.min_scalar_type(-count - 2)


def counted(codes: Indices, count: int) -> Indices:
    """`np.bincount`, which would first widen them all."""
    counts = np.zeros(count, int)
    for rows in row_chunks(len(codes), 8):
        if count > MANY_ROWS:
            np.add.at(counts, codes[rows], 1)
        else:
            counts += np.bincount(codes[rows], minlength=count)
    return counts


def dense_ranks(values: NDArray[Any]) -> Indices:
    """From 0 and without gaps; equal values share one. It takes a third of the memory of `np.unique`."""
    order = np.argsort(values)
    ordered, ranks = values[order], np.zeros(len(values), np.promote_types(narrowest(len(values)), np.int32))
    ranks[order[1:]] = (ordered[1:] != ordered[:-1]).cumsum(dtype=ranks.dtype)
    return ranks


def packed_size(width: int) -> int:
    return width * (width + 1) // 2


@lru_cache(maxsize=4)
def _lower_triangle(width: int) -> Mask:
    return np.tri(width, dtype=bool)


def pack(matrix: Matrix) -> Vector:
    """The lower triangle, row by row; BLAS reads this as its packed upper form."""
    return matrix[_lower_triangle(len(matrix))]


def unpack(packed: Vector, width: int) -> Matrix:
    matrix = np.empty((width, width))
    matrix[_lower_triangle(width)] = packed
    matrix.T[_lower_triangle(width)] = packed
    return matrix


def total(vectors: list[Vector]) -> Vector:
    """The sum in list order, without stacking the terms."""
    result = np.zeros_like(vectors[0])
    for vector in vectors:
        result += vector
    return result


def row_chunks(rows: int, numbers_per_row: int) -> list[slice]:
    """Pieces whose copies stay small."""
    step = max(2**20 // max(numbers_per_row, 1), 256)
    return [slice(start, start + step) for start in range(0, rows, step)]


def weighted_gram(parts: list[Matrix], weights: Vector) -> Matrix:
    """`V diag(weights) V'`, where V is the parts stacked, without a second copy of V."""
    count, root = sum(map(len, parts)), np.sqrt(weights)
    gram = np.zeros((count, count))
    for chunk in row_chunks(len(weights), count):
        scaled = np.concatenate([part[:, chunk] for part in parts]) * root[chunk]
        gram += scaled @ scaled.T
    return gram


def mix_in_place(vectors: Matrix, mixing: Matrix) -> Matrix:
    """`mixing @ vectors`, written over the first rows of `vectors`."""
    for chunk in row_chunks(vectors.shape[1], len(vectors)):
        vectors[: len(mixing), chunk] = mixing @ vectors[:, chunk]
    return vectors[: len(mixing)]
