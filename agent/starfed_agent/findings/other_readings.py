"""Whether a site's rows would be the same by an older edition's rules, or without other sites' value labels."""

from collections.abc import Callable

import numpy as np

from starfed_agent.data.dates import look_like_dates
from starfed_agent.data.frame import ModelFrame
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import DateForm
from starfed_core.base.arrays import Indices
from starfed_core.base.errors import InputError, listing
from starfed_core.base.version import VERSION, Edition
from starfed_core.job.arguments import columns_of
from starfed_core.job.spelling import level_key
from starfed_core.job.variables import AS_FACTOR, Variable
from starfed_core.protocol.documents import Plan

_SINGLE_PRECISION = 1e-6


def check_read_alike(frame: ModelFrame, read_by: Callable[[int], ModelFrame], plan: Plan, oldest_edition: int) -> None:
    """Beside sites of older editions. `oldest_edition` is 0 under the second release's server, which does not say."""

    def as_read_by(edition: int) -> ModelFrame | None:
        try:
            return read_by(edition)
        except InputError:
            return None  # such a site would have refused such a file itself

    who = "another site" if oldest_edition else "the server, and perhaps another site,"
    remedy = f"{who} runs an older Starfed, which reads that in another way; upgrade it there to {VERSION}"
    if frame.use.selection.missing and oldest_edition <= Edition.FIRST and (first := as_read_by(Edition.FIRST)):
        for name in _gaps_that_others_keep(frame, first, plan, is_sure=oldest_edition == Edition.FIRST):
            raise InputError(f"column {name!r} has a code of data.missing in another spelling, and {remedy}")
    if _has_newer_meanings(frame) and (second := as_read_by(Edition.SECOND)) and (names := differences(frame, second)):
        what = "value labels, dates, single-precision numbers or ids that differ by case"
        raise InputError(f"the job depends on the {what} in {listing(names)}, and {remedy}")


def _gaps_that_others_keep(frame: ModelFrame, first: ModelFrame, plan: Plan, is_sure: bool) -> list[str]:
    """A level that no older site has does no harm. A rule's classes do not show which values they were made from."""
    rows, found = frame.as_read, []
    planned = [(each.column, each.levels or []) for term in plan.design.terms for each in term]
    for name, levels in [*planned, *([(frame.label, plan.classes)] if frame.label else [])]:
        if name in frame.use.roles.derived or len(first.as_read) != len(rows):
            continue
        then = first.as_read.where(rows.column(name).missing & ~first.as_read.column(name).missing)
        kept = {level_key(level) for level in then.column(name).as_text().counts()}
        is_under_rule = name == frame.label and frame.use.selection.positive and is_sure
        if kept and (is_under_rule or not kept.isdisjoint(map(level_key, levels))):
            found.append(name)
    return found


def _has_newer_meanings(frame: ModelFrame) -> bool:
    """A quick test, to spare a second reading."""
    roles, columns = frame.use.roles, [frame.as_read.column(name) for name in frame.sources]
    has_marks = any(
        each.labelling or each.dates is DateForm.CONVERTED or getattr(each, "is_single", False) for each in columns
    )
    has_ids = any(map(frame.case_matters_in, filter(None, [*roles.strata, roles.cluster])))
    return has_marks or has_ids or any(look_like_dates([word]) for _, word in roles.words) or bool(frame.date_columns)


def differences(one: ModelFrame, other: ModelFrame) -> list[str]:
    """The file's columns behind whatever a fit would see differently. The names of levels do not count."""
    roles = one.use.roles
    if not np.array_equal(one.usable.lines, other.usable.lines):
        return columns_of(roles.where) if roles.where else list(one.sources)
    found = [each.column for each in one.variables if not _is_same(one.usable, other.usable, each)]
    for name in filter(None, [*roles.strata, roles.cluster]):
        found += [name] * (not _is_same_grouping(*(each.groups(each.usable, [name]) for each in (one, other))))
    numbers = [*roles.times, roles.weights, roles.trials, roles.offset and roles.offset.column]
    found += [name for name in numbers if name and not _is_same(one.usable, other.usable, Variable(name))]
    if one.label and one.use.selection.positive:
        found += [one.label] * (not np.array_equal(one.labels(one.usable, []), other.labels(other.usable, [])))
    elif one.label:  # a label's classes are levels, whether they are spelt as numbers or as words
        is_spelt_otherwise = one.usable.is_text(one.label) != other.usable.is_text(one.label)
        label = Variable(one.label, AS_FACTOR if is_spelt_otherwise else "")
        found += [one.label] * (not _is_same(one.usable, other.usable, label))
    return list(roles.sources(found))


def _is_same(one: Rows, other: Rows, variable: Variable) -> bool:
    if one.has_levels(variable) != other.has_levels(variable):
        return False
    if not one.has_levels(variable):
        return bool(np.allclose(one.numbers(variable), other.numbers(variable), _SINGLE_PRECISION, 0))
    columns = [each.column(variable.column).as_text() for each in (one, other)]
    if all(each.levels == ["FALSE", "TRUE"] for each in columns):
        return np.array_equal(columns[0].codes, columns[1].codes)
    return _is_same_grouping(columns[0].codes, columns[1].codes)


def _is_same_grouping(one: Indices, other: Indices) -> bool:
    pairs = np.unique(np.column_stack([one, other]), axis=0)
    return len(pairs) == len(np.unique(one)) == len(np.unique(other))
