"""Histograms that show no row.

The number line is halved again and again, at points that no data and no request can move. A half gets a count of its
own only if `least` rows lie in it, and fewer are counted with the other half. So every bin holds at least `least` rows,
and none is narrower than such a group makes it.

An arm's count at a cut is given only where it has `least` rows on both sides. If any arm has not, another is left to
follow from the total, or else the first would follow by subtraction.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from starfed_core.base.arrays import Indices, Mask, Matrix, Vector
from starfed_core.base.errors import InputError
from starfed_core.protocol.histograms import MOST_DECIMALS, Histogram, rounded_down

_FINEST_SHARE = 1e-3
"""A bin with no more of the rows is not halved."""
_LARGEST = 1e150


class Group:
    """Some rows' values in order. `rows` and `mass` are the totals that may be told, which can exceed the true ones."""

    def __init__(self, values: Vector, weights: Vector | None, rows: float, mass: float) -> None:
        self.rows, self.mass, self._weights = rows, mass, None
        if weights is None:
            self.values = np.sort(values)
            return
        order = np.argsort(values, kind="stable")
        self.values, scaled = values[order], weights[order] / weights.max(initial=1e-300)
        self._weights = np.append(0.0, scaled.cumsum()), np.append(0.0, np.square(scaled).cumsum())

    def ranks(self, edges: Vector) -> Indices:
        return self.values.searchsorted(edges, "right")

    def size(self, start: Indices, stop: Indices, least: int) -> Indices:
        """Rows of which a few have nearly all the weight count as a few."""
        if self._weights is None or least < 2:
            return stop - start
        total, squares = (each[stop] - each[start] for each in self._weights)
        rows: Indices = stop - start
        capped: Indices = np.minimum(rows, least - 1)
        is_spread: Mask = total**2 > (least - 1) * squares
        return np.where(is_spread, rows, capped)

    def mass_up_to(self, ranks: Indices, least: int) -> Vector:
        """In whole rows of average weight, since the digits of a sum of a few weights could show whose they are."""
        if not (len(self.values) and self.rows):
            return np.zeros(len(ranks))
        share = ranks / len(self.values) if self._weights is None else self._weights[0][ranks] / self._weights[0][-1]
        is_exact = least < 2 and self._weights is not None
        rows: Vector = share * self.rows
        if not is_exact:
            rows = np.rint(rows)
        return rows * (self.mass / self.rows)


@dataclass(frozen=True)
class _Bins:
    lows: Vector
    highs: Vector
    below: Matrix
    """For each group, the mass that has been given to lower bins."""
    masses: Matrix

    def take(self, kept: Mask | Indices) -> _Bins:
        return _Bins(self.lows[kept], self.highs[kept], self.below[:, kept], self.masses[:, kept])

    @classmethod
    def joined(cls, parts: Sequence[_Bins]) -> _Bins:
        return cls(*(np.concatenate(each, axis=-1) for each in zip(*(vars(p).values() for p in parts), strict=True)))


def histogram_of(values: Vector, least: int) -> Histogram:
    return histograms_of([Group(values, None, len(values), len(values))], least)[0]


def histograms_of(groups: Sequence[Group], least: int) -> list[Histogram]:
    """The first group is all rows, and any others are its arms."""
    values, least = groups[0].values, max(least, 1)
    if len(values) < least:
        return [Histogram() for _ in groups]
    if not (farthest := max(-values[0], values[-1])) < _LARGEST:
        raise InputError("a column's values are too large to square; rescale it")
    reach = math.ldexp(2.0, math.frexp(farthest)[1])
    totals = np.array([[each.mass] for each in groups], dtype=float)
    bins, final = _Bins(np.array([-reach]), np.array([reach]), 0 * totals, totals), []
    while len(bins.lows):
        kept, bins = _halved(bins, groups, least)
        final.append(kept)
    bins, decimals = _Bins.joined(final), _decimals(values, least)
    lows, highs, masses = _with_gaps(bins.take(np.argsort(bins.lows)), groups[0], decimals, least)
    return [
        Histogram(lows=lows[at].tolist(), highs=highs[at].tolist(), masses=own[at].tolist(), decimals=decimals)
        for own, at in zip(masses, masses > 0, strict=True)
    ]


