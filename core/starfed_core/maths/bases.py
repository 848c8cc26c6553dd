"""Orthogonal polynomials and splines, with the columns that R's `poly`, `ns` and `bs` give."""

from collections.abc import Sequence

import numpy as np

from starfed_core.base.arrays import Matrix, Vector


def standard_powers(values: Vector, about: Sequence[float], degree: int) -> Vector:
    """The sums of powers 0 to 2 * degree, which are all that `orthogonal_polynomials` needs of the rows."""
    center, scale = about[:2]
    standard = (values - center) / scale
    return np.array([np.sum(standard**power) for power in range(2 * degree + 1)])


def polynomial_factor(sums: Sequence[float] | Vector) -> Matrix | None:
    """The Cholesky factor of the powers' Gram matrix; None if there are too few distinct values for this degree."""
    size = len(sums) // 2 + 1
    gram = np.asarray(sums, dtype=float)[np.add.outer(np.arange(size), np.arange(size))]
    try:
        lower = np.linalg.cholesky(gram)
    except np.linalg.LinAlgError:
        return None
    return lower if (lower.diagonal() ** 2 > 1e-11 * gram.diagonal()).all() else None


def orthogonal_polynomials(values: Vector, center: float, scale: float, lower: Matrix) -> Matrix:
    """Each has unit length over all sites' rows."""
    powers = np.vander((values - center) / scale, len(lower), increasing=True)
    return np.asarray(powers @ np.linalg.inv(lower).T[:, 1:])


def spline_basis(
    values: Vector, knots: Sequence[float], boundary: Sequence[float], degree: int, is_natural: bool
) -> Matrix:
    """Beyond the boundary a natural spline is a line, and another continues its last piece."""
    from scipy.interpolate import BSpline  # slow to import

    every = np.array([*[boundary[0]] * (degree + 1), *knots, *[boundary[1]] * (degree + 1)])
    splines = BSpline(every, np.eye(len(every) - degree - 1)[:, 1:], degree)
    if not is_natural:
        return np.asarray(splines(values))
    inside = np.clip(values, boundary[0], boundary[1])
    basis = splines(inside) + (values - inside)[:, None] * splines(inside, nu=1)
    return np.asarray(basis @ np.linalg.qr(splines(boundary, nu=2).T, mode="complete")[0][:, 2:])
