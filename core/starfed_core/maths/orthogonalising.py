"""Cholesky QR, repeated, with R's limited pivoting: columns are taken in order, and one that adds nothing is dropped.

A Gram matrix loses twice the digits that its columns do. So a column that is nearly a sum of earlier ones is replaced
by what is left of it, the sites form that remainder row by row, and the next Gram matrix has its length in full.
"""

import math

import numpy as np
from scipy.linalg import solve_triangular

from starfed_core.base.arrays import Indices, Matrix, Vector
from starfed_core.maths.spectra import INVOLVED

WORTH_REPLACING, _RELIABLE = 1e-3, 1e-8
"""Shares of a column's squared length that are left beside the earlier columns."""
_ROUNDING = 1e-14


class Orthogonaliser:
    def __init__(self, lengths: Vector, floors: Vector, order: Indices) -> None:
        """`lengths` are the columns' own. One is dropped if what is left of it is no longer than its floor."""
        self.lengths, self._floors = lengths, floors
        self.order = order
        """Of the columns that are still kept."""
        self.mixing = np.eye(len(lengths))
        """From the first columns to the present ones."""
        self.involved = np.zeros(len(lengths), dtype=bool)
        """The dropped columns, and those that they are sums of."""

    @property
    def kept(self) -> Indices:
        return np.sort(self.order)

    def refine(self, gram: Matrix) -> bool:
        """From the Gram matrix of the `kept` columns as they are now. False if those that remain are as they were."""
        places = np.searchsorted(self.kept, self.order)
        gram, mixing = gram[np.ix_(places, places)], self.mixing[:, self.order]
        lengths = np.sqrt(gram.diagonal())
        gram = gram / np.outer(*[np.where(lengths > 0, lengths, 1.0)] * 2)
        triangle, sound = np.zeros_like(gram), list[int]()
        dropped, has_changed, is_in_doubt = list[int](), False, False
        for at, column in enumerate(self.order.tolist()):
            above = triangle[: len(sound), at]
            left = max(float(gram[at, at] - above @ above), 0.0)
            floor = max(self._floors[column], _ROUNDING * float(np.abs(mixing[:, at]) @ self.lengths))
            # A column in doubt may yet be kept, or take another's place, so no later one is dropped before then.
            is_aliased = not lengths[at] or (not is_in_doubt and lengths[at] * math.sqrt(max(left, _RELIABLE)) <= floor)
            if left < WORTH_REPLACING and lengths[at]:
                weights = solve_triangular(triangle[: len(sound), sound], above, check_finite=False)
                weights[np.abs(weights) < 1e-4 * math.sqrt(max(left, 1e-18))] = 0  # keeps sparse columns sparse
                self.mixing[:, column] -= mixing[:, sound] @ (weights * lengths[at] / lengths[sound])
                has_changed |= not is_aliased
            if is_aliased:
                dropped.append(column)
                self.involved |= np.abs(self.mixing[:, column]) * self.lengths > INVOLVED * self.lengths[column]
            elif left >= _RELIABLE:
                triangle[len(sound), at:] = (gram[at, at:] - above @ triangle[: len(sound), at:]) / math.sqrt(left)
                sound.append(at)
            else:
                is_in_doubt = True
        self.order = self.order[~np.isin(self.order, dropped)]
        has_changed |= bool(self.mixing[dropped][:, self.order].any())
        self.mixing[dropped], self.involved[dropped] = 0.0, True
        return has_changed
