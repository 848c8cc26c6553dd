"""Eigenvalues of operators, and the rank of matrices."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from starfed_core.base.arrays import Mask, Matrix, Vector

Operator = Callable[[Vector], Vector]


RANK_TOLERANCE = 1e-12
INVOLVED = 1e-5
"""A smaller entry of a unit direction is rounding."""


def as_matrix(operator: Operator, size: int) -> Matrix:
    matrix = np.array([operator(unit) for unit in np.eye(size)]).reshape(size, size)
    return 0.5 * (matrix + matrix.T)


def top_eigenvalue(operator: Operator, size: int, tolerance: float = 1e-10) -> float:
    """Of a positive semidefinite operator, rounded up by the tolerance."""
    from scipy.sparse.linalg import LinearOperator, eigsh  # slow to import, and the default method never needs it

    start = np.random.default_rng(0).standard_normal(size)
    image = operator(start)
    if not np.isfinite(image).all():
        return math.inf
    if not image.any():
        return 0.0
    if size <= 128:
        return float(np.linalg.eigvalsh(as_matrix(operator, size))[-1])
    wrapped = LinearOperator((size, size), matvec=operator, dtype=float)
    return float(eigsh(wrapped, k=1, which="LA", v0=start, tol=tolerance, rng=0)[0][0]) * (1 + tolerance)


def scaled_spectrum(matrix: Matrix) -> tuple[Vector, Matrix, Vector]:
    root = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(matrix / np.outer(root, root))
    return values, vectors, root


def null_space(matrix: Matrix) -> Matrix:
    """Directions with no curvature, as columns, with every coordinate scaled to unit curvature."""
    if is_clearly_definite(matrix):
        return np.zeros((len(matrix), 0))
    values, vectors, _ = scaled_spectrum(matrix)
    return vectors[:, values < RANK_TOLERANCE * max(values[-1], 1.0)]


def is_clearly_definite(matrix: Matrix, margin: float = 0.0) -> bool:
    """By a Cholesky factor, which costs a twentieth of the spectrum. `margin` is a share of the diagonal."""
    diagonal = matrix.diagonal()
    if not len(diagonal) or not (diagonal > 0).all():
        return not len(diagonal)
    scaled = matrix / np.sqrt(diagonal) / np.sqrt(diagonal)[:, None]
    scaled.flat[:: len(scaled) + 1] -= margin + 2 * RANK_TOLERANCE * np.abs(scaled).sum(axis=1).max()
    return not lapack.dpotrf(scaled.T, lower=True, overwrite_a=True)[1]


def relative_curvatures(hessian: Matrix, gram: Matrix) -> Vector:
    """The Hessian's eigenvalues against the design's own, over the directions that change predictions."""
    if not gram.size:
        return np.zeros(0)
    basis = whitener(gram, 10 * RANK_TOLERANCE)
    return np.linalg.eigvalsh(basis.T @ hessian @ basis)


def weakest_directions(hessian: Matrix, gram: Matrix, ceiling: float) -> Matrix:
    """As columns: those whose `relative_curvatures` are under the ceiling."""
    basis = whitener(gram, 10 * RANK_TOLERANCE)
    values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
    return np.asarray(basis @ vectors[:, : max(int((values < ceiling).sum()), 1)])


def whitener(gram: Matrix, tolerance: float = RANK_TOLERANCE) -> Matrix:
    """T with `T' gram T` the identity, and a column for each direction outside the null space."""
    values, vectors, root = scaled_spectrum(gram)
    kept = values >= tolerance * max(values[-1], 1.0)
    whitening: Matrix = vectors[:, kept] / np.sqrt(values[kept])
    return whitening / root[:, None]


def collinear_coordinates(matrix: Matrix) -> Mask:
    """Those that take part in a direction with no curvature."""
    return np.asarray(np.abs(null_space(matrix)).max(axis=1, initial=0) > INVOLVED)
