"""A table whose expressions can use `fitted(NAME)`, and what they give in a review, when no fit has run yet."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from starfed_agent.data.rows import Rows
from starfed_agent.data.table import AnyColumn, Table
from starfed_agent.data.values import Numbers, Value
from starfed_core.base.arrays import Indices
from starfed_core.base.errors import InputError
from starfed_core.job.arguments import row_parts
from starfed_core.job.expression import COMPARISONS, FITTED, Node

_PASSED_ON = ("(", "I", "&", "ifelse")
"""Their other parts say as much as they will later."""
_LOGICAL = (*COMPARISONS, "%in%", "|", "!")


class Predicts(Protocol):
    def is_known(self, fit: str) -> bool:
        """Whether the server has sent its coefficients."""

    def of(self, fit: str, lines: Indices) -> Numbers: ...

    def with_column(self, name: str, column: AnyColumn, lines: Indices) -> Predicts: ...


@dataclass(frozen=True, kw_only=True)
class FittedTable(Table):
    predictions: Predicts


def with_column_behind(table: Table, name: str, column: AnyColumn) -> Table:
    """As if its fits had predicted from these values."""
    if not isinstance(table, FittedTable):
        return table
    return replace(table, predictions=table.predictions.with_column(name, column, table.lines))


def fitted_value(node: Node, rows: Rows, value_of: Callable[[Node], Value]) -> Numbers | None:
    """Of `fitted()`, or of an expression that waits for one; None for any other.

    The latter is 1, or true, wherever it will not be missing. So a review counts every row that could be used, and
    finds no fault that the coefficients might not bring.
    """
    table = rows.table
    if not isinstance(table, FittedTable):
        if node.kind == FITTED:
            raise InputError(
                f"{node.text} is known only within its study; to apply this model to other rows, predict from "
                f"{str(node.value)!r} first, and fit the model with that prediction as a column of the files"
            )
        return None
    if node.kind == FITTED:
        return table.predictions.of(str(node.value), rows.lines)
    if node.kind in _PASSED_ON or not _waits(node, table.predictions):
        return None
    missing = np.any([value_of(part).missing for part in row_parts(node)], axis=0)
    return Numbers(np.ones(len(rows)), missing, node.kind in _LOGICAL)


def waits_for_coefficients(node: Node, table: Table) -> bool:
    return isinstance(table, FittedTable) and _waits(node, table.predictions)


def _waits(node: Node, predictions: Predicts) -> bool:
    if node.kind == FITTED:
        return not predictions.is_known(str(node.value))
    return node.kind != "is.na" and any(_waits(part, predictions) for part in row_parts(node))
