"""Telling slow progress from none."""

import math

_GAP_GAIN = 0.7
"""A gap must fall to this share of the last one that counted, so that its jitter does not pass for progress."""
_ROUNDING = 1e-14
"""Of the objective."""


class StallDetector:
    def __init__(self) -> None:
        self.fruitless = 0
        """Verdicts in a row that lowered neither the objective, beyond rounding, nor the gap by a fair share."""
        self._objective = self._gap = math.inf

    def record(self, objective: float, gap: float) -> None:
        has_narrowed = gap < _GAP_GAIN * self._gap
        has_fallen = objective + _ROUNDING * abs(objective) < self._objective
        self.fruitless = 0 if has_narrowed or has_fallen else self.fruitless + 1
        self._objective, self._gap = min(objective, self._objective), gap if has_narrowed else self._gap
