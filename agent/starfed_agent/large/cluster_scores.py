"""The squared scores of clusters whose rows lie in many chunks, and which may be too many for memory."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from starfed_agent.data.threads import side_by_side
from starfed_core.base.arrays import Indices, Matrix, Vector


def squared_by_cluster(
    scores_of: Callable[[int], tuple[Any, Vector]], clusters: Indices, rows: int, size: int
) -> Matrix:
    """`scores_of` takes the number of a chunk of so many `rows`, and gives a dense matrix and its rows' factors.

    Each chunk's sums are written in the order of their clusters. A range of clusters then takes one stretch from each.
    """
    numbers, count = range(-(-len(clusters) // rows)), int(clusters.max()) + 1
    bounds, most = np.arange(0, count + rows, rows), min(len(clusters), len(numbers) * count)
    owners, sums, cuts, filled = np.empty(most, int), np.empty((most, size)), [], 0

    def of_chunk(number: int) -> tuple[Indices, Matrix]:
        matrix, factors = scores_of(number)
        own, places = np.unique(clusters[number * rows :][:rows], return_inverse=True)
        found = sparse.csr_array((factors, (places, np.arange(len(places))))) @ matrix
        return own, found

    for own, found in side_by_side(of_chunk, numbers):
        cuts.append(filled + own.searchsorted(bounds))
        span = slice(filled, filled := filled + len(own))
        owners[span], sums[span] = own, found

    def of_range(at: int) -> Matrix:
        joined = np.zeros((rows, size))
        for span in (slice(each[at], each[at + 1]) for each in cuts):
            joined[owners[span] - bounds[at]] += sums[span]
        return joined.T @ joined

    return sum(side_by_side(of_range, range(len(bounds) - 1)), np.zeros((size, size)))
