"""With offsets the null model has to be fitted too. A few values about a guess, sent with the sums for inference,
fix its deviance to twelve digits, and spare the passes of a search."""

from dataclasses import replace

import numpy as np
from numpy.polynomial import Chebyshev

from starfed_core.base.arrays import Vector
from starfed_core.protocol.operations.reports import InferenceSums

_REACH = 0.5
"""Either side of the guess. The losses have no pole within three times that."""
_NODES = np.cos(np.pi * np.arange(4, -1, -1) / 4)


def intercepts_about(guess: float | None) -> Vector | None:
    return None if guess is None else guess + _REACH * _NODES


def with_best_null(sums: InferenceSums, curve: Vector) -> InferenceSums:
    """As they were, if the best intercept is not among those that were asked about."""
    values, slopes, curvatures = curve.reshape(-1, 3).T
    if sums.null is None or not slopes[0] < 0 < slopes[-1]:
        return sums
    basis = [Chebyshev.basis(degree) for degree in range(len(curve))]
    system = np.array([np.concatenate([each.deriv(order)(_NODES) for order in range(3)]) for each in basis]).T
    through = Chebyshev(np.linalg.solve(system, np.concatenate([values, _REACH * slopes, _REACH**2 * curvatures])))
    least = through(np.clip(through.deriv().roots().real, -1, 1)).min()
    return replace(sums, null=replace(sums.null, half_deviance=float(least), slope=0.0))
