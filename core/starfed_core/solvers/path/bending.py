"""Newton's step on an exponential tail gains one unit of the predictor, however far the minimum is. The last two
Hessians show where the curvature is dying away, and how fast."""

import numpy as np
from scipy.linalg import LinAlgError, eigh

from starfed_core.base.arrays import Mask, Matrix, Vector

_RIDGE = 1e-9
"""Of the diagonal, so that collinear columns show no change."""
_CLEAR_FALL = 0.4
"""In the curvature's logarithm."""
_HIGHEST_RATE = 0.97
"""It bounds the longest step, at 3.6 of Newton's."""
_IMPLAUSIBLE = 1.5
"""Above a rate of 1 there would be no minimum, so the fall has another cause than the move in that direction."""


def mean_curvature_ahead(before: Matrix, now: Matrix, moved: Vector, step: Vector, free: Mask) -> Matrix | None:
    """The Hessian's mean over the next step, if it goes on falling as it did over the last move; None if it did not.

    In each direction that both Hessians share, let the curvature fall as exp(-r t) along t Newton steps. Then the
    slope is spent at t = -log(1 - r) / r.
    """
    among = np.ix_(free, free)
    ridge = np.diag(_RIDGE * (before.diagonal() + now.diagonal())[free])
    try:
        ratios, directions = eigh(before[among] + ridge, now[among] + ridge)
    except LinAlgError, ValueError:
        return None
    parts = directions.T @ now[free]
    with np.errstate(all="ignore"):
        falls, shares = np.log(ratios), (parts @ step) / (parts @ moved)
        is_tail = (falls > _CLEAR_FALL) & (shares > 0) & (falls * shares < _IMPLAUSIBLE)
    if not is_tail.any():
        return None
    rates, parts = np.minimum(falls * shares, _HIGHEST_RATE)[is_tail], parts[is_tail]
    return np.asarray(now - parts.T * (1 + rates / np.log1p(-rates)) @ parts)
