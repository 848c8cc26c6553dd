"""The small groups that a job's sums would show, as far as counting finds them."""

from collections.abc import Iterator

import numpy as np

from starfed_agent.data.design import libsvm_rows
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import NumberColumn
from starfed_agent.data.threads import side_by_side
from starfed_agent.guards.exposure import Exposure, level_codes, term_name
from starfed_core.base.arrays import Indices
from starfed_core.base.errors import InputError
from starfed_core.job.variables import Product, Variable
from starfed_core.maths.spread import is_held_by_few


class SmallGroup(InputError):
    """A refusal for too few rows. It answers a guess about them, and a pooled site may leave it to the total."""


class TooFewRows(SmallGroup):
    """For the model as a whole. It is about no person, unless the job chose the rows."""


def would_show(what: str) -> SmallGroup:
    return SmallGroup(f"its sums would show {what}; change the model, or the site can lower rules.min_cell")


def constant_columns(exposure: Exposure) -> Iterator[str]:
    for variable in exposure.frame.variables if exposure.frame and len(exposure.rows) else ():
        column = exposure.rows.column(variable.column)
        if not np.ptp(column.values if isinstance(column, NumberColumn) else column.codes):
            yield column.name


def columns_held_by_few(exposure: Exposure, least: int) -> set[str]:
    own = (column.take(exposure.rows.index) for column in exposure.rows.table.columns.values())
    numbers = (column for column in own if isinstance(column, NumberColumn))
    return {column.name for column in numbers if is_held_by_few(column.present, least)}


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
    judged = list(filter(None, [*numbers, *others, Variable(roles.weights) if roles.weights else None]))
    are_held = side_by_side(lambda variable: is_held_by_few(rows.numbers(variable), least), judged)
    for variable, is_held in zip(judged, are_held, strict=True):
        if is_held:
            yield f"the values of {variable.name!r} in which {few} stand apart from all others"
    for term in exposure.terms:
        if len(term) > 1 and _has_small_cell(rows, term, least):
            yield f"a cell of {term_name(term)!r} that {few} hold"
    if rows.table.matrix is not None and _has_small(libsvm_rows(rows).indices, least):
        yield f"an index that {few} hold"


def _small_event_cells(exposure: Exposure, least: int) -> Iterator[str]:
    assert exposure.events is not None
    events = exposure.rows.where(exposure.events)
    for term in exposure.terms if len(events) else ():
        if _has_small_cell(events, term, least):
            yield f"a level or cell of {term_name(term)!r} with fewer than {least} events"
    stop = exposure.frame.use.roles.times[-1] if exposure.frame else ""
    if len(events) > least and events.dates(stop) is None and is_held_by_few(events.numbers(Variable(stop)), least):
        yield f"the times of fewer than {least} events, which stand apart from all others"


def _has_small(groups: Indices, least: int) -> bool:
    counts = np.bincount(groups)
    return bool(((counts > 0) & (counts < least)).any())


def _has_small_cell(rows: Rows, term: Product, least: int) -> bool:
    """Cells of the reference levels count too, since they follow by subtraction."""
    cells, product = np.zeros(len(rows), dtype=int), np.ones(len(rows))
    for variable in term:
        if rows.has_levels(variable):
            codes = level_codes(rows, variable.column)
        elif np.isin(values := rows.numbers(variable), [values.min(), values.max()]).all():
            codes = (values == values.max()).astype(int)
        else:
            product = product * values
            continue
        cells = cells * (int(codes.max()) + 1) + codes
        if cells.max() > len(cells):
            cells = np.unique(cells, return_inverse=True)[1]
    return _has_small(cells, least) or _has_small(cells[product != 0], least) or is_held_by_few(product, least)
