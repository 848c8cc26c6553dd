"""Curvature matrices in few bits, for steps that a certificate checks later.

Entries are rounded as shares of their row's and column's diagonal, so the columns' units do not matter. Each matrix
stands alone: neither end keeps a copy that a lost reply or a restart could put out of step.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from starfed_core.base.arrays import Mask, Matrix, Vector, pack
from starfed_core.maths.packed import PackedMatrix

SINGLE = 2.0**-24
"""The error of a share in single precision."""


class RoundedMatrix(PackedMatrix):
    def __init__(self, roots: Vector, is_held: Mask, entries: NDArray[Any], unit: float) -> None:
        """`roots` are the diagonal's, and `entries` count `unit`s for each place of the triangle that `is_held`."""
        self.roots, self.is_held, self.entries, self.unit = roots, is_held, entries, unit
        shares = np.zeros(len(is_held))
        shares[is_held] = entries
        super().__init__(unit * shares * pack(np.outer(roots, roots)))


def rounded(matrix: Matrix, most_error: float | None) -> PackedMatrix:
    """A positive semidefinite matrix in the narrowest type that keeps each share within this error, if any does."""
    if most_error is None or most_error < SINGLE or not np.isfinite(matrix).all():
        return PackedMatrix(pack(matrix))
    roots = np.sqrt(np.maximum(matrix.diagonal(), 0))
    divisors = np.where(roots > 0, roots, np.inf)
    shares = np.clip(pack(matrix / divisors / divisors[:, None]), -1, 1)
    for kind in (np.int8, np.int16):
        if (unit := 1 / np.iinfo(kind).max) / 2 <= most_error:
            return _held(roots, np.rint(shares / unit).astype(kind), unit)
    return _held(roots, shares.astype(np.float32), 1.0)


def _held(roots: Vector, entries: NDArray[Any], unit: float) -> RoundedMatrix:
    return RoundedMatrix(roots, is_held := entries != 0, entries[is_held], unit)
