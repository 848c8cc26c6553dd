"""Curvature matrices in few bits, for steps that a certificate checks later.

Entries are rounded as shares of their row's and column's diagonal, so the columns' units do not matter. The diagonal is
raised by more than a row's errors add up to. So a rounded matrix lies above the true one, and can only shorten a step.
Each matrix stands alone: neither end keeps a copy that a lost reply or a restart could put out of step.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from starfed_core.base.arrays import Mask, Matrix, Vector, pack
from starfed_core.maths.packed import PackedMatrix

LEAST_WIDTH = 16
"""A narrower matrix is hardly larger than the rest of its message."""
_SHORT_UNIT, _SINGLE_ERROR = 1 / (2**15 - 1), 2.0**-23


class RoundedMatrix(PackedMatrix):
    def __init__(self, roots: Vector, is_held: Mask, entries: NDArray[Any], unit: float) -> None:
        """`roots` are the diagonal's, and `entries` count `unit`s for each place of the triangle that `is_held`."""
        self.roots, self.is_held, self.entries, self.unit = roots, is_held, entries, unit
        shares = np.zeros(len(is_held))
        shares[is_held] = entries
        super().__init__(unit * shares * pack(np.outer(roots, roots)))


def rounded(matrix: Matrix, most_error: float | None) -> PackedMatrix:
    """For a positive semidefinite H, the fewest bits that lie between H and `H + most_error * diag(H)`."""
    if most_error is None or len(matrix) < LEAST_WIDTH or not np.isfinite(matrix).all():
        return PackedMatrix(pack(matrix))
    roots = np.sqrt(np.maximum(matrix.diagonal(), 0))
    divisors = np.where(roots > 0, roots, np.inf)
    by_row = divisors[:, None]
    shares = matrix / divisors / by_row
    shares = np.clip(shares, -1, 1)
    as_short = _SHORT_UNIT / 2 * np.count_nonzero(shares, axis=1).max()
    as_single = _SINGLE_ERROR * np.abs(shares).sum(axis=1).max()
    for kind, unit, rise in ((np.int16, _SHORT_UNIT, as_short), (np.float32, 1.0, as_single)):
        if 2 * (rise := rise / (1 - rise)) <= most_error:
            shares /= 1 + rise
            np.fill_diagonal(shares, roots > 0)
            entries = (pack(shares) if unit == 1 else np.rint(pack(shares) / unit)).astype(kind)
            return RoundedMatrix(math.sqrt(1 + rise) * roots, entries != 0, entries[entries != 0], unit)
    return PackedMatrix(pack(matrix))
