"""The sets of rows that a table counts and sums over."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from starfed_agent.consent.history import RowSet
from starfed_agent.data.table_rows import TableRows
from starfed_agent.guards.strays import summed_arms
from starfed_agent.privacy.policy import Policy
from starfed_core.base.arrays import Indices
from starfed_core.job.spelling import name_key

_FLOW = "the flow of rows"
"""In place of a column: the counts of two flows can be subtracted from each other."""


def sets_of_table(table: TableRows, whole: RowSet, policy: Policy) -> Iterator[RowSet]:
    """`whole` has the keys, and the cause of gaps for all of the rows that `where` chooses."""
    rows, least = table.rows, policy.min_level_rows
    names, arms = table.arms(least)
    has_only_gaps = not any(is_out.any() for step, is_out in table.left_out if step.kind == "weightless")

    def row_set(lines: Indices, columns: list[str], gaps: str | None) -> RowSet:
        cause = f"{whole.gaps} {gaps}".strip() if has_only_gaps and gaps is not None else ""
        named = whole.columns | set(map(name_key, columns))
        return replace(whole, members=whole.keys.members(lines), columns=named, gaps=cause)

    def by_arm(
        lines: Indices, meant: Indices, summed: Indices, columns: list[str], is_complete: bool
    ) -> Iterator[RowSet]:
        groups = [("", meant >= 0, summed >= 0)]
        groups += [(f"{table.by} {name}", meant == at, summed == at) for at, name in enumerate(names) if names[1:]]
        for name, own, used in groups:
            if used.any():
                yield row_set(lines[used], columns, name if is_complete and np.array_equal(own, used) else None)

    if len(rows) >= policy.min_rows or policy.is_pooled:
        for column in (table.by, *(each.column for each in table.variables)):
            has_value, sources = rows.complete([column]), table.sources(column)
            summed = meant = arms[has_value]
            for variable in (each for each in table.variables if each.column == column and not rows.has_levels(each)):
                own, _ = summed_arms(table.numbers(variable), meant, least, policy.min_rows)
                summed = meant if policy.is_pooled and (own < 0).all() else own
            is_complete = np.array_equal(has_value, rows.complete(sources))
            yield from by_arm(rows.lines[has_value], meant, summed, sources, is_complete) if sources else ()
    for step, is_out in table.left_out:
        if step.condition and is_out.sum() >= least:
            yield row_set(table.as_read.lines[is_out], [_FLOW], None)
