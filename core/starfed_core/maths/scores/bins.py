"""One grid of linear predictors for all sites, and bins in which no row stands alone."""

import numpy as np

from starfed_core.base.arrays import Indices, Vector

SCORE_BINS = 8192
_SPAN = 8
"""Of the predictor's inverse hyperbolic sine. Bins are 0.001 wide near 0, and widen outward to 27."""


def bin_of(predictor: Vector) -> Indices:
    places = (np.arcsinh(predictor) / _SPAN + 0.5) * SCORE_BINS
    return np.asarray(np.clip(places, 0, SCORE_BINS - 1).astype(int))


def centre_of(bins: Indices) -> Vector:
    return np.asarray(np.sinh(((bins + 0.5) / SCORE_BINS - 0.5) * _SPAN))


def in_groups(bins: Indices, least: int) -> Indices:
    """Each row's bin, once neighbours have been put together in groups of at least `least`.

    The groups end at ranks that depend only on the number of rows, so no two histograms of the same rows have counts
    that differ by less than a group. A group goes to a bin that so many rows share, if it has a row there. Otherwise it
    goes to the middle of its range, rounded to about a third of that; a mean or a median would give away single rows.
    """
    if least < 2 or not len(bins):
        return bins
    order, count = np.argsort(bins, kind="stable"), max(len(bins) // least, 1)
    ranked, edges = bins[order], np.arange(count + 1) * len(bins) // count
    low, middle, high = ranked[edges[:-1]], ranked[(edges[:-1] + edges[1:]) // 2], ranked[edges[1:] - 1]
    step = 1 << np.maximum(np.frexp(high - low)[1] - 2, 0)
    is_shared, members = np.bincount(bins) >= least, [middle, low, high]
    places = np.select([is_shared[each] for each in members], members, (low + high + step) // (2 * step) * step)
    grouped = np.empty_like(bins)
    grouped[order] = np.repeat(places, np.diff(edges))
    return grouped
