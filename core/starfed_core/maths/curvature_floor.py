"""A lower bound on a Hessian that takes two vectors: `H >= u u' + diag(least)`, less a margin for rounding.

u comes from the product of H with one direction, as a rule the intercept's, and so holds the columns' weighted means.
What is left of H holds their covariances. Summed over sites, the means restore the curvature of a column that is
constant at each site.
"""

import numpy as np
from scipy.linalg import eigvalsh, lapack

from starfed_core.base.arrays import Matrix, Vector

_MARGIN = 1e-11
"""Of the diagonal: far more than the rounding in a summed Hessian, or in its inverse."""


def least_curvatures(hessian: Matrix, direction: Vector) -> Vector:
    """The diagonal part. Each entry is in proportion to what its column keeps beside all the others, so columns that
    are nearly collinear spoil only their own."""
    diagonal, least = hessian.diagonal(), np.zeros(len(hessian))
    held = diagonal > 0
    if not held.any() or not np.isfinite(hessian).all():
        return least
    root = np.sqrt(diagonal[held])
    means = _rank_one(hessian @ direction, direction, diagonal)[held] / root
    rest = hessian[np.ix_(held, held)] / root / root[:, None] - np.outer(means, means)
    factor, has_failed = lapack.dpotrf(rest + _MARGIN * np.eye(len(root)), lower=True)
    if has_failed:
        return least
    inverse = lapack.dpotri(factor, lower=True)[0]
    kept = 1 / inverse.diagonal()
    correlations = inverse * np.sqrt(np.outer(kept, kept))
    shares = kept / eigvalsh(correlations, lower=True)[-1]
    # Powers of two serve as well, and tell the server only a few bits about each column.
    least[held] = diagonal[held] * 2.0 ** np.floor(np.log2(shares))
    return least


def floor_matrix(direction: Vector, products: list[Vector], diagonals: list[Vector], least: Vector) -> Matrix:
    """Below the sum of some Hessians, from each one's product and diagonal, and the sum of their `least_curvatures`."""
    means = np.array([_rank_one(product, direction, own) for product, own in zip(products, diagonals, strict=True)])
    return np.asarray(means.T @ means + np.diag(least - 2 * _MARGIN * sum(diagonals)))


def _rank_one(product: Vector, direction: Vector, diagonal: Vector) -> Vector:
    """By Cauchy and Schwarz, `H >= H v v' H / v' H v`. The margin keeps a product that is all rounding harmless."""
    along = float(direction @ product + _MARGIN * direction**2 @ diagonal)
    return product / np.sqrt(along) if along > 0 else np.zeros(len(product))
