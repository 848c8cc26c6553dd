"""What is taken out of a site's account of its data before it leaves."""

import itertools
import math

import numpy as np

from starfed_agent.data.rows import Rows
from starfed_agent.guards.exposure import Exposure
from starfed_agent.guards.small_groups import columns_held_by_few
from starfed_agent.privacy.policy import Policy
from starfed_core.base import limits
from starfed_core.base.errors import InputError
from starfed_core.job.data_table import Selection
from starfed_core.job.variables import Variable
from starfed_core.protocol.documents import Column, ColumnValues, Condition, Description, Design, Doubt
from starfed_core.protocol.moments import ColumnMoments, Moments
from starfed_core.protocol.operations.first_reply import FirstReply, own_design
from starfed_core.protocol.operations.profiling import ColumnProfile, Profile


def guarded_description(description: Description, policy: Policy) -> Description:
    changes: dict[str, object] = {"allows_matrices": policy.matrices}
    if (column := description.label_values) and column.levels is not None:
        # The label's values leave without their counts, and a rare one stays here.
        common = [value for value, count in column.levels.items() if count >= policy.min_level_rows]
        changes["label_values"] = Column(name=column.name, levels=dict.fromkeys(sorted(common), 1))
    if policy.is_small(description.dropped):
        changes |= {"dropped": 0, "gappy_columns": [], "hides_dropped": True}
    changes["has_words"] = [int(count > 0 and not policy.is_small(count)) for count in description.has_words]
    if policy.is_small(description.unselected):
        changes |= {"unselected": 0, "hides_dropped": True}
    if policy.is_small(description.held_out_dropped):
        changes |= {"held_out_dropped": 0, "held_out_gappy_columns": [], "hides_dropped": True}
    least = policy.min_level_rows
    changes["values"] = [_guarded_values(each, least) for each in description.values]
    changes["conditions"] = list(filter(None, (_one_sided(each, least) for each in description.conditions)))
    changes["doubts"] = list(
        dict.fromkeys(
            Doubt(
                kind=each.kind, column=each.column, value=each.value[: limits.NAME_LENGTH] * (each.value_rows >= least)
            )
            for each in description.doubts
            if not 0 < each.rows < least
        )
    )
    return description.model_copy(update=changes)


def _guarded_values(column: ColumnValues, least: int) -> ColumnValues:
    """A label can be a person's name, so it is kept like a value."""
    counts = column.values or {}
    common = sorted(value for value, count in counts.items() if count >= least)
    return ColumnValues(
        name=column.name,
        kind=column.kind,
        values=None if column.values is None else dict.fromkeys(common, 1),
        has_rare=len(common) < len(counts),
        labels={code: label for code, label in column.labels.items() if column.label_rows[code] >= least},
    )


def _one_sided(condition: Condition, least: int) -> Condition | None:
    """A side of too few rows is given as empty, so that it cannot be told from one."""
    holding, failing = (int(count >= max(least, 1)) for count in (condition.holding, condition.failing))
    if holding == failing or (condition.is_telling and least > 1):
        return None
    return Condition(expression=condition.expression, holding=holding, failing=failing)


def guarded_moments(sent: ColumnMoments | None, description: Description, policy: Policy) -> ColumnMoments | None:
    if sent is None or description.kind != "table" or policy.min_cell < 2:
        return sent
    return Moments(description.rows, sent.mean, sent.squares, sent.nonzero).with_zeros_hidden(True).message()


def guarded_first_reply(reply: FirstReply, selection: Selection, policy: Policy) -> FirstReply:
    """Its sums leave before there is a plan, so the rule on coefficients is kept by the columns that they span."""
    own = reply.description
    if reply.sums is None or (design := own_design(selection, own)) is None:
        return reply
    spanned = 1 + np.count_nonzero(reply.moments.nonzero) if design.indices and reply.moments else _dimension(design)
    is_allowed = policy.matrices and spanned <= policy.max_terms_per_row * own.rows
    return reply if is_allowed else FirstReply(own, reply.moments)


def _dimension(design: Design) -> int:
    """With the constant. A term with a column for every level also spans the terms that lack some of its factors."""
    widths = {frozenset[Variable](): 1}
    for term in design.terms:
        numbers = [each.variable for each in term if each.levels is None]
        factors = [each for each in term if each.width > 1]
        for size in range(len(factors) + 1):
            for chosen in itertools.combinations(factors, size):
                key = frozenset([*numbers, *(each.variable for each in chosen)])
                widths[key] = math.prod(each.width - 1 for each in chosen)
    return sum(widths.values())


def guarded_profile(profile: Profile, policy: Policy, exposure: Exposure) -> Profile:
    held_by_few = columns_held_by_few(exposure, policy.min_cell)
    columns = [_guarded_column(each, profile.rows, policy, each.name in held_by_few) for each in profile.columns]
    columns = [
        _filled(each, exposure.rows) if each.mean is not None and each.missing is None else each for each in columns
    ]
    complete = profile.complete or 0
    known = [0, profile.rows, *(profile.rows - each.missing for each in profile.columns if each.missing)]
    is_telling = any(policy.is_small(abs(complete - count)) for count in known)
    # Where one column causes all gaps, the complete rows would give away a count that it keeps.
    is_telling |= any(kept.missing != own.missing for kept, own in zip(columns, profile.columns, strict=True))
    return Profile(rows=profile.rows, complete=None if is_telling else profile.complete, columns=columns)


def _guarded_column(column: ColumnProfile, rows: int, policy: Policy, is_held_by_few: bool) -> ColumnProfile:
    if column.missing is None:
        return column.model_copy(update={"remark": policy.public(InputError(column.remark))})
    present = rows - column.missing
    missing = None if policy.is_small(column.missing) or policy.is_small(present) else column.missing
    bare = ColumnProfile(name=column.name, kind=column.kind, missing=missing, remark=column.remark)
    counts = {level: count or 0 for level, count in column.levels.items()}
    if 0 < present < policy.min_rows:
        return bare.model_copy(update={"remark": f"fewer than {policy.min_rows} rows have a value"})
    if is_held_by_few:
        return bare.model_copy(update={"remark": f"fewer than {policy.min_cell} rows stand apart from all others"})
    if policy.looks_like_ids(counts):
        return bare.model_copy(update={"remark": "it looks like an identifier"})
    levels: dict[str, int | None] = {level: n for level, n in counts.items() if n >= policy.min_level_rows}
    remark = f"levels of fewer than {policy.min_level_rows} rows are left out" if len(levels) < len(counts) else ""
    unaccounted = rows - sum(counts[level] for level in levels) - (missing or 0)
    if levels and policy.is_small(unaccounted):  # it would follow by subtraction
        levels[min(levels, key=counts.__getitem__)] = None
    return column.model_copy(update={"missing": missing, "levels": levels, "remark": remark or column.remark})


def _filled(column: ColumnProfile, rows: Rows) -> ColumnProfile:
    """A mean of 16/59 would show that one of 60 rows lacks a value. These are the figures of a column with no gap."""
    values = rows.where(rows.complete([column.name])).numbers(Variable(column.name))
    central = values[np.abs(values - values.mean()).argmin()]
    moments = Moments.of_columns(len(rows), [np.append(values, np.full(len(rows) - len(values), central))])
    remark = "approximate, since the number of missing values is withheld"
    return column.model_copy(update={"mean": moments.mean[0], "squares": moments.squares[0], "remark": remark})
