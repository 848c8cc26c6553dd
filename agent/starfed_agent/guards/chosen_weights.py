"""Weights that a server has chosen for a table. Beside the unweighted one, each group's sums show where they vary."""

from collections.abc import Iterator

import numpy as np

from starfed_agent.data.table_rows import TableRows
from starfed_agent.guards.exposure import level_codes
from starfed_core.base.arrays import Indices, Vector
from starfed_core.maths.spread import BEYOND_CHANCE, is_held_by_few


def shown_by_weights(table: TableRows, least: int) -> Iterator[str]:
    """The columns whose weighted sums, in some arm or level, would differ from the plain ones by a few rows."""
    if (weights := table.weights) is None:
        return
    _, arms = table.arms(least)
    _, alike, counts = np.unique(weights, return_inverse=True, return_counts=True)
    for variable in table.variables:
        has_value = table.has_value(variable)
        own, present = weights[has_value], table.rows.where(has_value)
        if present.has_levels(variable):
            # A count shows no more than the weights, so it matters only if one is a person's own.
            is_rare = counts[alike][has_value] < least
            cells = level_codes(present, variable.column) * (arms.max(initial=0) + 1) + arms[has_value]
            is_shown = any(is_rare[rows].any() for rows in _standing_out(own, cells, least))
        else:
            is_shown = any(len(rows) for rows in _standing_out(own, arms[has_value], least))
        if is_shown:
            yield variable.name


def _standing_out(weights: Vector, groups: Indices, least: int) -> Iterator[Indices]:
    """In each group, any few rows that hold all of the weights' spread. In a handful of rows, some always do."""
    for group in np.unique(groups[groups >= 0]):
        own = weights[rows := np.flatnonzero(groups == group)]
        if len(rows) >= 2 * least and is_held_by_few(own, least, BEYOND_CHANCE):
            yield rows[[np.abs(own - np.median(own)).argmax()]]
