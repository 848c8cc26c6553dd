"""Array types, and the packed form in which symmetric matrices travel."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.floating[Any]]
Matrix = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]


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
