"""Telling a site, offline, how its file will be read and what would be sent."""

import contextlib
import itertools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from starfed_agent.consent.assessment import assess, refusal_of_all, review_of
from starfed_agent.consent.concerns import concerns_in
from starfed_agent.consent.review_text import detail_lines
from starfed_agent.data.column_use import ColumnUse
from starfed_agent.data.dates import spell_day
from starfed_agent.data.levels import ranks_by
from starfed_agent.data.recoding import for_recoding
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import DateForm, NumberColumn, Table, TextColumn, Wanted
from starfed_agent.guards.exposure import Exposure
from starfed_agent.privacy.budget import Account
from starfed_agent.privacy.policy import Policy
from starfed_agent.privacy.row_rules import check_counts
from starfed_agent.privacy.safeguards import Safeguards
from starfed_agent.sources.file import DataSource
from starfed_agent.sources.site_file import SiteFile
from starfed_agent.sources.table import Loader, describe_columns
from starfed_core.base.errors import InputError, listing, suggestion
from starfed_core.job.data_table import Reading
from starfed_core.job.spelling import name_key
from starfed_core.job.tables import Job
from starfed_core.job.variables import Variable
from starfed_core.protocol.documents import Setup
from starfed_core.protocol.doubts import in_words

log = logging.getLogger("starfed")

_LEVELS_SHOWN = 8
_LABELS_SHOWN = 8


def check_file(load: Loader, reading: Reading, policy: Policy) -> Iterator[str]:
    """Without a job: every column, and whether the guards would let it through."""
    wanted = Wanted(others=True, purpose="show")
    try:
        table = load(reading, wanted)
    except InputError as error:
        raise InputError(f"{error}; with --job, that job's settings apply", error.private) from None
    yield from _how_read(table, list(table.columns))
    for fault in dict.fromkeys(error.in_full() for _, error in table.faults):
        log.warning("%s", fault)
    for doubt in table.doubts:
        log.warning("%s", in_words(doubt, table.source))
    rows = Rows(table, wanted, slice(None), "ignore")
    complete = rows.complete([column.name for column in table.columns.values()])
    yield f"{int(complete.sum()):,} rows are complete in all {'usable ' * bool(table.faults)}columns"
    yield "A job would get row counts, and for each column that it uses:"
    for column in table.columns.values():
        try:
            policy.check_columns([column.name])
            yield from _sent_column(rows.where(~column.missing), column.name, policy)
        except InputError as refusal:
            yield f"  {column.name}: nothing; {refusal}"
    if table.matrix is not None:
        yield "  each index that occurs: its mean, variance and count of nonzero values"
    yield "Then gradients and curvature. With --job, this shows exactly what that job would get."


def check_at_site(source: DataSource, load: Loader, job: Job, account: Account) -> Iterator[str]:
    """How the job reads the data, and then what `starfed review` would show."""
    assessments = assess(source, job, "fit", Safeguards(account=account))
    if refusal := refusal_of_all(assessments):
        reading = source.policy.reading(source.reading(Setup.of(job)))
        yield from _every_column(load, reading, ColumnUse(job.data).wanted)
        raise refusal.error
    frames = [each.exposure.frame for each in assessments.values() if each.exposure and each.exposure.frame]
    if frames:
        columns = {
            key: own.usable.table.columns[key] for own in frames for key in map(own.everything.wanted.key, own.names)
        }
        unused = tuple(
            name for name in frames[0].usable.table.unused if frames[0].everything.wanted.key(name) not in columns
        )
        yield from _how_read(replace(frames[0].usable.table, columns=columns, unused=unused), list(columns))
    review, concerns = review_of(job, assessments, source.policy), concerns_in(assessments, source.policy)
    yield from detail_lines(
        review.model_copy(update={"warnings": [*review.warnings, *(each.text for each in concerns)]})
    )
    if job.privacy.epsilon:
        yield account.statement("", job.privacy)


