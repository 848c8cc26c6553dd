"""Columns held to a job's bounds."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from starfed_agent.data.table import NumberColumn, Table, Wanted


def clipped_table(table: Table, wanted: Wanted, bounds: Mapping[str, Sequence[float]]) -> Table:
    """A cell that is no number counts as missing."""
    columns = dict(table.columns)
    for name, (low, high) in bounds.items():
        if (column := columns.get(key := wanted.key(name))) is not None:
            columns[key] = NumberColumn(column.name, np.clip(column.as_quantity().values, low, high))
    return replace(table, columns=columns)
