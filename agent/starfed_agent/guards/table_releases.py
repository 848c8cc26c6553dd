"""The columns that a table sums, for the guards that compare sums."""

from collections.abc import Iterator

from starfed_agent.data.table import NumberColumn
from starfed_agent.data.table_rows import TableRows
from starfed_agent.guards.combinations import shown_beside, shown_by_variances
from starfed_agent.guards.exposure import level_codes
from starfed_agent.guards.leverage import Summed
from starfed_agent.guards.releases import Release
from starfed_core.job.table_columns import ONE_ARM
from starfed_core.job.variables import Variable

_MOST_LEVELS = 100


def release_in_table(table: TableRows, variable: Variable, by_arm: bool = True) -> Release:
    """Of one of its columns."""
    has_value = table.has_value(variable)
    present = table.rows.where(has_value)
    if present.has_levels(variable):
        codes = level_codes(present, variable.column)
        own = Summed.compactly(variable.name, cells=codes if codes.max(initial=0) < _MOST_LEVELS else 0 * codes)
    else:
        own = Summed.compactly(variable.name, present.numbers(variable))
    columns, is_combined = [own], len(table.sources(variable.column)) > 1
    if by_arm and table.by != ONE_ARM:
        columns.append(Summed.compactly(table.by, cells=table.arms(1)[1][has_value].clip(max=_MOST_LEVELS)))
    if by_arm and table.weights is not None:
        columns.append(Summed.compactly("the weights", table.weights[has_value]))
    return Release(present.lines, columns, [own] * is_combined, has_products=False)


def shown_in_table(table: TableRows, least: int, min_rows: int) -> Iterator[str]:
    """In words. The file's own columns over all rows are not the analyst's choice, and are not judged."""
    selection, origin = table.use.selection, table.as_read.table.origin or table.as_read.table
    for variable in table.variables:
        is_derived = variable.column in table.roles.derived
        if table.rows.has_levels(variable) or not (is_derived or selection.where or selection.is_recoded):
            continue
        release, present = release_in_table(table, variable, False), table.rows.where(table.has_value(variable))
        if len(present) < min_rows:
            continue
        if len(shown_by_variances(release, least)):
            yield f"the mean and the variance of {variable.name!r} together show the value of one row"
        found = (origin.columns.get(present.wanted.key(name)) for name in table.sources(variable.column))
        own = (each.take(present.index) for each in found if isinstance(each, NumberColumn))
        if len(
            shown_beside(release, [Summed(each.name, each.values) for each in own if not each.missing.any()], least)
        ):
            yield f"{variable.name!r} differs from the file's own columns in fewer than {least} rows"
