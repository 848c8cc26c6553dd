"""The rows that sums would show in combination with others: with their squares, with the file's own columns, or with
another analysis's sums. An analyst may never put these together, so a person decides."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from starfed_agent.data.in_order import distinct_in, positions_among
from starfed_agent.data.row_keys import mixed
from starfed_agent.guards.leverage import EXACTLY, Summed, singled_out
from starfed_agent.guards.releases import Release
from starfed_core.base.arrays import Indices, Mask, Vector, counted
from starfed_core.maths.spread import BEYOND_CHANCE, ONE_ROW, is_held_by_few

_ROWS_PER_COLUMN = 3
_SIZEABLE_GROUP = 10
_NONE = np.zeros(0, dtype=int)


def shown_by_variances(release: Release, least: int, but: Sequence[Summed] = ()) -> Indices:
    """As lines, here and below. A column of two values and a stray third gives the third away."""
    return _shown([release.with_squares(but)], release.lines, least, share=EXACTLY)


def shown_beside(release: Release, raw: list[Summed], least: int) -> Indices:
    """A combined column may differ from one of the file's in a single row, and that one's mean may be published."""
    if not (made := _many_valued(release.combined)) or not raw:
        return _NONE
    found = _shown([replace(release, columns=[*made, *raw])], release.lines, least)
    return np.setdiff1d(found, _shown([replace(release, columns=raw)], release.lines, least)) if len(found) else found


def _many_valued(columns: list[Summed]) -> list[Summed]:
    return [each for each in columns if not each.is_two_valued]


def shown_by_products(release: Release, least: int) -> Indices:
    """A gradient sums each column by class, and a matrix sums it times each other column."""
    found = [_NONE]
    for own in _many_valued(release.combined):
        if own.values is None or own.cells is not None:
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
    elif other.values is not None and other.is_two_valued:
        yield from ((rows := other.values == side, values[rows]) for side in (other.values.min(), other.values.max()))
    elif other.values is not None and np.mean((apart := other.values - np.median(other.values)) * values == 0) > 0.5:
        yield slice(None), values * apart


def _stands_out(values: Vector, least: int) -> bool:
    """In a handful of rows, one or two always hold the spread."""
    return is_held_by_few(values, least, BEYOND_CHANCE) and (
        len(values) >= _SIZEABLE_GROUP or int(np.sum(values == 0)) >= least - 1
    )


def shown_by_both(one: Release, other: Release, least: int) -> Indices:
    """The rows that only one of two analyses has are a group like any other, and are judged by their number. If they
    are few, enough shared columns span each of them, but by weights that the analyst does not know."""
    uses = np.bincount(np.append(one.lines, other.lines))
    lines, shared = np.flatnonzero(uses), np.flatnonzero(uses == 2)
    if not len(shared):
        return _NONE
    found = [_NONE]
    if len(shared) == len(lines) or len(shared) >= _ROWS_PER_COLUMN * max(one.width, other.width):
        shown = _shown_with_squares([one, other], lines, least)
        found.append(shown[uses[shown] == 2])
    for own, rest in ((one, other), (other, one)):
        for column in _many_valued(own.combined) if len(own.lines) - len(shared) >= least else ():
            if column.cells is None:
                shown = _shown([replace(own, columns=[column]), rest], lines, 2, BEYOND_CHANCE)
                found.append(shown[~np.isin(shown, rest.lines)])
    shown = np.unique(np.concatenate(found))
    for each in (one, other) if len(shown) else ():
        shown = np.setdiff1d(shown, _shown_with_squares([each], each.lines, least))
    return shown


def shown_by_groups(one: Release, other: Release, least: int) -> Indices:
    """A fit sums its columns within each level and class, and so gives what a job on that level alone would."""
    if not (len(one.lines) and len(other.lines)) or np.array_equal(one.lines, other.lines):
        return _NONE
    lines = np.flatnonzero(uses := np.bincount(np.append(one.lines, other.lines)))
    first, second = (_groupings(each, lines) for each in (one, other))
    found = np.zeros(len(lines), dtype=bool)
    for groups, (rows, *_) in ((first, second), (second, first)):
        if groups[1:] and (shown := isolated_by([*groups, rows], least)).any():
            found |= shown & ~isolated_by(groups, least)
    is_apart = uses[lines] == 1  # if those are few, they are found as a difference of rows
    return lines[found & ~is_apart if is_apart.sum() < least else found]


def _groupings(release: Release, lines: Indices) -> list[Indices]:
    """Its rows first."""
    _, rows = release.placed(lines)
    made = (
        each.cells if each.cells is not None else each.groups if each.is_two_valued else None
        for each in release.columns
    )
    return [
        np.minimum(rows, 0),
        *(np.where(rows >= 0, each[rows], -1) for each in made if each is not None and release.has_products),
    ]


def isolated_by(groupings: Sequence[Indices], least: int) -> Mask:
    """The rows of any small group that sums over these groups isolate, such as a whole less two subgroups.
    Each grouping numbers the rows' groups, with -1 for none."""
    patterns = np.zeros(len(groupings[0]), np.uint64)
    for each in groupings:
        patterns = mixed(patterns + (each + 2).astype(np.uint64))
    alike = positions_among(distinct := distinct_in(patterns), patterns)
    if (sizes := counted(alike, len(distinct))).min(initial=least) >= least:
        return np.zeros(len(patterns), dtype=bool)
    first = np.empty(len(distinct), int)
    first[alike] = np.arange(len(alike))  # any row stands for its pattern
    isolated = singled_out([([Summed("", cells=each[first]) for each in groupings], np.arange(len(first)))], 2, EXACTLY)
    return np.isin(alike, isolated[sizes[isolated] < least])


def _shown_with_squares(releases: list[Release], lines: Indices, least: int) -> Indices:
    """As many columns as rows span every row, whatever they hold."""
    squared = [each.with_squares() for each in releases]
    if sum(each.width for each in squared) + least >= min(len(each.lines) for each in releases):
        return _shown(releases, lines, least)
    if not len(_shown(squared, lines, least)):  # fewer columns, or a higher share, find no more
        return _NONE
    return np.union1d(_shown(releases, lines, least), _shown(squared, lines, least, EXACTLY))


def _shown(releases: list[Release], lines: Indices, least: int, share: float = ONE_ROW) -> Indices:
    return lines[singled_out([each.placed(lines) for each in releases], least, share)]
