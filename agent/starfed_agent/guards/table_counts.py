"""The cells of a table in the order that all sites share, so that a site can judge their totals."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from starfed_agent.data.table_rows import TableRows
from starfed_agent.guards.counts import GroupSizes
from starfed_core.base.arrays import Indices, Matrix, Vector
from starfed_core.job.spelling import name_key
from starfed_core.job.variables import Variable
from starfed_core.protocol.documents import Description
from starfed_core.protocol.tabulation import FIRST_LEVEL, MISSING, UNNAMED


def cross_table(
    table: TableRows, variable: Variable, levels: list[str], arms: Indices, count: int, weights: Vector | None = None
) -> Matrix:
    """By category and arm, of which there are `count`."""
    codes = table.rows.codes(variable.column, levels) if levels else np.full(len(arms), -1)
    categories = np.where(table.has_value(variable), np.where(codes < 0, UNNAMED, FIRST_LEVEL + codes), MISSING)
    cells = np.bincount(categories * count + arms, weights, (FIRST_LEVEL + len(levels)) * count)
    return cells.astype(float).reshape(-1, count)


def table_groups(table: TableRows, layout: Description, is_pooled: bool) -> Iterator[GroupSizes]:
    """The last arm is that of the rows whose arm no site has named."""
    rows, names = table.rows, _arms_in(layout)
    codes = rows.codes(table.by, names)
    arms, count = np.where(codes < 0, len(names), codes), len(names) + 1
    sizes = np.bincount(arms, minlength=count)
    yield GroupSizes("sites", "", [len(rows) > 0])
    yield GroupSizes("rows", "", [len(rows)], "usable rows")
    yield GroupSizes("sites", "pooled", [is_pooled])
    yield GroupSizes("sites", "arms", [int(size > 0) for size in sizes])
    yield GroupSizes("cell", "arms", sizes.tolist())
    yield GroupSizes("cell", "flow", [int(out.sum()) * (not step.may_be_a_guess) for step, out in table.left_out])
    variables = {name_key(each.name, rows.wanted.keep_case): each for each in table.variables}
    for number, column in enumerate(layout.columns):
        levels, differing = list(column.levels or ()), np.zeros(count, int)
        cells = np.zeros((FIRST_LEVEL + len(levels), count))
        if variable := variables.get(name_key(column.name, rows.wanted.keep_case)):
            cells = cross_table(table, variable, levels, arms, count)
        if variable and column.levels is None:
            values, of_values = table.numbers(variable), arms[table.has_value(variable)]
            for arm in range(count):
                _, repeats = np.unique(values[of_values == arm], return_counts=True)
                differing[arm] = repeats.sum() - repeats.max(initial=0)
        present = int(cells[UNNAMED:].sum())
        yield GroupSizes("sites", str(number), [present > 0])
        yield GroupSizes("values", str(number), [present])
        yield GroupSizes("cell", str(number), cells.astype(int).ravel().tolist())
        yield GroupSizes("differing", str(number), differing.tolist())


def _arms_in(layout: Description) -> list[str]:
    return list(layout.label.levels or ()) if layout.label else []


@dataclass(frozen=True)
class ColumnTotals:
    levels: list[str] | None
    sites: int
    values: int
    cells: Indices
    differing: Indices
    """By arm: the rows without their site's most common value."""


@dataclass(frozen=True)
class TableTotals:
    """Of `table_groups`, over all sites. The counts of rows are capped at the sites' limits."""

    pooled_sites: int
    arms: list[str]
    sites_by_arm: Indices
    rows_by_arm: Indices
    flow: list[int]
    columns: dict[str, ColumnTotals]
    """By key."""

    @classmethod
    def of(cls, totals: list[GroupSizes], layout: Description, keep_case: bool) -> TableTotals:
        sizes, arms = {(each.kind, each.name): each.sizes for each in totals}, _arms_in(layout)
        columns = {
            name_key(each.name, keep_case): ColumnTotals(
                None if each.levels is None else list(each.levels),
                sizes["sites", str(at)][0],
                sizes["values", str(at)][0],
                np.array(sizes["cell", str(at)]).reshape(-1, len(arms) + 1)[:, :-1],
                np.array(sizes["differing", str(at)])[:-1],
            )
            for at, each in enumerate(layout.columns)
        }
        by_arm = np.array(sizes["sites", "arms"]), np.array(sizes["cell", "arms"])
        return cls(sizes["sites", "pooled"][0], arms, *by_arm, sizes["cell", "flow"], columns)
