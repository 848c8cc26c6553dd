"""A column where numbers are needed: its own, TRUE and FALSE, the codes behind its labels, or its dates as days."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from starfed_agent.data.dates import Dates, by_format, look_like_dates, read_dates
from starfed_agent.data.levels import frozen
from starfed_agent.data.table import AnyColumn, DateForm, NumberColumn, Table, TextColumn, Wanted
from starfed_core.base.arrays import Vector
from starfed_core.job.data_table import Reading
from starfed_core.job.spelling import as_number

TRUTHS = {"false": 0.0, "true": 1.0}

_SAMPLE = 200
_YEARS_1900_TO_2100 = (-25_567, 47_847)


def numbers_in(column: TextColumn) -> Vector:
    """NaN for a cell that stands for no number. Labels that are all numbers count as those, and others as their
    codes."""
    if column.labelling and column.labelling.is_fixed:
        return column.as_quantity().values
    values = column.by_level(TRUTHS.get(level.lower(), as_number(level)) for level in column.levels)
    labelling = column.labelling
    if labelling is None or not labelling.are_levels or not (np.isnan(values) & ~column.missing).any():
        return values
    # With labels such as 1, 2 and 3+, a site that has no 3+ would take the labels and this one the codes.
    if any(as_number(label) not in (None, as_number(code)) for code, label in labelling.labels.items()):
        return values
    return np.where(column.missing, np.nan, labelling.codes.as_numbers().values)


def dates_in(column: TextColumn, table: Table) -> Dates | None:
    """None if it holds no dates. Where its own cells leave their order open, the file's other dates may settle it."""
    if not _may_hold_dates(column, table.date_format):
        return None
    if not (found := read_dates(frozen(column.levels), table.date_format)).is_order_open or found.is_order_mixed:
        return found
    others = (each for each in table.columns.values() if isinstance(each, TextColumn) and _may_hold_dates(each, None))
    orders = {read_dates(frozen(each.levels)).order for each in others} - {None}
    return read_dates(frozen(column.levels), table.date_format, orders.pop()) if len(orders) == 1 else found


def _may_hold_dates(column: TextColumn, date_format: str | None) -> bool:
    sample = column.levels[:: max(len(column.levels) // _SAMPLE, 1)]
    return bool(column.dates) or look_like_dates(sample) or bool(date_format and _share_in_format(sample, date_format))


def _share_in_format(cells: Sequence[str], date_format: str) -> float:
    first, last = _YEARS_1900_TO_2100
    return sum(first <= by_format(cell, date_format) <= last for cell in cells) / max(len(cells), 1)


def with_date_format(table: Table, reading: Reading, wanted: Wanted) -> Table:
    """A column that follows the job's format holds dates, even if it would otherwise pass for numbers or levels."""
    if not (date_format := reading.date_format):
        return table
    declared = set(map(wanted.key, [*wanted.as_text, *(reading.codes or ())]))

    def settled(column: AnyColumn) -> AnyColumn:
        if isinstance(column, NumberColumn) and not np.nanmin(column.values, initial=np.inf) > 1e6:
            return column  # a shorter number, such as 150320, is far more often a measurement
        text = column.as_text()
        is_dated = _share_in_format(text.levels[:: max(len(text.levels) // _SAMPLE, 1)], date_format) > 0.9
        return replace(text, dates=DateForm.CONVERTED) if is_dated and not column.labelling else column

    is_private = wanted.purpose == "private"  # then no cell may change how another is read
    columns = {key: each if key in declared or is_private else settled(each) for key, each in table.columns.items()}
    return replace(table, columns=columns, date_format=date_format)
