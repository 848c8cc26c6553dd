"""The least noise at which no combination of some sums is nearly all one row's, or two rows'.

Sums of a curved function at many shifts span so many functions of the predictor that one of them picks out the row
with the greatest. That takes huge weights which cancel, so very little noise defeats it. Noise of a given share of each
sum acts on the leverages as a ridge.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from starfed_core.base.arrays import Matrix, Vector, row_chunks
from starfed_core.maths.spread import FEW_ROWS, ONE_ROW

_BLURS = 10.0 ** np.arange(-11, -0.75, 0.5)
_ROUNDING = 1e-13
_MARGIN = 3.0
"""So that further replies which say much the same do not average the noise away."""


class Terms(NamedTuple):
    by_row: Matrix
    """A column for each sum."""
    blur: float = 0.0
    """The standard deviation of the noise in each row's term, as a share of that term."""


def least_blur(terms: Matrix, earlier: Sequence[Terms], least: int) -> float | None:
    """Beside sums over the same rows that have left before. None if no noise below one row's term will do."""
    parts = [*earlier, Terms(terms)]
    sizes = np.concatenate([np.abs(each.by_row).max(axis=0, initial=0) for each in parts])
    sizes[sizes == 0] = 1.0
    chunks = row_chunks(len(terms), len(sizes))

    def scaled(rows: slice) -> Matrix:
        return np.asarray(np.hstack([each.by_row[rows] for each in parts]) / sizes)

    triangle = np.zeros((0, len(sizes)))
    for rows in chunks:
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, scaled(rows)]), mode="r"))
    lengths: Vector = np.maximum(np.linalg.norm(triangle, axis=0), 1.0)

    def to_basis(blur: float) -> Matrix:
        blurs = np.repeat([*(each.blur for each in earlier), blur], [each.by_row.shape[1] for each in parts])
        ridge = np.diag(lengths * np.maximum(blurs, _ROUNDING))
        return np.asarray(np.linalg.inv(np.linalg.qr(np.vstack([triangle, ridge]), mode="r")))

    # Noise only lowers a leverage, and a row with less than this cannot complete a pair.
    exact, lightest = to_basis(0.0), FEW_ROWS - ONE_ROW
    heavy = np.vstack([own[np.square(own @ exact).sum(axis=1) > lightest] for own in map(scaled, chunks)])
    if not _singles_out(heavy @ exact, least):
        return 0.0
    most = min(float(_BLURS[-1]), len(terms) ** -0.5)
    blurs = (each for each in _BLURS.tolist() if each <= most and not _singles_out(heavy @ to_basis(each), least))
    return next((min(_MARGIN * each, most) for each in blurs), None)


def _singles_out(basis: Matrix, least: int) -> bool:
    leverages = np.square(basis).sum(axis=1)
    if (leverages > ONE_ROW).any() or least < 3:
        return bool((leverages > ONE_ROW).any())
    firsts = np.flatnonzero(leverages >= FEW_ROWS / 2)
    one, products = leverages[firsts][:, None], basis[firsts] @ basis.T
    shares = (one + leverages) / 2 + np.hypot((one - leverages) / 2, products)
    return bool(((shares >= FEW_ROWS) & (firsts[:, None] != np.arange(len(basis)))).any())
