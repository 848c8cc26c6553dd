"""Sums over the rows at risk at each moment, which only ever add.

A row is at risk over a range of moments. One running total would subtract the rows that leave, and lose every digit
where hazards differ widely. So the rows are put into chains: ranges that share one end and so lie within each other.
A risk set holds the beginning of a chain, whose sum is a running total. Rows that are at risk from their stratum's
first moment make one chain. Any other range is cut in two at the highest node of a binary tree that falls within it,
and each half joins the chain on its side of that node.

Each running total and each risk set is scaled by its own greatest hazard, so that none overflows or vanishes.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtbsv

from starfed_core.base.arrays import Indices, Mask, Vector, narrowest


@dataclass(frozen=True)
class _Layer:
    """Chains of which no two reach the same moment."""

    rows: Indices
    begins_chain: Mask
    moments: Indices
    last_links: Indices
    """For each of the moments, the last of the rows that is at risk then."""


def _layer(rows: Indices, shared: Indices, end: Indices, count: int, is_mirrored: bool = False) -> _Layer:
    """Of ranges that run from a shared moment to their own end; or, if mirrored, back to it."""
    if is_mirrored:
        shared, end = count - shared, count - end
    order = np.argsort(end)[::-1]
    shared = shared[order]
    last = len(rows) - 1 - np.bincount(end, minlength=count)[:count].cumsum(dtype=rows.dtype)
    reached = np.flatnonzero((last >= 0) & (shared[last] <= np.arange(count))).astype(rows.dtype)
    moments = count - 1 - reached if is_mirrored else reached
    return _Layer(rows[order], np.diff(shared, prepend=-1) != 0, moments, last[reached])


def _layers(first: Indices, end: Indices, is_late: Mask, count: int) -> Iterator[_Layer]:
    every = np.arange(len(first), dtype=np.promote_types(narrowest(2 * len(first)), np.int32))
    if len(rows := every[~is_late & (first < end)]):
        yield _layer(rows, first[rows], end[rows], count)
    late = every[is_late & (first < end)]
    heights = np.frexp(first[late] ^ (end[late] - 1))[1]
    for height in np.unique(heights).tolist():
        rows, below = late[heights == height], max(height - 1, 0)
        cut = (end[rows] - 1) >> below << below
        yield _layer(rows, cut, end[rows], count)
        if height:
            yield _layer(rows, cut, first[rows], count, is_mirrored=True)


class Chains:
    """Each row is at risk from moment `first` to just before `end`, and some row is at each of the `count` moments."""

    def __init__(self, first: Indices, end: Indices, is_late: Mask, count: int) -> None:
        nothing = np.zeros(0, np.int32)
        layers = [_Layer(nothing, nothing > 0, nothing, nothing), *_layers(first, end, is_late, count)]
        starts = np.cumsum([0, *(len(each.rows) for each in layers)]).tolist()
        self.row_count = len(first)
        self.rows = np.concatenate([each.rows for each in layers])
        """By link."""
        self.begins_chain = np.concatenate([each.begins_chain for each in layers])
        moments = np.concatenate([each.moments for each in layers])
        links = np.concatenate([each.last_links + start for each, start in zip(layers, starts, strict=False)])
        self.last_links = sparse.csr_array((np.ones(len(links)), (moments, links)), (count, starts[-1]))
        """By moment: where its risk set ends in each chain."""


class Hazards:
    """The chains at one linear predictor."""

    def __init__(self, chains: Chains, weights: Vector, predictor: Vector) -> None:
        self._chains, ends = chains, chains.last_links
        own = predictor.take(chains.rows)
        highest = _running_maxima(own, chains.begins_chain)
        own -= highest
        self._risks = np.exp(own, out=own)
        self._risks *= weights[chains.rows]
        # A running total that shrinks as it goes is the solution of a system with two diagonals, the first of ones.
        self._system = np.zeros((2, len(own)), order="F")
        earlier, later, below = highest[:-1], highest[1:], self._system[1, :-1]
        shrinking = np.subtract(earlier, later, out=below)
        shrinking[chains.begins_chain[1:]] = -np.inf
        np.negative(np.exp(shrinking, out=shrinking), out=shrinking)
        scales = highest.take(ends.indices)
        self.highest: Vector = scales
        """By moment: the greatest predictor at risk. The sums are relative to its hazard."""
        self._to_moments = ends
        if ends.nnz > ends.shape[0]:  # some risk set has parts of several chains
            self.highest = np.maximum.reduceat(scales, ends.indptr[:-1])
            scales -= np.repeat(self.highest, np.diff(ends.indptr))
            self._to_moments = sparse.csr_array((np.exp(scales, out=scales), ends.indices, ends.indptr), ends.shape)

    def at_risk(self, by_row: Vector | None = None) -> Vector:
        """By moment: the sum over its risk set, each row times its weight and hazard. By default each is 1."""
        links = np.ones(len(self._risks)) if by_row is None else by_row.take(self._chains.rows)
        links *= self._risks
        return np.asarray(self._to_moments @ self._running_totals(links, is_backward=False))

    def exposed_to(self, by_moment: Vector) -> Vector:
        """The transpose of `at_risk`. By row: the sum over the moments at which it was at risk."""
        links = self._running_totals(self._to_moments.T @ by_moment, is_backward=True)
        links *= self._risks
        np.add.at(by_row := np.zeros(self._chains.row_count), self._chains.rows, links)
        return by_row

    def _running_totals(self, links: Vector, is_backward: bool) -> Vector:
        if not len(links):
            return links
        return np.asarray(dtbsv(1, self._system, links, lower=1, trans=is_backward, diag=1, overwrite_x=1))


def _running_maxima(values: Vector, begins_chain: Mask) -> Vector:
    if not begins_chain[1:].any():
        return np.maximum.accumulate(values)
    pairs = np.empty(len(values), complex)  # these are ordered by their real parts first
    pairs.real, pairs.imag = begins_chain.cumsum(), values
    return np.maximum.accumulate(pairs, out=pairs).imag.copy()
