"""The groups of a site's rows, in an order that all sites share, so that their sizes can be added up."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from starfed_agent.data.derived import CONDITIONS
from starfed_agent.data.frame import ModelFrame
from starfed_agent.data.rows import Rows
from starfed_agent.guards.exposure import Exposure, term_name
from starfed_core.base.arrays import Indices, Mask, Vector
from starfed_core.job.arguments import row_nodes
from starfed_core.job.spelling import name_key
from starfed_core.job.variables import Product, Variable
from starfed_core.protocol.documents import Column, Description

_MOST_CELLS = 100_000


@dataclass(frozen=True)
class GroupSizes:
    kind: Literal["sites", "rows", "values", "level", "unnamed", "differing", "varying", "cell"]
    """`sites` and `varying` count 1 for a site that has rows, or several values of a number. `values` are those that a
    described column has, `unnamed` rows are of a level that no site has named, and `differing` rows are those without
    the site's most common value."""
    name: str
    """Of its column or its term."""
    sizes: list[int]
    unit: str = "rows"


def groups_of(exposure: Exposure, layout: Description) -> Iterator[GroupSizes]:
    rows, frame = exposure.rows, exposure.frame
    yield GroupSizes("sites", "", [len(rows) > 0])
    yield GroupSizes("rows", "", [len(rows)], "usable rows")
    if frame is None:
        for column in layout.columns:
            yield from _of_described(rows, column)
        return
    roles, variables = frame.use.roles, {rows.wanted.key(each.name): each for each in frame.variables}
    parts = [(rows, "rows")]
    if exposure.events is not None:
        parts.append((rows.where(exposure.events & _are_events(frame, rows, layout.label)), "events"))
        yield GroupSizes("rows", "", [len(parts[1][0])], "events")
    yield from _of_label(exposure, layout.label)
    for variable in roles.other_numbers:
        yield from _of_numbers(variable.name, rows.numbers(variable), "rows")
    levels = {rows.wanted.key(each.name): list(each.levels) for each in layout.columns if each.levels is not None}
    for own, unit in parts:
        for column in layout.columns:
            yield from _of_variable(own, variables.get(rows.wanted.key(column.name)), column, unit)
        for term in sorted(
            (term for term in exposure.terms if len(term) > 1), key=lambda term: name_key(term_name(term))
        ):
            yield from _of_cells(own, term, levels, unit)
    for node in dict.fromkeys(node for root in roles.expressions for node in row_nodes(root)):
        if node.kind in CONDITIONS:
            found = frame.conditions.get(node)
            holding = int(((found.values == 1) & ~found.missing)[rows.index].sum()) if found else 0
            yield GroupSizes("cell", node.text, [holding, len(rows) - holding])


def _are_events(frame: ModelFrame, rows: Rows, label: Column | None) -> Mask | bool:
    """By itself, a site whose status is 1 throughout cannot tell that the others' 2 is the event."""
    if label is None or len(label.levels or ()) != 2 or len(rows.level_counts(frame.label or "", warns=False)) > 1:
        return True
    return bool(frame.use.selection.positive) or np.asarray(
        rows.codes(frame.label or "", list(label.levels or ())) == 1
    )


def _of_label(exposure: Exposure, label: Column | None) -> Iterator[GroupSizes]:
    rows, frame = exposure.rows, exposure.frame
    assert frame is not None
    name = frame.label or ""
    if label is None:
        yield from _of_numbers(name, rows.numbers(Variable(name)), "rows")
    elif exposure.events is not None:
        return
    elif frame.use.selection.positive:
        yield from _of_codes(name, frame.labels(rows, []).astype(int), 2, "rows")
    elif exposure.has_proportions:
        sizes = [int(each) for each in exposure.class_sizes or ()] + [0] * len(label.levels or ())
        yield from (GroupSizes("level", name, sizes[: len(label.levels or ())]), GroupSizes("unnamed", name, [0]))
    else:
        yield from _of_codes(name, rows.codes(name, list(label.levels or ())), len(label.levels or ()), "rows")


def _of_described(rows: Rows, column: Column) -> Iterator[GroupSizes]:
    is_held = rows.wanted.key(column.name) in rows.table.columns
    present = rows.where(rows.complete([column.name]) if is_held else np.zeros(len(rows), bool))
    yield GroupSizes("sites", column.name, [len(present) > 0])
    yield GroupSizes("values", column.name, [len(present)])
    yield GroupSizes("cell", column.name, [len(rows) - len(present)])
    yield from _of_variable(present, Variable(column.name) if is_held else None, column, "rows")


def _of_variable(rows: Rows, variable: Variable | None, column: Column, unit: str) -> Iterator[GroupSizes]:
    if column.levels is not None:
        codes = rows.codes(variable.column, list(column.levels)) if variable else np.zeros(0, dtype=int)
        return _of_codes(column.name, codes, len(column.levels), unit)
    is_number = variable is not None and len(rows) and not rows.has_levels(variable)
    return _of_numbers(column.name, rows.numbers(variable) if variable and is_number else np.zeros(0), unit)


def _of_codes(name: str, codes: Indices, count: int, unit: str) -> Iterator[GroupSizes]:
    yield GroupSizes("level", name, np.bincount(codes[codes >= 0], minlength=count).tolist(), unit)
    yield GroupSizes("unnamed", name, [int((codes < 0).sum())], unit)


def _of_numbers(name: str, values: Vector, unit: str) -> Iterator[GroupSizes]:
    differing = len(values) - int(np.unique(values, return_counts=True)[1].max(initial=0))
    yield GroupSizes("differing", name, [differing], unit)
    yield GroupSizes("varying", name, [differing > 0], unit)


def _of_cells(rows: Rows, term: Product, levels: dict[str, list[str]], unit: str) -> Iterator[GroupSizes]:
    factors = [(each, levels[key]) for each in term if (key := rows.wanted.key(each.name)) in levels]
    if len(factors) < 2 or not 0 < (count := math.prod(len(own) for _, own in factors)) <= _MOST_CELLS:
        return
    codes = np.array([rows.codes(each.column, own) for each, own in factors])
    cells = np.ravel_multi_index(codes[:, (codes >= 0).all(axis=0)], [len(own) for _, own in factors])
    yield GroupSizes("cell", term_name(term), np.bincount(cells, minlength=count).tolist(), unit)
