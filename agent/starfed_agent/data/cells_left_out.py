"""The cells of a model's terms whose rows all have one outcome, which `model.separation = "drop"` leaves out."""

import numpy as np

from starfed_agent.data.frame import ModelFrame
from starfed_agent.data.rows import Rows
from starfed_core.base.arrays import Mask, Vector
from starfed_core.base.errors import BadMessage
from starfed_core.job.variables import Variable
from starfed_core.protocol.documents import Cell, Plan, Setup
from starfed_core.protocol.operations.outcomes import Grouping, outcome_count


def in_cell(rows: Rows, cell: Cell) -> Mask:
    return np.asarray(np.all([rows.codes(name, [level]) == 0 for name, level in cell.items()], axis=0))


def without_cells(frame: ModelFrame, rows: Rows, setup: Setup) -> Rows:
    """The server names the cells, so each is checked: it could otherwise leave out any row, and see it by
    subtraction."""
    terms = {frozenset(rows.wanted.key(each.column) for each in term) for term in frame.terms}
    levelled = {rows.wanted.key(name) for name in frame.factors()}
    for cell in setup.left_out:
        if setup.model.separation != "drop" or frozenset(map(rows.wanted.key, cell)) not in terms:
            raise BadMessage("it leaves out rows that are no level of the job's model")
        for name in (name for name in cell if rows.wanted.key(name) not in levelled):
            _check_two_valued(rows, name, (0, 1))
        if _outcomes_in(frame, rows.where(is_inside := in_cell(rows, cell))) > 1:
            raise BadMessage("it leaves out a level that has several outcomes here")
        rows = rows.where(~is_inside)
    return rows


def _outcomes_in(frame: ModelFrame, rows: Rows) -> int:
    if frame.use.roles.trials or frame.use.selection.positive:
        return len(np.unique(frame.proportions(rows) if frame.use.roles.trials else frame.labels(rows, [])))
    return len(rows.level_counts(frame.label or "", warns=False))


def outcomes_by_cell(frame: ModelFrame, rows: Rows, plan: Plan, groupings: list[Grouping]) -> Vector:
    """For each cell and each outcome, 1 if some row has both."""
    labels, count = (
        frame.proportions(rows) if plan.has_proportions else frame.labels(rows, plan.classes),
        outcome_count(plan),
    )
    if count > 2:
        has_outcome = labels[:, None] == np.arange(count)
    else:
        has_outcome = np.column_stack([labels < 1 if plan.classes else labels == 0, labels > 0])
    parts = []
    for grouping in groupings:
        cells = np.zeros(len(rows), dtype=int)
        for factor, levels in zip(grouping.term, grouping.levels, strict=True):
            if factor.levels is None:
                _check_two_valued(rows, factor.column, (int(levels[0]),))
            if ((codes := rows.codes(factor.column, levels)) < 0).any():
                raise BadMessage("its plan lacks a level that this site has")
            cells = cells * len(levels) + codes
        parts.append(np.column_stack([np.bincount(cells[each], minlength=grouping.size) > 0 for each in has_outcome.T]))
    return np.concatenate([np.zeros(0), *(each.ravel() for each in parts)])


def _check_two_valued(rows: Rows, name: str, lowest: tuple[int, ...]) -> None:
    values = rows.numbers(Variable(name))
    if not any(np.isin(values, [low, low + 1]).all() for low in lowest):
        raise BadMessage("it takes a column of many numbers for one of two")
