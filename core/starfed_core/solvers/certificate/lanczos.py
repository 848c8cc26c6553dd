"""Measuring the least curvature by Lanczos's method, from products with the Hessian alone."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from starfed_core.base import limits
from starfed_core.base.arrays import Vector
from starfed_core.maths.prox import ROUNDING_RIDGE
from starfed_core.runtime.flow import Flow

_UNLUCKY = 1e-8
"""A random vector has less than this share of its expected weight on a given direction once in 12,000 times."""
_TRIED = np.geomspace(ROUNDING_RIDGE, 1.0, 105)
"""The bounds that may be shown: eight to each power of ten."""
_MOST_STEPS = 500
_EXHAUSTED = 1e-15
"""Of the largest eigenvalue. A shorter residual is rounding, so no new direction is left."""
_BELOW_OVERFLOW = 1e100
"""A polynomial's square must stay finite."""

_Product = Callable[[Vector], Flow[Vector]]


class Least(NamedTuple):
    curvature: float
    is_definite: bool = False
    """No direction was left out as rounding."""


def least_curvature(
    hessian_times: _Product, precondition: _Product, start: Vector, dimension: int, weighted: bool = False
) -> Flow[Least]:
    """A lower bound on the eigenvalues of the preconditioned Hessian, leaving out those that are rounding.
    Where none can be shown it is that rounding level, which assumes nothing.

    `start` is random, with the same expected weight on every eigenvector or, if `weighted`, the eigenvalue's.
    The Christoffel function of the Lanczos polynomials bounds the weight that it can have at any other eigenvalue;
    where that is far below the expected one, there is none.
    """
    residuals: list[Vector] = []
    directions: list[Vector] = []
    diagonal: list[float] = []
    beside: list[float] = []
    residual, direction = start, (yield from precondition(start))
    length = math.sqrt(max(float(residual @ direction), 0))
    expected = (_TRIED / length**2 if weighted and length else np.full(len(_TRIED), 1 / dimension)) * _UNLUCKY
    before, polynomial, squares, least = 0 * _TRIED, np.ones(len(_TRIED)), np.ones(len(_TRIED)), ROUNDING_RIDGE
    kept = max(limits.MATRIX_BYTES // (64 * len(start)), 2)
    while length and len(diagonal) < _MOST_STEPS:
        residuals, directions = [*residuals, residual / length][-kept:], [*directions, direction / length][-kept:]
        residual = yield from hessian_times(directions[-1])
        diagonal.append(float(residual @ directions[-1]))
        for each, dual in 2 * list(zip(residuals, directions, strict=True))[::-1]:
            residual = residual - (dual @ residual) * each
        direction = yield from precondition(residual)
        length, ritz = math.sqrt(max(float(residual @ direction), 0)), eigvalsh_tridiagonal(diagonal, beside)
        lowest = float(ritz[ritz > ROUNDING_RIDGE].min(initial=1.0))
        if length <= _EXHAUSTED * ritz[-1] or (not weighted and len(diagonal) == dimension <= kept):
            return Least(lowest / 2, bool(ritz[0] > ROUNDING_RIDGE))  # every direction has been seen
        following = (_TRIED - diagonal[-1]) * polynomial - (beside[-1] if beside else 0.0) * before
        before, polynomial = polynomial, np.clip(following / length, -_BELOW_OVERFLOW, _BELOW_OVERFLOW)
        squares, beside = squares + polynomial**2, [*beside, length]
        ruled_out = np.logical_and.accumulate((squares * expected >= 1) & (lowest / 2 >= _TRIED))
        least = float(_TRIED[ruled_out].max(initial=ROUNDING_RIDGE))
        if ruled_out.any() and least >= lowest / 4:
            return Least(least, bool(ritz[0] > ROUNDING_RIDGE))
    return Least(least)
