"""Telling slow progress from none."""

import math

from starfed_core.certificate.verdict import STALLED, Verdict


class Watch:
    """Notices when certificates stop improving."""

    def __init__(self, allowed: int = 12) -> None:
        self._allowed, self._strikes = allowed, 0
        self._objective = self._gap = math.inf

    def stalled(self, objective: float = math.inf, gap: float = math.inf) -> bool:
        improved = objective + 1e-14 * abs(objective) < self._objective or gap < 0.7 * self._gap
        self._strikes = 0 if improved else self._strikes + 1
        self._objective, self._gap = min(objective, self._objective), gap if gap < 0.7 * self._gap else self._gap
        return self._strikes >= self._allowed

    @property
    def is_improving(self) -> bool:
        return not self._strikes

    def settle(self, verdict: Verdict) -> bool:
        """Whether this verdict ends the run, by itself or as a stall."""
        if verdict.ending is None and self.stalled(verdict.objective, verdict.gap):
            verdict.ending = STALLED
        return verdict.ending is not None


def no_worse(objective: float, before: float) -> bool:
    return objective <= before + 1e-14 * abs(before)
