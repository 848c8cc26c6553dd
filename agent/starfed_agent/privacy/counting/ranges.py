"""Ranges in place of the small cells of a column's table by arm, and of the cells that they would follow from.

Every bound is worked out from figures that are told anyway, so it shows nothing more.
"""

import numpy as np

from starfed_core.base.arrays import Indices, Mask, Matrix, Vector

_ROOMY = 3
"""Times `least`: a margin so large does not bound a small cell usefully, so the cell is said to be small."""
_SWEEPS = 4


def cell_ranges(counts: Indices, masses: Matrix, few: Vector, least: int) -> Matrix:
    """By end of the range, category and group, from `counts` and `masses` by category and arm.
    `few` is the most that fewer than `least` rows of each group can weigh."""
    totals = counts.sum(axis=1, keepdims=True)
    is_kept = _kept_categories(totals, least)
    low, high = _bounds(masses.sum(axis=1, keepdims=True), is_kept, is_kept[:, None] & (totals < least), few[:1])
    arms = (low, high) if counts.shape[1] == 1 else _by_arm(counts, masses, few[1:], least, is_kept, (low, high))
    low, high = np.hstack([low, arms[0]]), np.hstack([high, arms[1]])
    return np.array([low, (low + high) / 2, high])


def _by_arm(
    counts: Indices, masses: Matrix, few: Vector, least: int, is_kept: Mask, totals: tuple[Matrix, Matrix]
) -> tuple[Matrix, Matrix]:
    has_large_total = is_kept | (counts.sum(axis=1) >= _ROOMY * least)
    is_kept = _kept_categories(counts, least, is_kept)
    is_roomy = np.outer(is_kept & has_large_total, counts[is_kept].sum(axis=0) >= _ROOMY * least)
    # Where a category is nearly as large as an arm, two small cells go together, and their bounds would fix both.
    is_paired = (np.abs(counts[is_kept].sum(axis=1, keepdims=True) - counts[is_kept].sum(axis=0)) < least).any()
    most = 2 * least - 2 if is_paired else least - 1
    low, high = _bounds(masses, is_kept, is_roomy & (counts <= most), few * (1 + is_paired), totals)
    if (np.isclose(low, high, atol=0) & _is_small(counts, least)).any():
        return _bounds(masses, is_kept, np.zeros(counts.shape, bool), few, totals)
    return low, high


def _is_small(counts: Indices, least: int) -> Mask:
    return (counts > 0) & (counts < least)


def _kept_categories(counts: Indices, least: int, at_least: Mask | bool = False) -> Mask:
    """Those with a small cell and the largest other; and more, until what they hold in each arm is not small."""
    is_kept = np.asarray(_is_small(counts, least).any(axis=1) | at_least)
    for rank, category in enumerate(np.argsort(-counts.sum(axis=1), kind="stable") if is_kept.any() else ()):
        if rank and is_kept.sum() > 1 and not _is_small(counts[is_kept].sum(axis=0), least).any():
            break
        is_kept[category] = True
    return is_kept


def _bounds(
    masses: Matrix, is_kept: Mask, is_few: Mask, few: Vector, totals: tuple[Matrix, Matrix] | None = None
) -> tuple[Matrix, Matrix]:
    low, high, by_arm = masses.copy(), masses.copy(), masses[is_kept].sum(axis=0)
    capped: Vector = np.minimum(few, by_arm)
    lows, highs = np.zeros(masses[is_kept].shape), np.where(is_few[is_kept], capped, by_arm)
    for _ in range(_SWEEPS):
        lows, highs = _within(lows, highs, by_arm, by_arm, 0)
        if totals:
            lows, highs = _within(lows, highs, totals[0][is_kept], totals[1][is_kept], 1)
    low[is_kept], high[is_kept] = lows, np.maximum(highs, lows)
    return low, high


def _within(low: Matrix, high: Matrix, least: Matrix, most: Matrix, axis: int) -> tuple[Matrix, Matrix]:
    """Given bounds on the cells' sums along this axis."""
    others_low, others_high = (each.sum(axis, keepdims=True) - each for each in (low, high))
    return np.maximum(low, least - others_high), np.minimum(high, most - others_low)
