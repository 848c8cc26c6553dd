"""Rows of totals or means, which would pass for one more patient. They show by a label, or by their arithmetic."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from starfed_agent.data.table import AnyColumn, NumberColumn, TextColumn
from starfed_agent.readers.header import Record
from starfed_agent.readers.header_evidence import is_number
from starfed_core.base.arrays import Vector, row_chunks

_WORDS = (
    r"(grand |sub-?|column |overall )?(totals?|sums?|means?|averages?|avg|medians?)|overall|std\.? ?dev\.?"
    r"|(gesamt|zwischen)?summe|(ins)?gesamt(ergebnis)?|mittelwert|durchschnitt|moyenne|somme|totale|totaal|promedio"
)
_LABEL = re.compile(rf"({_WORDS}) ?([(\[].*|[:,]? ?n ?=.*|:)?", re.IGNORECASE)
_HINT = re.compile(rf"\b({_WORDS}|all|media)\b", re.IGNORECASE)
_STATISTIC = re.compile(r"(n|count|s[de]|std|min|max|minimum|maximum|range|iqr)\W*", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt):?", re.IGNORECASE)
_STARTS_WITH_A_NUMBER = re.compile(r"\W*\d").match
ROWS_AT_AN_END = 8
_COLUMNS_COMPARED = 12
_FEWEST_ADDED = 5
_BY_CHANCE, _BY_CHANCE_IF_ODD, _LOOSE = 1e-5, 1e-2, 0.1


def _first_filled(cells: list[str]) -> tuple[int, str]:
    return next(((at, cell.strip()) for at, cell in enumerate(cells) if cell.strip()), (0, ""))


def labelled(first: Sequence[Record], last: Sequence[Record]) -> Iterator[tuple[int, int]]:
    """The line and column of each label such as `Total`, in the first row or in those that follow the data."""
    known, candidates = dict([*first, *last]), list(first[:1] if len(first) > ROWS_AT_AN_END else [])
    for line, cells in reversed(last[-ROWS_AT_AN_END:]):
        candidates.append((line, cells))
        label = _first_filled(cells)[1]
        if any(map(is_number, cells)) and not (_HINT.search(label) or _STATISTIC.fullmatch(label)):
            break
    for line, cells in candidates:
        at, label = _first_filled(cells)
        others = (row[at].strip() for other, row in known.items() if other != line and at < len(row))
        if _LABEL.fullmatch(label) and label not in others and any(map(_STARTS_WITH_A_NUMBER, cells[at + 1 :])):
            yield line, at


def is_no_level(line: int, at: int, first: Sequence[Record], last: Sequence[Record]) -> bool:
    """Whether a label is a plain `Total` at the very end, or stands in a column of numbers or ids."""
    if line == last[-1][0] and _TOTAL.fullmatch(last[-1][1][at].strip()):
        return True
    others = [cells[at] for other, cells in dict([*first, *last]).items() if other != line and at < len(cells)]
    return (
        2 * sum(any(map(str.isdigit, cell)) or not cell.strip() for cell in others)
        > len(others)
        <= 2 * len(set(others))
    )


@np.errstate(all="ignore")
def holds_statistics(columns: Collection[AnyColumn], row: int) -> bool:
    """Whether every number of the row is one statistic of the other rows, apart from more such rows above it."""
    numbers = [values for column in _varying(columns) if not np.isnan((values := column.values)[row])]
    parts = (
        [slice(end) for end in range(row, max(row - ROWS_AT_AN_END, _FEWEST_ADDED), -1)] if row else [slice(1, None)]
    )

    def is_held(statistic: Callable[[Vector], Any], values: Vector, part: slice) -> bool:
        others, own = values[part], values[row]
        is_present = ~np.isnan(others)
        found = statistic(others[is_present])
        return bool(abs(found - own) <= _rounding(own))

    statistics: list[Callable[[Vector], Any]] = [np.sum, np.mean, np.median, np.std, partial(np.std, ddof=1)]
    return len(numbers) > 1 and any(
        all(is_held(statistic, each, part) for each in numbers) for part in parts for statistic in statistics
    )


def _varying(columns: Collection[AnyColumn]) -> list[NumberColumn]:
    every = (column for column in columns if isinstance(column, NumberColumn) and _varies(column.values))
    return list(itertools.islice(every, _COLUMNS_COMPARED))


def stands_out(cells: list[str], others: Sequence[list[str]]) -> bool:
    """Whether a row has a word such as `total`, or a gap, where no other row has."""
    marks = ((at, cell) for at, cell in enumerate(map(str.strip, cells)) if not cell or _HINT.search(cell))
    return bool(others) and any(all(at < len(row) and row[at].strip() != cell for row in others) for at, cell in marks)


@np.errstate(all="ignore")
def computed(columns: Collection[AnyColumn], odd_rows: set[int]) -> dict[int, bool]:
    """Rows that hold the sums of those above, anywhere, or the sums or means of the others, at either end; with whether
    that is beyond chance."""
    if not (numbers := _varying(columns)) or (count := len(numbers[0].missing)) <= _FEWEST_ADDED:
        return {}
    sums = Counter(row for column in numbers for row in _sums_of_those_above(column.values))
    least = max(len(numbers) // 2, min(len(numbers), 2))
    found = {row: agreeing > 1 or row in odd_rows for row, agreeing in sums.items() if agreeing >= least}
    ends = [0, *range(max(count - ROWS_AT_AN_END, _FEWEST_ADDED), count)]
    for row, chances in zip(ends, np.array([_chances(each.values, ends) for each in numbers]).T, strict=True):
        chances = chances[~np.isnan(chances)]
        if row in odd_rows:
            is_summary = bool(chances.prod() < _BY_CHANCE_IF_ODD)
        else:
            is_summary = bool(len(chances) > 1 and chances.max() < _LOOSE and chances.prod() < _BY_CHANCE)
            is_summary = is_summary and not any(has_usual_level(column, row) for column in columns)
        if is_summary:
            is_total = all(abs(each.values[row]) == np.nanmax(np.abs(each.values)) for each in numbers)
            found[row] = found.get(row) or is_total or bool(chances.prod() < _BY_CHANCE)
    return found


def has_usual_level(column: AnyColumn | None, row: int) -> bool:
    if not isinstance(column, TextColumn) or column.codes[row] < 0:
        return False
    return bool(np.count_nonzero(column.codes == column.codes[row]) > 1)


def _varies(values: Vector) -> bool:
    return bool(np.fmax.reduce(values, initial=-np.inf) > np.fmin.reduce(values, initial=np.inf))


def _rounding(value: float) -> float:
    """How far a number may be from the one that it was rounded from."""
    decimals = next((places for places in range(10) if round(value, places) == value), 10)
    return max(0.5 * 10.0**-decimals, 1e-7 * abs(value)) * (1 + 1e-6)


def _near_their_sums(values: Vector) -> Iterator[tuple[int, float]]:
    """Rows that are about the sum of those above, with that sum."""
    total = 0.0
    for rows in row_chunks(len(values), 32):
        own = values[rows]
        own = np.where(np.isnan(own), 0.0, own)
        running = np.cumsum(np.append(total, own))
        above, total = running[1:] - own, running[-1]
        for at in np.flatnonzero((np.abs(own - above) <= 0.51 + 1e-6 * np.abs(own)) & (own != 0)).tolist():
            if rows.start + at >= _FEWEST_ADDED:
                yield rows.start + at, above[at]


def _sums_of_those_above(values: Vector) -> Iterator[int]:
    for row, above in itertools.islice(_near_their_sums(values), 100):
        value, earlier = float(values[row]), np.nan_to_num(values[max(row - 1000, 0) : row])
        is_large = np.count_nonzero(earlier) >= _FEWEST_ADDED and abs(value) > 2 * np.abs(earlier).max()
        if is_large and abs(value - above) <= _rounding(value):
            yield row


def _chances(values: Vector, rows: list[int]) -> list[float]:
    """That a patient's value would be as near to the sum or mean as each row's; infinite if it is neither."""
    present = ~np.isnan(values)
    whole, size = values.sum(where=present), np.count_nonzero(present)
    sample = values[1 : max(len(values) - ROWS_AT_AN_END, _FEWEST_ADDED)][:1000]
    sample = sample[~np.isnan(sample)]
    spread, chances = float(sample.std()) if len(sample) else 0.0, []
    for row in rows:
        if np.isnan(value := float(values[row])):
            chances.append(np.nan)
            continue
        apart = slice(row, None) if row else slice(1)
        total = whole - np.nansum(values[apart])
        rounding, mean = _rounding(value), total / max(int(size - np.count_nonzero(present[apart])), 1)
        is_sum, is_mean = abs(value - total) <= rounding, abs(value - mean) <= rounding
        chance = min(1.0, 2 * rounding / spread) if spread else 1.0
        is_far = is_sum and spread and abs(value - mean) > 4 * spread
        if is_far or (is_mean and value % 1 and spread and not (sample % 1).any()):  # or a fraction among counts
            chance *= 1e-3
        chances.append(chance if is_sum or is_mean else np.inf)
    return chances
