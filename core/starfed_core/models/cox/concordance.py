"""Harrell's concordance, counted in one pass over the rows for each bit of their ranks."""

import numpy as np

from starfed_core.base.arrays import Indices, Vector, dense_ranks
from starfed_core.models.cox.risk_sets import RiskSets


def concordance(sets: RiskSets, predictor: Vector) -> tuple[float, float]:
    """The weight of the pairs whose earlier event has the higher predictor, with ties as halves; and of all pairs that
    can be compared. Events at one time cannot."""
    if not (sets.sizes() > sets.tied[sets.moment]).any():
        return 0.0, 0.0
    ranks = dense_ranks(np.round(predictor / (np.abs(predictor).max() or 1.0), 12))
    whole = _count(*_back_in_time(sets, ranks))
    shared = np.flatnonzero(sets.tied[sets.moment] > 1)
    rows = sets.events[shared]
    at_one_time = _count(sets.moment[shared], ranks[rows], sets.weights[rows], sets.weights[rows])
    return whole[0] - at_one_time[0], whole[1] - at_one_time[1]


def _back_in_time(sets: RiskSets, ranks: Indices) -> tuple[Indices, Indices, Vector, Vector]:
    """From the last moment to the first, a row joins with its weight, and one that entered late leaves with its
    negative. An event then follows all who are at risk with it, apart from some of its own time."""
    is_event = np.zeros(len(ranks), bool)
    is_event[sets.events] = True
    joining = np.flatnonzero(sets.first < sets.end)
    leaving = joining[sets.is_late[joining]]
    rows, moments = np.append(joining, leaving), np.append(sets.end[joining], sets.first[leaving]) - 1
    is_event = np.append(is_event[joining], np.zeros(len(leaving), bool))
    weights = sets.weights[rows]
    weights[len(joining) :] *= -1
    order = np.argsort(is_event - 2 * moments.astype(int), kind="stable")
    weights = weights[order]
    return sets.strata_of_moments[moments[order]], ranks[rows[order]], weights, weights * is_event[order]


def _count(groups: Indices, ranks: Indices, as_first: Vector, as_second: Vector) -> tuple[float, float]:
    """Over the pairs within each run of equal `groups`, each by the product of the first's weight and the second's:
    those whose ranks rise, with ties as halves; and all."""
    if not len(ranks):
        return 0.0, 0.0
    bits, rising = int(ranks.max()).bit_length(), 0.0
    keys: Indices = groups.astype(np.int32) if int(groups.max()) + 1 << bits < 2**31 else groups.astype(np.int64)
    keys = keys << bits | ranks
    every = _pairs(groups, as_first, as_second)
    for bit in reversed(range(bits)):
        # Two ranks first differ in one bit. Ranks that agree above it lie together, in their first order.
        is_high = (keys & 1 << bit) > 0
        rising += _pairs(keys >> bit + 1, as_first * ~is_high, as_second * is_high)
        order = np.argsort(is_high, kind="stable")
        keys, as_first, as_second = keys.take(order), as_first.take(order), as_second.take(order)
    return rising + _pairs(keys, as_first, as_second) / 2, every


def _pairs(groups: Indices, as_first: Vector, as_second: Vector) -> float:
    running, ends = as_first.cumsum(), np.flatnonzero(groups[1:] != groups[:-1])
    across_groups = np.add.reduceat(as_second, ends + 1) @ running[ends]
    return float(as_second[1:] @ running[:-1] - across_groups)
