"""In how many rows an expression depends on each column that it names.

A column such as `id^2 + income * (id == 7)` stands out in no row, yet whoever knows the ids has that income from its
mean. So each column in turn is given other values, and the change is judged, however the expression is spelt.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from starfed_agent.data.derived import Evaluator
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import AnyColumn, NumberColumn
from starfed_agent.guards.exposure import Exposure
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import passing_over_faults
from starfed_core.job.arguments import columns_of
from starfed_core.job.expression import Node
from starfed_core.maths.spread import BEYOND_CHANCE, is_held_by_few

_ROUNDING = 1e-14
WorkOut = Callable[[Evaluator], AnyColumn]


def aimed_columns(exposure: Exposure, least: int) -> list[str]:
    """The file's columns that a term, the label, the weights or the offset takes in from too few rows."""
    if (frame := exposure.frame or exposure.table_rows) is None:
        return []
    found = []
    for name, derivation in frame.use.roles.derived.items():
        work_out = partial(Evaluator.column, name=name, derivation=derivation)
        is_number = isinstance(frame.everything.column(name), NumberColumn)
        for column, swing, shuffle in _changes(frame.evaluator, derivation.expression, work_out, is_number):
            for rows in (exposure.rows.index, frame.everything.index):
                if is_held_by_few(swing[rows], least, BEYOND_CHANCE) or _is_in_few(swing[rows], shuffle[rows], least):
                    found.append(column)
    if table := exposure.table_rows:
        for step, _ in table.left_out:  # the flow counts each by itself
            found += aimed_choice(frame.as_read, table.site, step.condition, least) if step.condition else []
    return list(dict.fromkeys(found))


def aimed_choice(rows: Rows, site: str, where: Node, least: int) -> list[str]:
    """The columns that decide for too few rows whether they are chosen, so that a count would show their values."""

    def chosen(evaluator: Evaluator) -> AnyColumn:
        return NumberColumn("", 1.0 * evaluator.holds(where))

    changes = _changes(Evaluator(replace(rows, index=slice(None)), site, {}), where, chosen, moves_fitted=False)
    return [column for column, swing, shuffle in changes if _is_in_few(swing, shuffle, least)]


def _is_in_few(swing: Vector, shuffle: Vector, least: int) -> bool:
    return bool(0 < np.count_nonzero((swing != 0) | (shuffle != 0)) < least)


def _changes(
    evaluator: Evaluator, expression: Node, work_out: WorkOut, moves_fitted: bool
) -> Iterator[tuple[str, Vector, Vector]]:
    """For each column: by row, the change from its least value to its greatest, and to its neighbour's value.

    Where `fitted()` only sorts rows into groups it stays as it is, since any weak term moves just a row or two
    across a threshold.
    """
    names, rows = columns_of(expression), evaluator.rows
    for name in names if names[1:] else ():
        column = rows.column(name)
        order = (column.values if isinstance(column, NumberColumn) else column.codes)[
            present := np.flatnonzero(~column.missing)
        ]
        if not len(present):
            continue
        neighbours = np.arange(len(rows))
        neighbours[present] = np.roll(present, 1)
        sources = (np.full(len(rows), present[order.argmin()]), np.full(len(rows), present[order.argmax()]), neighbours)
        with passing_over_faults():  # with other values, a branch may hold text where numbers are needed
            changed = (evaluator.with_column(name, column.take(each), moves_fitted) for each in sources)
            low, high, shuffled = map(work_out, changed)
            yield rows.spelling(name), _change(low, high), _change(work_out(evaluator), shuffled)


@np.errstate(all="ignore")
def _change(old: AnyColumn, new: AnyColumn) -> Vector:
    if isinstance(old, NumberColumn) and isinstance(new, NumberColumn):
        was, has = np.isfinite(old.values), np.isfinite(new.values)
        change, size = np.where(was & has, new.values - old.values, was != has), np.abs(old.values) + np.abs(new.values)
        slack = _ROUNDING * np.where(was & has, size + np.median(size[was & has]) if (was & has).any() else 0, 0)
    else:
        first, second = (np.array([*each.levels, ""])[each.codes] for each in (old.as_text(), new.as_text()))
        was, has, change, slack = first != "", second != "", 1.0 * (first != second), np.zeros(len(first))
    # A row that lacks some other value is in no sum either way, and must not stand out for that.
    usual = np.median(change[was | has]) if (was | has).any() else 0.0
    return np.where((was | has) & (np.abs(change - usual) > slack), change, usual)
