"""Quantiles over all sites, from the sum of their histograms.

Each is looked for on a grid of round numbers, and then on a finer one within the cell that holds it. So a value that
many rows share is found exactly.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import numpy as np

from starfed_core.aggregation.base import Aggregation
from starfed_core.base.arrays import Matrix, Vector
from starfed_core.protocol.histograms import Histogram, moments_of
from starfed_core.protocol.operations.quantiles import WHOLE, CountUpTo
from starfed_core.runtime.flow import Flow, at_once

_ROUNDING = 1e-10
"""Of a share."""
_FINEST = 1e-14
"""Of a value: the least step of a grid."""


@dataclass(frozen=True)
class Distributions:
    """Of several columns or groups, each over all sites."""

    moments: Matrix
    """For each: a mass, a mean and a variance."""
    shares_up_to: Callable[[Matrix], Flow[Matrix]]
    """For a row of edges for each."""
    grids: Sequence[int]
    """The number of edges in each round of the search."""

    @classmethod
    def of_sites(cls, by_site: Sequence[Sequence[Histogram]]) -> Self:
        """The server holds the histograms, so the search costs no visit."""
        series = list(zip(*by_site, strict=True))
        sums = [
            sum(powers, Fraction())
            for own in series
            for powers in zip(*(each.power_sums() for each in own), strict=True)
        ]
        moments = moments_of(sums)

        def shares_up_to(edges: Matrix) -> Flow[Matrix]:
            rows = zip(series, edges, moments[:, 0], strict=True)
            return at_once(np.array([sum(e.mass_up_to(at) for e in own) / (mass or 1.0) for own, at, mass in rows]))

        return cls(moments, shares_up_to, [128] * 5)

    @classmethod
    def under_masks(cls, sums: Aggregation, moments: Matrix, visits: int) -> Self:
        """One visit finds a quartile to 0.003 standard deviations, and two to 0.0002."""
        totals = np.where(moments[:, 0] > 0, moments[:, 0], 1.0)

        def shares_up_to(edges: Matrix) -> Flow[Matrix]:
            found = yield from sums.total(CountUpTo(edges.ravel(), totals))
            return found.shares.reshape(edges.shape) / WHOLE

        return cls(moments, shares_up_to, [2048] if visits == 1 else [256] * visits)

    def quantiles(self, probabilities: Matrix, are_weighted: bool = False) -> Flow[Matrix]:
        """A row for each distribution: R's default, type 7. With weights, the least value that has that share."""
        if are_weighted:
            return (yield from self._values_at(probabilities))
        rows = np.maximum(np.rint(self.moments[:, :1]), 1.0)
        rank, part = np.divmod(np.round((rows - 1) * probabilities, 9), 1)
        ranks = np.hstack([rank, np.minimum(rank + 1, rows - 1)])
        lower, upper = np.hsplit((yield from self._values_at((ranks + 0.5) / rows)), 2)
        found = (lower + part * (upper - lower)).ravel().tolist()
        return np.reshape([float(f"{each:.15g}") for each in found], lower.shape)  # without a sum's rounding

    def _values_at(self, shares: Matrix) -> Flow[Matrix]:
        if not shares.size:
            return shares
        mean, spread = self.moments[:, 1:2], np.sqrt(self.moments[:, 2:])
        spread = np.maximum(1.01 * spread, 1e-9 * np.abs(mean)) + (spread + np.abs(mean) == 0)
        # By Cantelli's inequality no distribution has these quantiles further out.
        odds = np.sqrt(shares / (1 - shares))
        low, high = mean - spread / odds, mean + spread * odds
        for count in self.grids:
            windows = zip(low.ravel().tolist(), high.ravel().tolist(), strict=True)
            edges = np.array([_round_numbers(*each, count) for each in windows]).reshape(*shares.shape, count)
            found = (yield from self.shares_up_to(edges.reshape(len(shares), -1))).reshape(edges.shape)
            short = np.sum(found < shares[..., None] - _ROUNDING, axis=2, keepdims=True).clip(1, count - 1)
            low, high = (np.take_along_axis(edges, at, 2)[..., 0] for at in (short - 1, short))
        return np.asarray(high)


def _round_numbers(low: float, high: float, count: int) -> Vector:
    """From `low` or below to `high` or above, in steps of 1, 2 or 5 times a power of ten."""
    least = max((high - low) / (count - 3), _FINEST * max(abs(low), abs(high)), 1e-290)
    power = math.floor(math.log10(least))
    digit = next(each for each in (1, 2, 5, 10) if each * 10.0**power >= least or each == 10)
    multiples = digit * (math.floor(low / (digit * 10.0**power)) - 1 + np.arange(count, dtype=float))
    return multiples * 10.0**power if power >= 0 else multiples / 10.0**-power
