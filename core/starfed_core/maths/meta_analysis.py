"""Fixed-effect and random-effects summaries of independent estimates, by the conventions of R's metafor."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, chdtri

from starfed_core.base.arrays import Vector

_GRID_STEP = 0.1
"""In the logarithm of tau squared. Each estimate's part of the likelihood changes over a whole unit of that."""
_NEGLIGIBLE = 1e-6
"""Of the least variance."""


@dataclass(frozen=True)
class Summary:
    estimate: float
    error: float
    shares: Vector
    """Of the weight."""


@dataclass(frozen=True)
class MetaAnalysis:
    estimates: Vector
    variances: Vector

    @property
    def freedom(self) -> int:
        return len(self.estimates) - 1

    def summary(self, tau2: float = 0.0) -> Summary:
        weights = 1 / (self.variances + tau2)
        shares = weights / weights.sum()
        return Summary(float(shares @ self.estimates), 1 / math.sqrt(weights.sum()), shares)

    def q(self, tau2: float = 0.0) -> float:
        """Cochran's, or with `tau2` the generalised one."""
        squares = (self.estimates - self.summary(tau2).estimate) ** 2
        return float(np.sum(squares / (self.variances + tau2)))

    def q_p_value(self) -> float:
        return float(chdtrc(self.freedom, self.q()))

    def reml_tau2(self) -> float:
        """Uneven variances can give the restricted likelihood several maxima, so all are found and compared."""
        least = _NEGLIGIBLE * float(self.variances.min())
        most = 4 * float(np.ptp(self.estimates) ** 2 + self.variances.max())  # beyond it the likelihood only falls
        grid = [0.0, *np.exp(np.arange(math.log(least), math.log(most) + _GRID_STEP, _GRID_STEP)).tolist()]
        pairs = itertools.pairwise((each, self._score(each)) for each in grid)
        peaks = [_root(self._score, low, high) for (low, up), (high, down) in pairs if up > 0 >= down]
        return max([0.0, *peaks], key=self._restricted_likelihood)

    def tau2_error(self, tau2: float) -> float:
        """From the expected information."""
        summary = self.summary(tau2)
        shares, others = summary.shares, _sums_of_others(summary.shares)
        information = float(shares**2 @ (others**2 + _sums_of_others(shares**2)))
        return math.sqrt(2 / information) * summary.error**2

    def tau2_interval(self, level: float) -> tuple[float, float]:
        """By the Q-profile method (Viechtbauer, "Confidence intervals for the amount of heterogeneity")."""

        def end(quantile: float) -> float:
            if self.q() <= quantile:
                return 0.0
            most = 2 * float(np.var(self.estimates)) * len(self.estimates) / quantile
            return _root(lambda tau2: self.q(tau2) - quantile, 0.0, most)

        low, high = (end(float(chdtri(self.freedom, tail))) for tail in ((1 - level) / 2, (1 + level) / 2))
        return low, high

    def i2(self, tau2: float) -> float:
        """In percent, against Higgins and Thompson's typical variance."""
        fixed = self.summary()
        typical = self.freedom * fixed.error**2 / float(fixed.shares @ _sums_of_others(fixed.shares))
        return 100 * tau2 / (tau2 + typical)

    def _score(self, tau2: float) -> float:
        """The restricted likelihood's slope, times a positive factor."""
        summary = self.summary(tau2)
        pulls = summary.shares * (self.estimates - summary.estimate) / summary.error
        return float(pulls @ pulls - summary.shares @ _sums_of_others(summary.shares))

    def _restricted_likelihood(self, tau2: float) -> float:
        logarithms = float(np.log(self.variances + tau2).sum())
        return math.log(self.summary(tau2).error) - (logarithms + self.q(tau2)) / 2


def _sums_of_others(parts: Vector) -> Vector:
    """Without a subtraction, which would lose them beside one part that is nearly the whole."""
    before, after = np.cumsum(parts[:-1]), np.cumsum(parts[:0:-1])[::-1]
    others: Vector = np.append(0.0, before) + np.append(after, 0.0)
    return others


def _root(falling: Callable[[float], float], low: float, high: float) -> float:
    """By bisection, until no number lies between the ends."""
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if falling(middle) > 0 else (low, middle)
    return middle