def _halved(bins: _Bins, groups: Sequence[Group], least: int) -> tuple[_Bins, _Bins]:
    """The bins that stay as they are, and the halves of the others."""
    values, middles = groups[0].values, (bins.lows + bins.highs) / 2
    ranks = [[each.ranks(edges) for edges in (bins.lows, middles, bins.highs)] for each in groups]
    left = np.array([each.size(own[0], own[1], least) for each, own in zip(groups, ranks, strict=True)])
    right = np.array([each.size(own[1], own[2], least) for each, own in zip(groups, ranks, strict=True)])
    is_cut = (left >= least) & (right >= least)
    all_left, all_right = _outnumbers(left, right, least), _outnumbers(right, left, least)
    counted = np.array([each.mass_up_to(own[1], least) for each, own in zip(groups, ranks, strict=True)])
    lower = np.where(is_cut, np.clip(counted - bins.below, 0, bins.masses), all_left * bins.masses)
    of_all: Vector = bins.masses[0]
    share = np.divide(lower[0], of_all, out=np.full(len(middles), 0.5), where=of_all > 0)
    if groups[1:]:
        of_arms = _lower_halves(lower[1:], bins.masses[1:], is_cut[1:], (all_left | all_right)[1:], share)
        lower[1:] = np.where(is_cut[0], of_arms, all_left[0] * bins.masses[1:])
    start, _, stop = ranks[0]
    can_part = (values[start] < values[stop - 1]) & (stop - start > _FINEST_SHARE * len(values))
    has_lower, has_upper = can_part & (is_cut | all_left)[0], can_part & (is_cut | all_right)[0]
    halves = [
        _Bins(bins.lows, middles, bins.below, lower).take(has_lower),
        _Bins(middles, bins.highs, bins.below + lower, bins.masses - lower).take(has_upper),
    ]
    return bins.take(~(has_lower | has_upper)), _Bins.joined(halves)


def _outnumbers(many: Indices, few: Indices, least: int) -> Mask:
    """Where the two sides are nearly even, it is more accurate to leave the bin whole."""
    return np.asarray((few < least) & (many >= np.where(few > 0, 2 * least, least)))


def _lower_halves(lower: Matrix, masses: Matrix, is_cut: Mask, is_one_sided: Mask, share: Vector) -> Matrix:
    """Of the arms. One that has no count of its own here is divided like all rows."""
    is_largest = np.arange(len(masses))[:, None] == np.where(is_cut, masses, -1.0).argmax(axis=0)
    follows = is_largest & is_cut & ~is_cut.all(axis=0)
    is_free = follows | ~(is_cut | is_one_sided)
    lower = np.where(is_free, share * masses, lower)
    lacking = share * masses.sum(axis=0) - lower.sum(axis=0)
    takes_it = np.where(follows.any(axis=0), follows, is_free)
    upper: Matrix = masses - lower
    movable: Matrix = np.where(lacking > 0, upper, lower)
    room = takes_it * movable
    filled = np.clip(lacking / np.maximum(room.sum(axis=0), 1e-300), -1, 1)
    return np.asarray(np.clip(lower + filled * room, 0, masses))


def _with_gaps(bins: _Bins, group: Group, decimals: int | None, least: int) -> tuple[Vector, Vector, Matrix]:
    """Rows that were counted with a neighbour get the whole gap between two bins, if there are enough of them."""
    (lows, highs), starts, stops = _narrowed(bins, group, decimals), group.ranks(bins.lows), group.ranks(bins.highs)
    step = 0.0 if decimals is None else 10.0**-decimals
    # Nothing is known of the rows beyond the outer bins, so they are taken to spread like those in the next two.
    first, last = 2 * lows[0] - highs[:2].max(), 2 * highs[-1] - lows[-2:].min()
    first = max(first, 0.0) if lows[0] > 0 else first
    gap_lows = rounded_down(np.append(first, highs), decimals)
    gap_highs = rounded_down(np.append(lows - step / 2 * (lows == highs), last + step / 2), decimals)
    is_bin = (group.size(np.append(0, stops), np.append(starts, len(group.values)), least) >= least) & (
        gap_lows < gap_highs
    )
    totals = np.maximum(bins.masses[0], 1e-300)
    before = is_bin[:-1] * (group.mass_up_to(starts, least) - bins.below[0]).clip(0)
    after = is_bin[1:] * (bins.below[0] + bins.masses[0] - group.mass_up_to(stops, least)).clip(0)
    shares = bins.masses / totals
    in_gaps = np.pad(shares * before, ((0, 0), (0, 1))) + np.pad(shares * after, ((0, 0), (1, 0)))
    left = np.where(before + after > 0, shares * (totals - before - after).clip(0), bins.masses)
    at = np.arange(1, len(lows) + 1)
    return np.insert(gap_lows, at, lows), np.insert(gap_highs, at, highs), np.insert(in_gaps, at, left, axis=1)


def _narrowed(bins: _Bins, group: Group, decimals: int | None) -> tuple[Vector, Vector]:
    """To the one value of a bin's rows, or else by halves toward its middle, as long as it holds them all."""
    first, last = group.values[group.ranks(bins.lows)], group.values[group.ranks(bins.highs) - 1]
    middles = (bins.lows + bins.highs) / 2
    exponents = np.frexp(np.maximum(middles - first, last - middles))[1]
    reach = np.minimum(np.ldexp(1.0, exponents), bins.highs - middles)
    shared = first if decimals is None else np.rint(first * 10**decimals) / 10**decimals
    lows, highs = (np.where(first == last, shared, middles + each) for each in (-reach, reach))
    return rounded_down(lows, decimals), rounded_down(highs, decimals)


def _decimals(values: Vector, least: int) -> int | None:
    """A few rows with more do not count, so it says nothing of them."""
    for decimals in range(MOST_DECIMALS + 1):
        scaled = values * 10**decimals
        if len(values := values[np.abs(scaled - np.rint(scaled)) > 1e-14 * np.abs(scaled)]) < least:
            return decimals
    return None
