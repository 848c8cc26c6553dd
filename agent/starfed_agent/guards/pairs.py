"""Small cells of two-way tables. A gradient holds each feature's table with the label, and a matrix all the others."""

import operator
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from starfed_agent.guards.exposure import Exposure
from starfed_agent.guards.releases import release_of
from starfed_core.base.arrays import Indices, row_chunks


def small_pairs(exposure: Exposure, least: int, has_matrices: bool) -> list[tuple[str, str]]:
    """The pairs of terms whose table has a cell of fewer than `least` rows."""
    if exposure.frame is None or least < 2 or not len(exposure.rows):
        return []
    groupings = [(each.name, cells) for each in release_of(exposure).columns if (cells := each.groups) is not None]
    if len(groupings) < 2:
        return []
    names, sizes = [name for name, _ in groupings], [int(cells.max()) + 1 for _, cells in groupings]
    starts = np.cumsum([0, *sizes])
    chunks = row_chunks(len(exposure.rows), 8 * len(names))
    parts = (_two_way_tables([cells[rows] for _, cells in groupings], starts) for rows in chunks)
    table, owner = reduce(operator.add, parts).tocoo(), np.repeat(np.arange(len(names)), sizes)
    small = table.data < least
    pairs = {(one, other) for one, other in zip(owner[table.row[small]], owner[table.col[small]], strict=True)}
    found = [(names[one], names[other]) for one, other in sorted(pairs) if one < other]
    return [pair for pair in found if has_matrices or exposure.frame.label in pair]


def _two_way_tables(groupings: list[Indices], starts: Indices) -> Any:
    """All in one sparse matrix, in which each grouping's cells begin at its start."""
    columns = np.column_stack([cells + start for cells, start in zip(groupings, starts, strict=False)])
    rows = np.arange(len(columns) + 1) * len(groupings)
    members = sparse.csr_array((np.ones(columns.size, np.int32), columns.ravel(), rows), (len(columns), starts[-1]))
    return members.T @ members
