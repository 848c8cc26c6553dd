"""What the server needs to see that a condition, or a label's code, means the same at every site."""

from collections.abc import Iterator

import numpy as np

from starfed_agent.data.frame import ModelFrame
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import NumberColumn
from starfed_core.base import limits
from starfed_core.job.arguments import bare, columns_of, row_nodes
from starfed_core.job.conditions import comparisons_in, job_expressions
from starfed_core.job.spelling import as_number
from starfed_core.protocol.documents import ColumnValues, Condition

FEW_VALUES = 12
_FEWEST_ROWS = 10


def column_values(frame: ModelFrame, rows: Rows) -> list[ColumnValues]:
    """`rows` are those of the fit. A column that helps to choose them is taken over all rows."""
    roles, key = frame.use.roles, rows.wanted.key
    compared = {key(each.column): each.column for each in comparisons_in(roles)}
    choosing = set(map(key, columns_of(roles.where))) if roles.where else set()
    as_labels = [*(each.column for each in frame.variables if rows.has_levels(each)), *filter(None, [frame.label])]
    labelled = {key(name): name for name in roles.sources(as_labels) if rows.column(name).labelling}
    dated = {key(name): name for name in frame.date_columns}
    found = []
    for each, name in (labelled | dated | compared).items():
        own = frame.as_read if each in choosing else rows
        found.append(ColumnValues(name=name, kind="dates") if each in dated else values_of(own, name))
    return found


def values_of(rows: Rows, name: str) -> ColumnValues:
    column = rows.column(name)
    if labelling := column.labelling:
        counts = labelling.codes.take(np.flatnonzero(~column.missing)).counts()
        labels = dict(labelling.labels) if len(labelling.labels) <= limits.LEVELS else {}
        return ColumnValues(
            name=name,
            kind="words" if labelling.are_levels else "numbers",
            values=counts if len(counts) <= FEW_VALUES else None,
            labels=labels,
            label_rows={code: counts.get(code, 0) for code in labels},
        )
    if isinstance(column, NumberColumn) and len(np.unique(column.values[:1000])) > FEW_VALUES + 1:
        return ColumnValues(name=name)
    text, few = column.as_text(), set[str]()
    are_words = any(as_number(each) is None for each in text.used_levels())
    for level in text.used_levels():
        few.add(level)
        if len(few) > FEW_VALUES or len(level) > limits.NAME_LENGTH:
            return ColumnValues(name=name, kind="words" if are_words else "numbers")
    return ColumnValues(name=name, kind="words" if are_words else "numbers", values=text.counts())


def condition_counts(frame: ModelFrame, rows: Rows, values: list[ColumnValues]) -> Iterator[Condition]:
    roles, found = frame.use.roles, frame.evaluator.conditions
    has_few_values = {rows.wanted.key(each.name) for each in values if each.values is not None}
    plain = {each.node for each in comparisons_in(roles) if rows.wanted.key(each.column) in has_few_values}
    for root in job_expressions(roles):
        own = frame.as_read if root == roles.where else rows
        for node in dict.fromkeys(row_nodes(root)):
            if node not in found or any(each.kind == "is.na" for each in row_nodes(node)) or not columns_of(node):
                continue
            holds = (found[node].values == 1)[own.index][~found[node].missing[own.index]]
            if len(holds) >= _FEWEST_ROWS:
                # The counts of a whole condition leave anyway, and a column's few values are named.
                is_telling = bare(node) != bare(root) and node not in plain
                yield Condition(
                    expression=node.text, holding=int(holds.sum()), failing=int((~holds).sum()), is_telling=is_telling
                )
