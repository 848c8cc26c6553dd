"""Lookups and sorts that pass through a long array in order. Jumping about in one that lies on disk would bring in
many pages for each number."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from starfed_agent.data import room
from starfed_agent.data.threads import side_by_side
from starfed_core.base.arrays import Indices, Mask, narrowest, row_chunks

_WINDOWS_IN_LIMIT = 16


def gathered(table: NDArray[Any], positions: Indices) -> NDArray[Any]:
    """`table[positions]`, in which -1 is the last."""
    if not room.limits or table.nbytes <= (window := room.limits[-1] // _WINDOWS_IN_LIMIT):
        return np.asarray(table[positions])
    found, step = np.empty(len(positions), table.dtype), max(window // table.itemsize, len(table) // 255 + 1)

    def fill(rows: slice) -> None:
        own = positions[rows].astype(int) % len(table)
        order = np.argsort((own // step).astype(np.uint8), kind="stable")
        found[rows][order] = table[own[order]]

    list(side_by_side(fill, row_chunks(len(positions), 2)))
    return found


def distinct_in(values: NDArray[Any]) -> NDArray[Any]:
    """`np.unique`, whose hash table could not go to disk."""
    ordered = np.sort(values)
    is_first = np.ones(len(ordered), bool)
    is_first[1:] = (ordered[1:] != ordered[:-1]) & (ordered[:-1] == ordered[:-1])
    return np.asarray(ordered[is_first])


def positions_among(distinct: NDArray[Any], values: NDArray[Any]) -> Indices:
    """`distinct.searchsorted(values)`, in as few bytes as hold them."""
    found = np.empty(len(values), narrowest(len(distinct)))

    def fill(rows: slice) -> None:
        order = np.argsort(values[rows]) if len(distinct) > 2**10 else slice(None)
        own, places = values[rows], found[rows]
        in_order = own[order]
        sought = distinct.searchsorted(in_order)
        places[order] = sought

    list(side_by_side(fill, row_chunks(len(values), 2)))
    return found


def are_among(distinct: NDArray[Any], values: NDArray[Any]) -> Mask:
    """`np.isin`, where there are some `distinct`, and those are in order."""
    return np.asarray(gathered(distinct, positions_among(distinct[:-1], values)) == values)


def occurring(codes: Indices, count: int) -> Mask:
    """Among so many; -1 is none of them."""
    occurs = np.zeros(count + 1, bool)
    occurs[codes] = True
    return occurs[:-1]
