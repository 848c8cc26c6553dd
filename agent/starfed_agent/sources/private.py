"""A site's rows for a private fit. Each is kept or dropped by its own cells alone, and nothing is said of that."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from starfed_agent.data.clipping import clipped_table
from starfed_agent.data.column_use import ColumnUse
from starfed_agent.data.derived import Evaluator
from starfed_agent.data.design import design_matrix, known_levels
from starfed_agent.data.own_layout import LayoutRefused
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import Table, Wanted
from starfed_agent.privacy.clipped import ClippedRegression
from starfed_core.base.errors import BadMessage, InputError, Outage, listing
from starfed_core.design.private_plan import declared_formula, label_range, longest_row, private_plan
from starfed_core.job.arguments import columns_of
from starfed_core.job.label_rule import LabelRule
from starfed_core.job.variables import Variable
from starfed_core.maths.families import family_of
from starfed_core.protocol.documents import Plan, Setup

_UNREADABLE = "its data cannot be read; its own log has the cause"
Read = Callable[[Wanted], Table]


def private_rows(read: Read, setup: Setup) -> Rows:
    """The columns' names are no secret, but an error about a cell would be an exact answer."""
    selection, formula = setup.selection, declared_formula(setup.selection)
    named, where = (
        tuple(dict.fromkeys([formula.label, *(each.column for each in formula.variables)])),
        selection.roles.where,
    )
    choosing = tuple(columns_of(where)) if where else ()
    use = ColumnUse(selection)
    wanted = replace(use.wanted, required=(), optional=named + choosing, as_text=named + choosing, purpose="private")
    try:
        table = read(wanted)
    except LayoutRefused, Outage:
        raise
    except InputError as error:
        raise InputError(_UNREADABLE, error.in_full()) from None
    wanted = replace(wanted, found={key: column.name for key, column in table.columns.items()})
    keys, present = set(map(wanted.key, named + choosing)), set(table.columns)
    if absent := [name for name in named + choosing if wanted.key(name) not in present]:
        raise InputError(f"{table.source} has no column {listing(absent)}")
    if undeclared := [table.columns[key].name for key in sorted(present - keys)]:
        raise InputError(
            f"column {listing(undeclared)} has no data.bounds or data.levels; give one, or list it in data.exclude"
        )
    bounds = {
        name: own
        for name in named
        if (own := selection.declared(selection.bounds, name)) and not selection.declared(selection.levels, name)
    }
    if selection.positive:
        bounds.pop(formula.label, None)
        if LabelRule.parse(selection.positive).sign not in ("==", "!="):
            bounds[formula.label] = [-np.inf, np.inf]
    rows = Rows(clipped_table(table, wanted, bounds), wanted, slice(None), selection.letter_case or "ignore")
    is_chosen = Evaluator(Rows(table, wanted, slice(None)), "", {}).holds(where) if where else True
    return rows.where(rows.complete(list(named)) & is_chosen)


def private_regression(rows: Rows, setup: Setup, plan: Plan) -> ClippedRegression:
    selection, own = setup.selection, private_plan(setup.selection, setup.model)
    if (plan.design.text(), plan.classes, plan.intercept) != (own.design.text(), own.classes, own.intercept):
        raise BadMessage("its plan is not the one that follows from the job")
    label, family = selection.label_name or "", family_of(setup.model)
    rows = rows.where(known_levels(rows, own.design))
    for factor in (factor for term in own.design.terms for factor in term if not factor.levels):
        rows = rows.where(np.isfinite(factor.variable.apply(rows.column(factor.column).as_quantity().values)))
    if selection.positive:
        labels = rows.rule_holds(label, LabelRule.parse(selection.positive)).astype(float)
    elif own.classes:
        rows = rows.where(rows.codes(label, own.classes) >= 0)
        labels = rows.codes(label, own.classes).astype(float)
    else:
        center, unit = label_range(selection, setup.model, own.intercept)
        rows = rows.where(~rows.column(label).as_quantity().missing)
        labels = (rows.numbers(Variable(label)) - center) / unit
    return ClippedRegression(
        design_matrix(rows, own.model_copy(update={"intercept": True})), labels, family, longest_row(own)
    )