def _every_column(load: Loader, reading: Reading, wanted: Wanted) -> Iterator[str]:
    """Of a file that the job cannot use, as far as it can be read."""
    named = (*wanted.required, *wanted.optional)
    wanted = replace(wanted, required=(), optional=named, others=True, excluded=(), purpose="show")
    with contextlib.suppress(InputError):
        table = load(reading, for_recoding(wanted, reading))
        yield from _how_read(table, list(table.columns))


def _how_read(table: Table, keys: list[str]) -> Iterator[str]:
    yield f"{table.source}: {len(table):,} rows"
    yield from (f"  {name}: {fact}" for name, fact in table.facts.items())
    if table.unused:
        yield f"  not used: {listing(table.unused, 30)}"
    if table.matrix is not None:
        yield f"  highest index {table.matrix.shape[1] - 1:,}; {table.matrix.nnz:,} nonzero values"
    for column in (table.columns[key] for key in keys):
        if isinstance(column, TextColumn) and column.dates in (DateForm.WRITTEN, DateForm.CONVERTED):
            kind = _dates(table, column)
        elif not isinstance(column, NumberColumn):
            kind = f"levels {_first_levels(column.levels)}"
        elif len(present := column.values[~column.missing]):
            kind = f"numbers from {present.min():.10g} to {present.max():.10g}"
        else:
            kind = "empty"
        if column.labelling:
            pairs = list(column.labelling.labels.items())
            kind += (
                "; value labels "
                + ", ".join(f"{code} = {label!r}" for code, label in pairs[:_LABELS_SHOWN])
                + ", ..." * (len(pairs) > _LABELS_SHOWN)
            )
        yield f"  {column.name}: {kind}; {int(column.missing.sum()):,} missing"
    for name, error in table.faults:
        yield f"  {'a row' if name is None else name}: unusable; {error.in_full()}"


def _first_levels(levels: Sequence[str]) -> str:
    is_named = (ranks := ranks_by(levels, str)) < _LEVELS_SHOWN
    more = int(ranks.max(initial=-1)) + 1 - _LEVELS_SHOWN
    return listing(sorted(set(itertools.compress(levels, is_named)))) + f" and {more} more" * (more > 0)


def _dates(table: Table, column: TextColumn) -> str:
    rows = Rows(replace(table, columns=table.columns | {name_key(column.name): column}), Wanted(), slice(None))
    try:
        days, dates = rows.days(column.name), rows.dates(column.name)
    except InputError as error:
        return f"dates, unusable as they are; {error.in_full()}"
    if days is None or dates is None or np.isnan(days).all():
        return "dates"
    return (
        f"dates from {spell_day(float(np.nanmin(days)))} to {spell_day(float(np.nanmax(days)))}"
        + f", {dates.order}" * bool(dates.order)
    )


def _sent_column(rows: Rows, name: str, policy: Policy) -> Iterator[str]:
    check_counts(policy, Exposure(rows, factors=[name] * rows.is_text(name)))
    (column,), moments = describe_columns(rows, [Variable(name)])
    if column.levels is None:
        yield f"  {column.name}: mean {moments.mean[0]:.6g}, variance {moments.variance[0]:.6g}"
    else:
        yield f"  {column.name}: " + ", ".join(f"{level!r} {count:,}" for level, count in column.levels.items())


def check_site_file(site: SiteFile, load: Loader, job: Job | None) -> None:
    """What would stop `starfed site`, or every job that names a column."""
    site.bundle()
    if site.capacity.cluster:
        site.capacity.cluster.check()
    if offered := site.settings.rules.columns:
        reading = job.data.reading_at(site.settings.name) if job else Reading()
        table = load(site.policy.reading(reading), Wanted(optional=tuple(offered), others=True, purpose="show"))
        names = [*(each.name for each in table.columns.values()), *(name for name, _ in table.faults if name)]
        names += table.unused
        wanted = Wanted(found={name_key(name): name for name in names})
        if unknown := [name for name in offered if wanted.key(name) not in wanted.found]:
            raise InputError(
                f"rules.columns: {table.source} has no column {listing(unknown)}{suggestion(unknown[0], names)}"
            )
