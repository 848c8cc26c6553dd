"""The rows that a job would use, and the small groups among them that its sums would show."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from starfed_agent.data.design import libsvm_rows
from starfed_agent.data.frame import ModelFrame
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import NumberColumn, Table
from starfed_core.base.arrays import Indices, Mask, Vector
from starfed_core.job.variables import Product, Variable

_NEARLY_ALL = 0.999


@dataclass(frozen=True)
class Exposure:
    """The site's rules are checked on this, whatever the server goes on to ask."""

    rows: Rows
    held_out: Rows | None = None
    factors: Sequence[str] = ()
    """The columns whose levels would be named."""
    tables: Sequence[Table] = ()
    """All that were read."""
    frame: ModelFrame | None = None
    """Where the rows are those of a fit."""
    class_sizes: Sequence[float] | None = None
    events: Mask | None = None
    """Of a survival model, whose sums are over its events."""
    is_private: bool = False
    """Only noisy sums leave, and a refusal for too few rows would be an exact answer."""
    changed_by_labels: Sequence[str] = ()
    """The columns in which other sites' value labels do more than rename levels."""
    left_out: Sequence[Mask] = ()
    """For each cell that is left out for having one outcome: its rows, among all that the job would have used."""

    @property
    def terms(self) -> list[Product]:
        return self.frame.terms if self.frame else []

    @property
    def count(self) -> int:
        """What the rules count."""
        return len(self.rows) if self.events is None else int(self.events.sum())

    def least_width(self) -> int:
        """Of the design. Other sites' levels can only add to it."""
        if self.rows.table.matrix is not None:
            return len(np.unique(libsvm_rows(self.rows).indices))
        used = {each for term in self.terms for each in term if self.rows.has_levels(each)}
        widths = {each: len(self.rows.level_counts(each.column, warns=False)) - 1 for each in used}
        return sum(math.prod(widths.get(each, 1) for each in term) for term in self.terms)


def is_held_by_few(values: Vector, least: int) -> bool:
    """Whether so few rows are all that varies: the two 1s of a 0/1 column, or a value far from all others."""
    if least < 2 or len(values) < 2:
        return False
    with np.errstate(all="ignore"):
        apart = np.abs(values - np.median(values[:: max(len(values) // 1000, 1)]))
        if not 0 < (farthest := apart.max()) < math.inf or (squares := (apart / farthest) ** 2).sum() > least:
            return False
    return bool(np.sort(squares)[-(least - 1) :].sum() >= _NEARLY_ALL * squares.sum())


def constant_columns(exposure: Exposure) -> Iterator[str]:
    for variable in exposure.frame.variables if exposure.frame and len(exposure.rows) else ():
        column = exposure.rows.column(variable.column)
        if not np.ptp(column.values if isinstance(column, NumberColumn) else column.codes):
            yield column.name


def columns_held_by_few(exposure: Exposure, least: int) -> set[str]:
    own = (column.take(exposure.rows.index) for column in exposure.rows.table.columns.values())
    numbers = (column for column in own if isinstance(column, NumberColumn))
    return {column.name for column in numbers if is_held_by_few(column.values[~column.missing], least)}


def small_cells(exposure: Exposure, least: int) -> Iterator[str]:
    """What fewer than `least` rows hold, beyond single levels."""
    rows, frame = exposure.rows, exposure.frame
    few = f"fewer than {least} rows"
    if exposure.left_out and _has_small(np.unique(exposure.left_out, axis=1, return_inverse=True)[1].ravel(), least):
        yield f"a part of the levels that are left out, which {few} hold"
    if frame is None or least < 2 or not len(rows):
        return
    if exposure.events is not None:
        yield from _small_event_cells(exposure, least)
    elif any(0 < size < least for size in exposure.class_sizes or ()):
        yield f"a class of the label {frame.label!r} that {few} hold"
    for condition, found in frame.conditions.items():
        if _has_small(((found.values == 1) & ~found.missing)[rows.index].astype(int), least):
            yield f"the rows for which {condition.text} holds, or does not, which are {few}"
    if frame.use.roles.cluster:
        clusters = frame.groups(rows, [frame.use.roles.cluster])
        if clusters.max() + 1 < 3 * least and _has_small(clusters, least):
            yield f"a cluster of {few} among only a few clusters"
    numbers = [each for each in frame.variables if not rows.has_levels(each)]
    roles = frame.use.roles
    others = [Variable(frame.label) if frame.label and exposure.class_sizes is None else None, roles.offset]
    for variable in filter(None, [*numbers, *others, Variable(roles.weights) if roles.weights else None]):
        if is_held_by_few(rows.numbers(variable), least):
            yield f"the values of {variable.name!r} in which {few} stand apart from all others"
    for term in exposure.terms:
        if len(term) > 1 and _has_small_cell(rows, term, least):
            yield f"a cell of {':'.join(each.name for each in term)!r} that {few} hold"
    if rows.table.matrix is not None and _has_small(libsvm_rows(rows).indices, least):
        yield f"an index that {few} hold"


def _small_event_cells(exposure: Exposure, least: int) -> Iterator[str]:
    assert exposure.events is not None
    events = exposure.rows.where(exposure.events)
    for term in exposure.terms if len(events) else ():
        if _has_small_cell(events, term, least):
            yield f"a level or cell of {':'.join(each.name for each in term)!r} with fewer than {least} events"


def _level_codes(rows: Rows, name: str) -> Indices:
    return rows.codes(name, list(rows.level_counts(name, warns=False)))


def _has_small(groups: Indices, least: int) -> bool:
    counts = np.bincount(groups)
    return bool(((counts > 0) & (counts < least)).any())


def _has_small_cell(rows: Rows, term: Product, least: int) -> bool:
    """Cells of the reference levels count too, since they follow by subtraction."""
    cells, product = np.zeros(len(rows), dtype=int), np.ones(len(rows))
    for variable in term:
        if rows.has_levels(variable):
            codes = _level_codes(rows, variable.column)
        elif np.isin(values := rows.numbers(variable), [values.min(), values.max()]).all():
            codes = (values == values.max()).astype(int)
        else:
            product = product * values
            continue
        cells = np.unique(cells * (codes.max() + 1) + codes, return_inverse=True)[1]
    return _has_small(cells, least) or _has_small(cells[product != 0], least) or is_held_by_few(product, least)
