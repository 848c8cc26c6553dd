"""Whether a few rows are nearly all that a sum holds."""

import math

import numpy as np

from starfed_core.base.arrays import Vector

ONE_ROW, FEW_ROWS = 0.99, 0.999
"""The share of a sum of squares at which one row shows in it, and at which a small group does."""
BEYOND_CHANCE = 0.9999
"""Where many parts of a column are looked at, since a long tail often has one value that is 99% of some part."""


def is_held_by_few(values: Vector, least: int, share: float = 0.0) -> bool:
    """Whether fewer than `least` rows are all that varies: the two 1s of a 0/1 column, or a value far from the rest.
    They must hold at least `share` of the spread."""
    if least < 2 or len(values) < 2:
        return False
    with np.errstate(all="ignore"):
        apart = values - np.median(values[:: max(len(values) // 1000, 1)])
        if not 0 < (farthest := np.abs(apart, out=apart).max()) < math.inf:
            return False
        if (squares := np.square(np.divide(apart, farthest, out=apart), out=apart)).sum() > least:
            return False
    of_few = np.sort(squares)[-(least - 1) :].sum() / squares.sum()
    return bool((ONE_ROW * squares.sum() <= 1 or of_few >= FEW_ROWS) and of_few >= share)
