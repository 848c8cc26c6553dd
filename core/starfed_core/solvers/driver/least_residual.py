"""Among the affine combinations of the latest points, the one whose gradient is least, as in MINRES.

An l2 penalty certifies a small gradient, not a small gap. A quasi-Newton step aims at the gap, and leaves a gradient
along steep directions that costs the gap almost nothing. Near the answer gradients are linear in the point, so the
combination's is known beforehand.
"""

from collections import deque

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Vector

_MEMORY = 20


class LeastResidual:
    def __init__(self, weights: Vector) -> None:
        """`weights` multiply the gradient's entries before its length is taken."""
        self._weights, memory = weights, min(_MEMORY, limits.MATRIX_BYTES // (128 * len(weights)) + 2)
        self._points, self._gradients = deque[Vector](maxlen=memory), deque[Vector](maxlen=memory)

    def record(self, x: Vector, gradient: Vector) -> None:
        if not self._points or x is not self._points[-1]:
            self._points.append(x)
            self._gradients.append(gradient)

    def forget(self) -> None:
        self._points.clear()
        self._gradients.clear()

    def best(self) -> tuple[Vector, Vector] | None:
        """The point, and the gradient expected there."""
        if len(self._points) < 2:
            return None
        points, gradients = np.array(self._points), np.array(self._gradients)
        moves, changes = points[:-1] - points[-1], gradients[:-1] - gradients[-1]
        shares = np.linalg.lstsq((changes * self._weights).T, -gradients[-1] * self._weights)[0]
        return points[-1] + shares @ moves, gradients[-1] + shares @ changes
