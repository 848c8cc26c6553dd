"""The rows that sums would show in combination with others: with their squares, with the file's own columns, or with
another analysis's sums. An analyst may never put these together, so a person decides."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from starfed_agent.guards.leverage import EXACTLY, Summed, singled_out
from starfed_agent.guards.releases import Release
from starfed_core.base.arrays import Indices, Mask, Vector
from starfed_core.maths.spread import ONE_ROW, is_held_by_few

_ROWS_PER_COLUMN = 3
_SIZEABLE_GROUP = 10
_BEYOND_CHANCE = 0.9999
"""A ratio with a long tail often has one value that is 99% of some level's spread."""
_NONE = np.zeros(0, dtype=int)


def shown_by_variances(release: Release, least: int, but: Sequence[Summed] = ()) -> Indices:
    """As lines, here and below. A column of two values and a stray third gives the third away."""
    return _shown([release.with_squares(but)], release.lines, least, share=EXACTLY)


def shown_beside(release: Release, raw: list[Summed], least: int) -> Indices:
    """A combined column may differ from one of the file's in a single row, and that one's mean may be published."""
    if not release.combined or not raw:
        return _NONE
    found = _shown([replace(release, columns=[*release.columns, *raw])], release.lines, least)
    return np.setdiff1d(found, _shown([replace(release, columns=raw)], release.lines, least)) if len(found) else found


def shown_by_products(release: Release, least: int) -> Indices:
    """A gradient sums each column by class, and a matrix sums it times each other column."""
    found = [_NONE]
    for own in release.combined:
        if own.values is None or own.cells is not None or len(np.unique(own.values)) <= 2:
            continue
        for other in (each for each in release.columns if each is not own):
            for rows, values in _products(own.values, other):
                if _stands_out(values, least):
                    found.append(release.lines[rows][[np.abs(values - np.median(values)).argmax()]])
    return np.unique(np.concatenate(found))


@np.errstate(all="ignore")
def _products(values: Vector, other: Summed) -> Iterator[tuple[Mask | slice, Vector]]:
    if other.cells is not None:
        yield from ((rows := other.cells == cell, values[rows]) for cell in range(other.width))
    elif other.values is not None and len(sides := np.unique(other.values)) <= 2:
        yield from ((rows := other.values == side, values[rows]) for side in sides)
    elif other.values is not None and np.mean((apart := other.values - np.median(other.values)) * values == 0) > 0.5:
        yield slice(None), values * apart


def _stands_out(values: Vector, least: int) -> bool:
    """In a handful of rows, one or two always hold the spread."""
    return is_held_by_few(values, least, _BEYOND_CHANCE) and (
        len(values) >= _SIZEABLE_GROUP or np.sum(values == 0) >= least - 1
    )


def shown_by_both(one: Release, other: Release, least: int, differ_by_gaps: bool) -> Indices:
    """In the few rows that only one of two analyses has, enough shared columns single out every row. That tells
    nothing by itself, unless a column was made for the purpose."""
    if not (len(one.lines) and len(other.lines)):
        return _NONE
    lines, shared = np.union1d(one.lines, other.lines), np.intersect1d(one.lines, other.lines, assume_unique=True)
    if not len(shared) or not len(found := _shown_with_squares([one, other], lines, least)):
        return _NONE
    for each in (one, other):
        found = np.setdiff1d(found, _shown_with_squares([each], each.lines, least))
    if len(shared) == len(lines):
        return found
    if not (one.combined or other.combined):
        return np.intersect1d(found, shared) if len(shared) >= _ROWS_PER_COLUMN * max(one.width, other.width) else _NONE
    if differ_by_gaps:
        anyway = _shown_with_squares([one.without_combined(), other.without_combined()], lines, least)
        return np.setdiff1d(found, np.setdiff1d(anyway, shared))
    return found


def shown_by_counts(sets: Sequence[Mask], least: int) -> Mask:
    """The rows of any small group that sums over these sets of rows isolate, such as a whole less two subgroups."""
    _, first, groups, sizes = np.unique(np.packbits(sets, axis=0), True, True, True, axis=1)
    if sizes.min() >= least:
        return np.zeros(len(sets[0]), dtype=bool)
    columns = [Summed("", cells=np.where(each[first], 0, -1)) for each in sets]
    isolated = singled_out([(columns, np.arange(len(first)))], 2, EXACTLY)
    return np.isin(groups.ravel(), isolated[sizes[isolated] < least])


def _shown_with_squares(releases: list[Release], lines: Indices, least: int) -> Indices:
    squared = [each.with_squares() for each in releases]
    return np.union1d(_shown(releases, lines, least), _shown(squared, lines, least, share=EXACTLY))


def _shown(releases: list[Release], lines: Indices, least: int, share: float = ONE_ROW) -> Indices:
    return lines[singled_out([each.placed(lines) for each in releases], least, share)]
