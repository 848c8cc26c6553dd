"""Sorting texts without holding them all, and without jumping about on a disk.

A sample gives the bounds of buckets. Each batch's distinct texts are dealt into those, and each bucket is sorted.
"""

import itertools

import numpy as np
import polars as pl
from numpy.typing import NDArray

from starfed_agent.data.texts import Packed, Pile, Shelf, Texts, unpacked
from starfed_agent.data.threads import side_by_side
from starfed_core.base.arrays import Indices, narrowest

_SAMPLED_IN_A_BATCH = 32
_Piece = tuple[NDArray[np.uint8], slice]
"""On a shelf; and its place among the distinct texts of all batches, one batch after another."""


def ranked(texts: Texts) -> tuple[Indices, Texts]:
    """Each one's position among the distinct ones, or -1 if it is missing; and those, in order."""
    if len(texts.spans) == 1:
        ((ranks, cells),) = texts.each(_ranked)
        return ranks, Texts.held(cells)
    bounds, shelf, filled = _bounds(texts), Shelf(), 0
    buckets: list[list[_Piece]] = [[] for _ in range(len(bounds) + 1)]
    ranks, runs = np.empty(len(texts), narrowest(len(texts))), []

    def in_order(cells: pl.Series) -> tuple[Indices, Packed, list[int]]:
        own, distinct = _ranked(cells)
        return own, Packed.of(distinct), [0, *distinct.search_sorted(bounds).to_list(), len(distinct)]

    for span, (own, packed, cuts) in zip(texts.spans, texts.each(in_order), strict=True):
        for bucket, (start, end) in zip(buckets, itertools.pairwise(cuts), strict=True):
            if end > start:
                bucket.append((shelf.put(packed.between(start, end)), slice(filled + start, filled + end)))
        ranks[span] = own
        runs.append(slice(filled, filled := filled + cuts[-1]))
    overall, distinct = _merged(list(filter(None, buckets)), filled)
    for span, run in zip(texts.spans, runs, strict=True):
        ranks[span] = np.append(overall[run], [-1])[ranks[span]]
    return ranks, distinct


def some_distinct(texts: Texts, enough: int) -> Texts:
    """All, or more than `enough`."""
    first = next(texts.each(lambda cells: cells.drop_nulls().unique()))
    return Texts.held(first) if len(first) > enough else ranked(texts)[1]


def _ranked(cells: pl.Series) -> tuple[Indices, pl.Series]:
    ranks = cells.rank("dense").cast(pl.Int64).fill_null(0).to_numpy()
    places = np.zeros(int(ranks.max(initial=0)) + 1, int)
    places[ranks] = np.arange(len(cells))
    return (ranks - 1).astype(narrowest(len(places) - 1)), cells.gather(places[1:])


def _bounds(texts: Texts) -> pl.Series:
    def drawn(cells: pl.Series) -> list[str]:
        """As Python's strings, since Polars's would keep all their batch alive."""
        return cells.sample(_SAMPLED_IN_A_BATCH, with_replacement=True, seed=len(cells)).drop_nulls().to_list()

    sample = sorted(itertools.chain.from_iterable(texts.each(drawn)))
    return pl.Series(sample[_SAMPLED_IN_A_BATCH::_SAMPLED_IN_A_BATCH], dtype=pl.String)


def _merged(buckets: list[list[_Piece]], count: int) -> tuple[Indices, Texts]:
    overall, distinct, before = np.empty(count, narrowest(count)), Pile(), 0
    in_order = side_by_side(lambda bucket: _ranked(unpacked(place for place, _ in bucket)), buckets)
    for bucket, (ranks, cells) in zip(buckets, in_order, strict=True):
        start = 0
        for _, span in bucket:
            overall[span] = ranks[start : (start := start + span.stop - span.start)].astype(int) + before
        distinct.add(cells)
        before += len(cells)
    return overall, distinct.texts()
