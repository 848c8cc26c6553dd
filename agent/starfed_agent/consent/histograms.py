"""Two histograms of one column. Each has enough rows in every bin, but their difference need not.

It does if both count the same values of the same rows, since the site then draws the same bins.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from starfed_agent.consent.history import column_key
from starfed_agent.data.fitted_table import waits_for_coefficients
from starfed_agent.data.rows import Rows
from starfed_agent.guards.exposure import Exposure
from starfed_core.base.arrays import Indices, Vector
from starfed_core.job.arguments import columns_of
from starfed_core.job.data_table import Selection
from starfed_core.job.expression import Node
from starfed_core.job.fitted import fits_named


@dataclass(frozen=True)
class Binned:
    sources: frozenset[str]
    lines: Indices
    values: Vector
    arms: Indices
    fitted_as: str = ""
    """If it is made from `fitted()`: its expression and the fits behind it. They name it before it has values."""
    is_unknown: bool = False

    @property
    def digest(self) -> str:
        values = np.frombuffer(self.fitted_as.encode(), "u1") if self.fitted_as else self.values
        parts = (self.lines.astype("<i8"), np.ascontiguousarray(values, "<f8"), self.arms.astype("<i8"))
        return hashlib.sha256(b"".join(hashlib.sha256(each.data).digest() for each in parts)).hexdigest()[:24]


def binned_in(exposure: Exposure, least: int) -> Iterator[Binned]:
    """Less those of two values, whose mean says as much."""
    found, rows = list[Binned](), exposure.rows
    analysed = exposure.table_rows or exposure.frame
    if analysed and (where := analysed.use.roles.where) and waits_for_coefficients(where, rows.table):
        return  # these are not the rows that will be binned, which are compared once they are known
    if table := exposure.table_rows:
        _, arms = table.arms(least)
        for variable in (each for each in table.variables if not rows.has_levels(each)):
            has_value, sources = table.has_value(variable), frozenset(map(column_key, table.sources(variable.column)))
            own = Binned(sources, rows.lines[has_value], table.numbers(variable), arms[has_value])
            made = table.roles.derived.get(variable.column)
            found.append(_if_fitted(own, made.expression, table.use.selection, rows) if made else own)
    elif frame := exposure.frame:
        for call in frame.use.roles.quantile_calls:
            sources = frozenset(column_key(rows.spelling(name)) for name in columns_of(call.arguments["x"]))
            values = frame.evaluator.numbers(call.arguments["x"]).values[rows.index]
            own = Binned(sources, rows.lines, values, np.zeros(len(rows), np.int8))
            found.append(_if_fitted(own, call.arguments["x"], frame.use.selection, rows))
    for each in (each for each in found if len(each.lines) >= least):
        if each.is_unknown or ((each.values > each.values.min()) & (each.values < each.values.max())).any():
            yield each


def _if_fitted(own: Binned, expression: Node, selection: Selection, rows: Rows) -> Binned:
    if not fits_named([expression]):
        return own
    fits = [each.model_dump_json() for each in selection.with_predictors({}).fitted.values()]
    is_unknown = waits_for_coefficients(expression, rows.table)
    return replace(own, fitted_as=" ".join([expression.text, *fits]), is_unknown=is_unknown)


def how_they_differ(one: Binned, other: Binned) -> str:
    """`values`, `arms` or `rows`; or nothing, if the two cannot be subtracted to leave a few rows."""
    if one.sources.isdisjoint(other.sources):
        return ""
    shared, own, theirs = np.intersect1d(one.lines, other.lines, True, True)
    if not len(shared):
        return ""
    if one.is_unknown or other.is_unknown:
        if one.fitted_as != other.fitted_as:
            return "values"
    elif not np.array_equal(one.values[own], other.values[theirs]):
        return "values"
    if _are_nested(one.arms[own].astype(int), other.arms[theirs].astype(int)):
        return "arms"
    return "rows" * (len(shared) < max(len(one.lines), len(other.lines)))


def _are_nested(arms: Indices, others: Indices) -> bool:
    """Whether an arm lies nearly within one of the other's, without being the same or all rows."""
    if not (np.ptp(arms) and np.ptp(others)):
        return False
    count = int(others.max()) + 1
    both = np.bincount(arms * count + others, minlength=(int(arms.max()) + 1) * count).reshape(-1, count)
    own, theirs = both.sum(axis=1, keepdims=True) - both, both.sum(axis=0, keepdims=True) - both
    return bool(((10 * np.minimum(own, theirs) < both) & (own + theirs > 0)).any())
