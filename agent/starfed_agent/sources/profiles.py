"""Each column of a site's table by itself, for `starfed describe`. The gate decides which figures leave."""

from dataclasses import replace

import numpy as np

from starfed_agent.data.column_use import ColumnUse
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import DateForm, Wanted
from starfed_core.base.errors import InputError
from starfed_core.job.arguments import columns_of
from starfed_core.job.variables import Variable
from starfed_core.protocol.documents import Setup
from starfed_core.protocol.doubts import cause_of
from starfed_core.protocol.moments import Moments
from starfed_core.protocol.operations.profiling import ColumnProfile, Profile

_DAYS = (DateForm.WRITTEN, DateForm.CONVERTED)


def wanted_for_profile(setup: Setup) -> Wanted:
    """A column that is absent or unusable is a finding, not an error."""
    wanted = ColumnUse(setup.selection).wanted
    named = tuple(name for name in wanted.required + wanted.optional if name != setup.selection.id)
    where = setup.selection.roles.where
    return replace(wanted, required=tuple(columns_of(where)) if where else (), optional=named, purpose="show")


def profile_of(rows: Rows) -> Profile:
    for name, error in rows.table.faults:
        if name is None:
            raise error
    names = [column.name for column in rows.table.columns.values() if column.dates not in _DAYS]
    unusable = [ColumnProfile(name=name or "", kind="unusable", remark=str(error)) for name, error in rows.table.faults]
    unusable += [
        ColumnProfile(name=each.name, kind="unusable", remark="these look like dates, which a formula can take as days")
        for each in rows.table.columns.values()
        if each.dates in _DAYS
    ]
    # A remark passes no gate, so it quotes nothing.
    doubts = {each.column: cause_of(each.model_copy(update={"value": ""})) for each in rows.table.doubts}
    columns = [_column(rows, name) for name in names]
    columns = [
        each.model_copy(update={"remark": each.remark or doubts.get(each.name, "")}) for each in columns
    ] + unusable
    return Profile(rows=len(rows), complete=int(rows.complete(names).sum()), columns=columns)


@np.errstate(all="ignore")
def _column(rows: Rows, name: str) -> ColumnProfile:
    present = rows.where(rows.complete([name]))
    missing = len(rows) - len(present)
    if not len(present):
        return ColumnProfile(name=name, kind="empty", missing=missing)
    try:
        if rows.is_text(name):
            return ColumnProfile(name=name, kind="levels", missing=missing, levels=dict(present.level_counts(name)))
    except InputError as error:
        return ColumnProfile(name=name, kind="unusable", remark=str(error))
    moments = Moments.of_columns(len(present), [present.numbers(Variable(name))])
    if not np.isfinite(moments.squares[0]):
        return ColumnProfile(name=name, kind="unusable", remark="its values are too large to square")
    return ColumnProfile(name=name, kind="numbers", missing=missing, mean=moments.mean[0], squares=moments.squares[0])
