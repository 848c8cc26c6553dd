"""What a site can see in its own rows and the analyst cannot. Only the columns' names leave."""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from starfed_agent.data.frame import ModelFrame
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import NumberColumn
from starfed_core.base.arrays import Vector
from starfed_core.protocol.documents import Column

_FEWEST_ROWS = 10
_MOST_LABEL_VALUES = 12
_CODES = [9.0, 88.0, 98.0, 99.0, 888.0, 998.0, 999.0, 8888.0, 9998.0, 9999.0, 99999.0, 999999.0]
_NEGATIVE_CODES = [-1.0, -7.0, -8.0, -77.0, -99.9, -999.9, *(-code for code in _CODES)]


def _number_columns(frame: ModelFrame, names: Sequence[str]) -> Iterator[tuple[str, Vector]]:
    for name in dict.fromkeys(names):
        column, is_text = frame.everything.column(name), frame.everything.is_text(name)
        if isinstance(column, NumberColumn) and not is_text and len(values := column.present) >= _FEWEST_ROWS:
            yield column.name, values


def row_counters(frame: ModelFrame) -> list[str]:
    return [
        name
        for name, values in _number_columns(
            frame, [v.column for v in frame.variables if v.column not in frame.use.roles.derived]
        )
        if _counts_rows(values)
    ]


def _counts_rows(values: Vector) -> bool:
    """Distinct whole numbers that fill their range, or rise in small steps as a counter does when rows are gone."""
    if (values[:_FEWEST_ROWS] % 1).any() or not len(values) - 1 <= np.ptp(values) <= 50 * len(values):
        return False
    is_rising = np.diff(values).min() == 1
    is_dense = np.ptp(values) < 1.1 * len(values) and len(np.unique(values)) == len(values)
    return bool((is_dense or (is_rising and len(values) >= 2 * _FEWEST_ROWS)) and not (values % 1).any())


def suspect_codes(frame: ModelFrame, names: Sequence[str]) -> dict[str, Literal["low", "high"]]:
    found: dict[str, Literal["low", "high"]] = {}
    for name, values in _number_columns(frame, frame.use.roles.sources(names)):
        if values.min() in _NEGATIVE_CODES and _stands_apart(-values, is_wrong_sign=True):
            found[name] = "low"
        elif values.max() in _CODES and _stands_apart(values, is_wrong_sign=False):
            found[name] = "high"
    return found


def _stands_apart(values: Vector, is_wrong_sign: bool) -> bool:
    """Whether the greatest value is further from the others than they are wide, or alone on its side of zero."""
    code, others = values.max(), values[values < values.max()]
    if len(others) < _FEWEST_ROWS or not np.ptp(others):
        return False
    is_repeated = len(values) - len(others) > 1
    is_alone = is_wrong_sign and others.max() <= 0 and (code > 1 or others.max() < -1)
    return bool(is_alone or (code > 1 and code - others.max() > (1 if is_repeated else 3) * np.ptp(others)))


def gappy_columns(frame: ModelFrame) -> list[str]:
    """Named only where a tenth of the rows is lost, and only those that lose a good part of them."""
    rows = frame.everything
    if frame.dropped < 0.1 * len(rows):
        return []
    lost = {rows.spelling(name): int(rows.column(name).missing.sum()) for name in frame.names}
    return [name for name in sorted(lost, key=lambda name: -lost[name]) if lost[name] >= max(frame.dropped / 10, 1)]


def label_values(rows: Rows, name: str) -> Column:
    column = rows.column(name)
    distinct = np.unique(column.values if isinstance(column, NumberColumn) else column.codes)
    return Column(
        name=name, levels=rows.level_counts(name, warns=False) if len(distinct) <= _MOST_LABEL_VALUES else None
    )
