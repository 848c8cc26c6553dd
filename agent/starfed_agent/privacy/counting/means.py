"""A column's mean, variance and histogram in each group of a table."""

import math
from dataclasses import dataclass

import numpy as np

from starfed_agent.guards.strays import summed_arms
from starfed_agent.privacy.counting.bins import Group, histograms_of
from starfed_core.base.arrays import Indices, Mask, Matrix, Vector
from starfed_core.base.errors import InputError
from starfed_core.protocol.histograms import Histogram
from starfed_core.protocol.tabulation import HIGH, LIKELY, LOW, GroupMoments


@dataclass(frozen=True)
class Measured:
    """The rows that have a value."""

    values: Vector
    weights: Vector | None
    arms: Indices
    rows: Matrix
    """What is told of their number, by end of the range and group."""
    masses: Matrix

    def _groups(self, arms: Indices) -> list[Mask]:
        return [arms >= 0, *(arms == each for each in range(self.rows.shape[1] - 1))]

    def _weights_of(self, group: Mask) -> Vector | None:
        return None if self.weights is None else self.weights[group]

    def histograms(self, least: int) -> list[Histogram]:
        groups = []
        for at, own in enumerate(self._groups(self.arms)):
            rows = float(self.rows[HIGH, at] * (own.sum() >= least))
            mass = rows * self.masses[LIKELY, at] / (self.rows[LIKELY, at] or 1.0)
            groups.append(Group(self.values[own], self._weights_of(own), rows, mass))
        return histograms_of(groups, least)

    def moments(self, least: int, min_rows: int) -> list[GroupMoments]:
        arms, are_apart = summed_arms(self.values, self.arms, least, min_rows)
        found = []
        for at, (summed, meant) in enumerate(zip(self._groups(arms), self._groups(self.arms), strict=True)):
            is_exact = np.array_equal(summed, meant) and self.rows[LOW, at] == self.rows[HIGH, at]
            found.append(self._moments_in(summed & (are_apart or not at), at, is_exact))
        return found

    @np.errstate(over="ignore")
    def _moments_in(self, group: Mask, at: int, is_exact: bool) -> GroupMoments:
        if not group.any():
            return GroupMoments(is_rough=bool(self.rows[HIGH, at]))
        values, weights = self.values[group], self._weights_of(group)
        shift = float(np.average(apart := values - values[0], weights=weights))
        mean, variance = float(values[0]) + shift, float(np.average((apart - shift) ** 2, weights=weights))
        if not math.isfinite(variance):
            raise InputError("a column's values are too large to square; rescale it")
        rows, mass = float(self.rows[LIKELY, at]), float(self.masses[LIKELY, at])
        if variance and not is_exact:  # to about what one row could change, so that the digits do not show it
            unit = 2.0 ** round(math.log2(2 * math.sqrt(variance) / max(rows, 1.0)))
            mean, variance = unit * round(mean / unit), (unit * round(math.sqrt(variance) / unit)) ** 2
        return GroupMoments(rows=rows, mass=mass, mean=mean, variance=variance, is_rough=not is_exact)
