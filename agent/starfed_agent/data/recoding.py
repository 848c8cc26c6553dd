"""`data.recode`: new values for a column's old ones, applied as a table is read."""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from starfed_agent.data.quantities import with_date_format
from starfed_agent.data.table import AnyColumn, NumberColumn, Table, TextColumn, Wanted
from starfed_agent.data.value_labels import recoded_labels
from starfed_core.base.errors import InputError
from starfed_core.job.data_table import Reading
from starfed_core.job.spelling import as_number, level_key, spell_number, tidy


def for_recoding(wanted: Wanted, reading: Reading) -> Wanted:
    """A column whose words are recoded may hold numbers beside them, so it is read as text."""
    worded = [
        name
        for name, change in (reading.recode or {}).items()
        if isinstance(change, dict) and any(as_number(old) is None for old in change)
    ]
    return replace(
        wanted, as_text=tuple(dict.fromkeys([*wanted.as_text, *worded])), recoded=tuple(reading.recode or ())
    )


def recoded(table: Table, reading: Reading, wanted: Wanted) -> Table:
    """`wanted` is the job's own, by which a column that ends up all numbers is a number unless declared otherwise."""
    columns, declared = dict(table.columns), set(map(wanted.key, wanted.as_text))
    for name, change in (reading.recode or {}).items():
        if (key := wanted.key(name)) not in columns:
            continue
        column = columns[key]
        if isinstance(change, dict):
            column = _mapped(column, change, wanted.keep_case)
        stays_text = wanted.purpose == "private" or (isinstance(change, dict) and key in declared)
        if isinstance(column, TextColumn) and not (stays_text or (isinstance(change, dict) and column.as_written)):
            column = _as_numbers(column)
        if not isinstance(change, dict):
            if isinstance(column, TextColumn) and wanted.purpose != "private":
                raise InputError(f"{table.source}, column {name!r}: data.recode multiplies it, but it holds text")
            column = NumberColumn(column.name, column.as_quantity().values * change)
        columns[key] = column
    return with_date_format(replace(table, columns=columns), reading, wanted)


def _mapped(column: AnyColumn, change: Mapping[str, str | float], keep_case: bool) -> AnyColumn:
    spelt = {old: tidy(new) if isinstance(new, str) else spell_number(float(new)) for old, new in change.items()}
    if isinstance(column, NumberColumn) and all(not new or as_number(new) is not None for new in spelt.values()):
        by_value = {as_number(old): float(new) if new else np.nan for old, new in spelt.items()}
        distinct, codes = np.unique(column.as_meant, return_inverse=True)
        is_changed = np.array([value in by_value for value in distinct.tolist()], dtype=bool)[codes]
        new = np.array([by_value.get(value, value) for value in distinct.tolist()])[codes]
        stays_single = column.is_single and all(
            np.isnan(each) or np.float32(each) == each for each in by_value.values()
        )
        values = np.where(is_changed, new, column.values) if stays_single else new
        return NumberColumn(column.name, values, stays_single, dates=column.dates)
    text = column.as_text()
    by_key = {level_key(text.spell(old), keep_case): new and text.spell(new) for old, new in spelt.items()}
    if text.labelling and text.labelling.are_levels:
        return recoded_labels(text, by_key, keep_case)
    olds, renamed = {key: at for at, key in enumerate(by_key)}, itertools.chain(text.levels, by_key.values())
    changed = text.find(lambda level: olds.get(level_key(level, keep_case), -1))
    moved = len(text.levels) + changed.astype(np.int64)
    mapped = TextColumn.of(text.name, np.where(changed >= 0, moved, text.codes), renamed)
    mapped = mapped.without_unused_levels()
    labelling = text.labelling and replace(text.labelling, codes=mapped)
    return replace(mapped, as_written=text.as_written, labelling=labelling, dates=text.dates)


def _as_numbers(column: TextColumn) -> AnyColumn:
    numbers = column.as_numbers()
    return column if (numbers.missing & ~column.missing).any() else numbers
