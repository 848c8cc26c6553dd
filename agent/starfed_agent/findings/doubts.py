"""A site's doubts about the columns that a job uses."""

import datetime
from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln

from starfed_agent.data.dates import look_like_dates, quoted_day
from starfed_agent.data.frame import ModelFrame
from starfed_agent.data.ids import case_variants
from starfed_agent.data.in_order import distinct_in
from starfed_agent.data.rows import Rows
from starfed_agent.data.suspect_columns import suspect_codes
from starfed_agent.data.table import DateForm, NumberColumn, TextColumn
from starfed_agent.findings.spellings import stray_spellings
from starfed_core.base.arrays import Mask
from starfed_core.job.variables import Variable
from starfed_core.protocol.documents import Doubt
from starfed_core.protocol.doubts import DoubtKind

_PLACEHOLDERS = [quoted_day(each) for each in ("1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01")]
_LIKELY_DAYS = (quoted_day("1801-01-01"), quoted_day("2098-12-31"))
_TIME_CODES = (999.0, 9999.0, 99999.0, 999999.0)
_FEWEST_DROPPED, _BY_CHANCE, _MOST_OUTCOMES = 3, 0.005, 12


def doubts_about(frame: ModelFrame, rows: Rows) -> list[Doubt]:
    """`rows` are those of the fit."""
    found = [*_reading(frame), *_dates(frame), *_times(frame, rows), *stray_spellings(frame, rows), *_groups(frame)]
    return list(dict.fromkeys([*found, *_dropped_rows(frame)]))


def _reading(frame: ModelFrame) -> Iterator[Doubt]:
    key = frame.as_read.wanted.key
    in_use, as_terms = set(map(key, frame.sources)), set(map(key, frame.names))
    for doubt in frame.table.doubts:
        is_about_a_term = doubt.kind in (DoubtKind.PARTLY_LABELLED.name, DoubtKind.SHARED_LABEL.name)
        if (
            doubt.kind == DoubtKind.PARTLY_LABELLED.name
            and key(doubt.column) in in_use
            and frame.as_read.is_text(doubt.column)
        ):
            continue
        if not doubt.column or key(doubt.column) in (as_terms if is_about_a_term else in_use):
            yield doubt


def _dates(frame: ModelFrame) -> Iterator[Doubt]:
    rows, use = frame.as_read, frame.use
    named = {rows.wanted.key(each.column) for each in use.listed or ()}
    declared = set(map(rows.wanted.key, [*use.categorical, *use.selection.levels, *use.selection.reference]))
    for name in dict.fromkeys(each.column for each in frame.variables if each.column not in use.roles.derived):
        column, key = rows.column(name), rows.wanted.key(name)
        if key in declared:
            continue
        if column.dates is DateForm.PACKED:
            yield DoubtKind.PACKED_DATES.of(name)
        elif column.dates is DateForm.CONVERTED and key not in named:
            yield DoubtKind.DATES_AS_DAYS.of(name)
        elif (
            isinstance(column, TextColumn)
            and rows.is_text(name)
            and (column.dates or look_like_dates(column.levels[:50]))
        ):
            yield DoubtKind.DATES_AS_LEVELS.of(name)
    yield from map(DoubtKind.DATE_AGAINST_NUMBER.of, frame.evaluator.comparer.dates_against_numbers)
    # A year of two digits is taken to be from 1969 to 2068, which may put a date of birth in the future.
    has_short_years = "%y" in (rows.table.date_format or "")
    last = quoted_day(datetime.date.today().isoformat()) + 1 if has_short_years else _LIKELY_DAYS[1]
    for name in frame.date_columns:
        if dates := rows.dates(name):
            days = rows.column(name).as_text().by_level(dates.days)[frame.usable.index]
            is_unlikely = (days < _LIKELY_DAYS[0]) | (days > last) | np.isin(days, _PLACEHOLDERS)
            yield from [DoubtKind.UNLIKELY_DATE.of(name)] * bool(is_unlikely.any())
            yield from [DoubtKind.SWAPPED_DATES.of(name)] * dates.seems_swapped


def _times(frame: ModelFrame, rows: Rows) -> Iterator[Doubt]:
    roles = frame.use.roles
    coded = list(suspect_codes(frame, roles.times))
    for name in roles.sources(roles.times):
        if isinstance(column := rows.column(name), NumberColumn) and not column.missing.all():
            longest = np.nanmax(column.values)
            coded += [column.name] * bool(longest in _TIME_CODES and np.count_nonzero(column.values == longest) > 1)
    yield from map(DoubtKind.TIME_CODE.of, coded)
    if len(roles.times) == 1 and not coded and (count := int((rows.numbers(Variable(roles.times[0])) < 0).sum())):
        # An expression can be made negative for any chosen row, so the gate is told how many rows this is about.
        yield DoubtKind.NEGATIVE_TIME.of(roles.times[0], rows=count * (roles.times[0] in roles.derived))


def _groups(frame: ModelFrame) -> Iterator[Doubt]:
    roles = frame.use.roles
    for name in filter(None, [*roles.strata, roles.cluster]) if frame.use.selection.letter_case is None else ():
        if case_variants(frame.everything.column(name).as_text()).any():
            yield (DoubtKind.IDS_BY_CASE if frame.case_matters_in(name) else DoubtKind.WORDS_BY_CASE).of(name)


def _dropped_rows(frame: ModelFrame) -> Iterator[Doubt]:
    """As when only those who died have a time."""
    if not (frame.label and frame.dropped):
        return
    rows = frame.everything.where(frame.everything.complete([frame.label]))
    label = rows.column(frame.label)
    cells = label.codes if isinstance(label, TextColumn) else label.values
    outcomes = frame.labels(rows, []) if frame.use.selection.positive else cells
    if any(len(distinct_in(each)) > _MOST_OUTCOMES for each in (outcomes[:1000], outcomes)):
        return

    def is_suspect(is_dropped: Mask) -> bool:
        count = int(is_dropped.sum())
        if count < _FEWEST_DROPPED or (outcomes[is_dropped] != outcomes[is_dropped][0]).any():
            return False
        alike = np.count_nonzero(outcomes == outcomes[is_dropped][0])
        log_chance = (
            gammaln(alike + 1) - gammaln(alike - count + 1) - gammaln(len(rows) + 1) + gammaln(len(rows) - count + 1)
        )
        return bool(log_chance < np.log(_BY_CHANCE))

    gaps = {name: rows.column(name).missing for name in frame.names}
    suspects = [name for name in gaps if is_suspect(gaps[name])]
    if not suspects and is_suspect(every := np.any(list(gaps.values()), axis=0)):
        yield DoubtKind.DROPPED_ONE_OUTCOME.of(max(gaps, key=lambda name: gaps[name].sum()), rows=int(every.sum()))
    yield from (DoubtKind.DROPPED_ONE_OUTCOME.of(name, rows=int(gaps[name].sum())) for name in suspects)
