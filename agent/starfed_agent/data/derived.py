"""Working out a formula's expressions on a site's rows, by R's rules for missing values."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial, reduce
from typing import cast

import numpy as np

from starfed_agent.data.comparing import Comparer
from starfed_agent.data.dates import look_like_dates
from starfed_agent.data.fitted_table import fitted_value, with_column_behind
from starfed_agent.data.quantities import TRUTHS, numbers_in
from starfed_agent.data.room import check_room
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import AnyColumn, NumberColumn, TextColumn
from starfed_agent.data.values import Numbers, Value, as_levels, positions_in
from starfed_core.base.arrays import Mask, Matrix, Vector
from starfed_core.base.errors import InputError
from starfed_core.base.version import Edition
from starfed_core.job.arguments import (
    ARITHMETIC,
    Intervals,
    Spline,
    bare,
    degree_of,
    level_names,
    needs_moments,
    row_parts,
    unit_of,
)
from starfed_core.job.expression import COMPARISONS, Node
from starfed_core.job.functions import AS_LEVELS, ELEMENTWISE, FUNCTIONS
from starfed_core.job.spelling import as_number, spell_level
from starfed_core.job.variables import Derivation
from starfed_core.maths.bases import orthogonal_polynomials, polynomial_factor, spline_basis

CONDITIONS = (*COMPARISONS, "%in%", "&", "|", "!", "is.na")
_TAKE_DATES = ("+", "-", "pmin", "pmax", "as.numeric", "as.double", "as.integer", "as.Date", "difftime")
"""For these, and in a comparison with a date, a number such as 20210602 is a date too."""
_LEAST_PACKED = 19_000_101


class Evaluator:
    def __init__(self, rows: Rows, site: str | TextColumn, constants: Mapping[str, list[float]]) -> None:
        self._rows, self._site, self._constants = rows, site, constants
        self._is_private = rows.wanted.purpose == "private"
        """Then an error that some rows cause, and others do not, would be an exact answer."""
        self._keep_case, self._reads_dates = rows.wanted.keep_case, rows.wanted.edition > Edition.SECOND
        self._bases: dict[Node, Matrix] = {}
        self.conditions: dict[Node, Numbers] = {}
        """The site's rules cover the groups that these make."""
        self.comparer = Comparer(rows, self)

    @property
    def rows(self) -> Rows:
        return self._rows

    def with_column(self, name: str, column: AnyColumn, moves_fitted: bool = False) -> Evaluator:
        """On the same rows, were that column's values these."""
        table = replace(self._rows.table, columns=self._rows.table.columns | {self._rows.wanted.key(name): column})
        table = with_column_behind(table, name, column) if moves_fitted else table
        return Evaluator(replace(self._rows, table=table), self._site, self._constants)

    def column(self, name: str, derivation: Derivation) -> AnyColumn:
        """An undefined result is infinite, for the caller to refuse if its row is in use."""
        node = derivation.expression
        value = self._basis_column(node, derivation.index) if derivation.index else self.value(node)
        if isinstance(value, Numbers) and not value.is_logical:
            return NumberColumn(
                name,
                np.where(value.missing, np.nan, np.nan_to_num(value.values, nan=np.inf, posinf=np.inf, neginf=-np.inf)),
            )
        return replace(as_levels(value), name=name)

    def holds(self, node: Node) -> Mask:
        """As in R's `subset`, a row for which it is missing is left out."""
        if not (value := self._truth(node)).is_logical and not self._is_private:
            raise InputError(f"data.where must be a condition, such as {node.text} > 0")
        self.conditions[node] = value
        return np.asarray((value.values == 1) & ~value.missing)

    @np.errstate(all="ignore")
    def value(self, node: Node) -> Value:
        kind, count = node.kind, len(self._rows)
        if (fitted := fitted_value(node, self._rows, self.value)) is not None:
            return fitted
        if kind == "column":
            column = self._rows.column(str(node.value))
            if isinstance(column, TextColumn):
                return column
            return Numbers(column.as_meant, column.missing, labelling=column.labelling)
        if kind == "site":
            return TextColumn("", np.zeros(count, int), [self._site]) if isinstance(self._site, str) else self._site
        if kind == "constant" and isinstance(node.value, str):
            return TextColumn("", np.zeros(count, int), [spell_level(node.value)])
        if kind in ("constant", "missing"):
            table = self._rows.table
            if node.value == np.pi and "pi" in (*table.unused, *(each.name for each in table.columns.values())):
                raise InputError(f"{table.source} has a column 'pi'; write `pi` for that, or 3.14159265 for the number")
            value = np.nan if kind == "missing" else float(node.value)
            return Numbers(np.full(count, value), np.full(count, kind == "missing"), not isinstance(node.value, float))
        if kind in ("(", "I"):
            return self.value(node.parts[0])
        if kind in CONDITIONS:
            found = self.conditions[node] = self._condition(node)
            return found
        if kind in (*AS_LEVELS, "cut"):
            return self._cut(node) if kind == "cut" else self._factor(node)
        return self._chosen(node, self.value) if kind == "ifelse" else self._computed(node)

    def numbers(self, node: Node, takes_dates: bool = False) -> Numbers:
        """Written dates are days in any case; with `takes_dates`, so are those that are packed into numbers."""
        node = bare(node)
        if node.kind == "ifelse" and self._reads_dates and not self._is_private:
            with contextlib.suppress(InputError):  # a branch may hold words in the rows that it is not chosen for
                return cast(Numbers, self._chosen(node, partial(self.numbers, takes_dates=takes_dates)))
        if isinstance(value := self.value(node), Numbers):
            return (self.comparer.days(node, value) if takes_dates else None) or value
        values = numbers_in(value) if not self._is_private else value.by_level(map(_number_or_truth, value.levels))
        if self._is_private and value.labelling:
            values = np.where(np.isnan(values) & ~value.missing, value.labelling.codes.as_numbers().values, values)
        has_text = (np.isnan(values) & ~value.missing).any()
        if self._is_private:
            days = self.comparer.days(node, value)
            values = values if days is None else np.where(np.isnan(values), days.values, values)
            return Numbers(values, np.isnan(values))
        is_packed = takes_dates and not has_text and not (np.nan_to_num(values, nan=np.inf) < _LEAST_PACKED).any()
        if (has_text or value.dates or is_packed) and (days := self.comparer.days(node, value)):
            return days
        if has_text:
            raise InputError(f"{self._rows.table.source}: {_why_no_number(node)}")
        return Numbers(values, value.missing, all(level.lower() in TRUTHS for level in value.levels))

    def _truth(self, node: Node) -> Numbers:
        found = self.numbers(node)
        is_binary = found.is_logical or np.isin(found.values[~found.missing], [0, 1]).all()
        return Numbers(np.where(np.isnan(found.values), np.nan, found.values != 0), found.missing, bool(is_binary))

    def _computed(self, node: Node) -> Numbers:
        kind = node.kind
        if kind == "scale":
            inner, (center, scale) = (
                self.numbers(node.arguments["x"]),
                [*self._constants.get(node.text, [0.0]), 1.0][:2],
            )
            return Numbers((inner.values - center) / scale, inner.missing)
        if kind == "as.Date":
            return replace(inner := self.comparer.dates(node.parts[0]), values=np.floor(inner.values), is_date=True)
        if kind == "difftime":
            later, earlier = map(self.comparer.dates, row_parts(node))
            return Numbers((later.values - earlier.values) / unit_of(node), later.missing | earlier.missing)
        given = (
            node.parts
            if kind in (*ARITHMETIC, "pmin", "pmax")
            else [node.arguments[name] for name in FUNCTIONS[kind].parameters if name in node.arguments]
        )
        parts = [self.numbers(each, kind in _TAKE_DATES) for each in given]
        values, missing = [each.values for each in parts], np.any([each.missing for each in parts], axis=0)
        if kind in ("pmin", "pmax"):
            found = reduce(np.minimum if kind == "pmin" else np.maximum, values)
            return Numbers(found, missing, is_date=any(each.is_date for each in parts))
        if kind in ARITHMETIC:
            is_date = kind in ("+", "-") and sum(each.is_date for each in parts) == 1
            return Numbers(ARITHMETIC[kind](*values if values[1:] else (0.0, *values)), missing, is_date=is_date)
        if kind == "round":
            shift = 10.0 ** np.round(values[1]) if values[1:] else 1.0
            return Numbers(np.round(values[0] * shift) / shift, missing)
        found = ELEMENTWISE[kind](values[0]) / (np.log(values[1]) if values[1:] else 1.0)
        return Numbers(found, missing, is_date=parts[0].is_date and kind in ("floor", "ceiling", "trunc"))

    def _condition(self, node: Node) -> Numbers:
        kind, nowhere = node.kind, np.zeros(len(self._rows), bool)
        if kind == "is.na":
            return Numbers(1.0 * self.value(node.parts[0]).missing, nowhere, True)
        if kind == "%in%":
            value, listed = self.value(node.parts[0]), level_names(node.parts[1])
            is_among = positions_in(as_levels(value), listed, self._keep_case) >= 0
            return Numbers(
                1.0 * (is_among | self.comparer.is_on_dates(node.parts[0], value, listed, is_among)), nowhere, True
            )
        if kind in COMPARISONS:
            return self.comparer.compared(node)
        parts = list(map(self._truth, node.parts))
        if kind == "!":
            return Numbers(1 - parts[0].values, parts[0].missing, True)
        # One side can settle it, whatever the other is.
        decisive = 1.0 if kind == "|" else 0.0
        is_settled = np.any([(each.values == decisive) & ~each.missing for each in parts], axis=0)
        values = np.where(is_settled, decisive, parts[0].values * 0 + parts[1].values * 0 + 1 - decisive)
        return Numbers(values, (parts[0].missing | parts[1].missing) & ~is_settled, True)

    def _factor(self, node: Node) -> TextColumn:
        column = as_levels(self.value(node.arguments["x"]))
        if "levels" not in node.arguments:
            return column
        return TextColumn(
            "", positions_in(column, levels := level_names(node.arguments["levels"]), self._keep_case), levels
        )

    def _cut(self, node: Node) -> TextColumn:
        intervals, inner = Intervals.of(node, self._constants), self.numbers(node.arguments["x"])
        breaks, is_right = np.array(intervals.breaks), intervals.is_right_closed
        if self._lacks_knots(node, intervals.breaks):  # all rows are in one level
            breaks[1:-1] = breaks[-1]
        codes = breaks.searchsorted(inner.values, "left" if is_right else "right") - 1
        if intervals.includes_end:
            codes[inner.values == breaks[0 if is_right else -1]] = 0 if is_right else len(breaks) - 2
        return TextColumn("", np.where(inner.missing | (codes >= len(breaks) - 1), -1, codes), intervals.names)

    def _chosen(self, node: Node, branch: Callable[[Node], Value]) -> Value:
        test, yes, no = self._truth(node.arguments["test"]), branch(node.arguments["yes"]), branch(node.arguments["no"])
        if isinstance(yes, Numbers) and isinstance(no, Numbers):
            values = np.where(test.values == 1, yes.values, no.values) + 0 * test.values
            missing = test.missing | np.where(test.values == 1, yes.missing, no.missing)
            return Numbers(values, missing, yes.is_logical and no.is_logical, yes.is_date or no.is_date)
        first, second = as_levels(yes), as_levels(no)
        if self._is_private:  # each row keeps its own spelling, where another row's could stand in for it
            own = np.where(
                test.values == 1,
                first.codes,
                np.where(second.missing, -1, len(first.levels) + second.codes.astype(int)),
            )
            is_open = test.missing | np.isnan(test.values)
            return TextColumn.of("", np.where(is_open, -1, own), itertools.chain(first.levels, second.levels))
        check_room("", len(first.levels) + len(second.levels))
        levels = list(dict.fromkeys([*first.levels, *second.levels]))
        codes = np.where(test.values == 1, *(positions_in(each, levels, self._keep_case) for each in (first, second)))
        return TextColumn("", np.where(test.missing | np.isnan(test.values), -1, codes), levels)

    @np.errstate(all="ignore")
    def _basis_column(self, node: Node, index: int) -> Numbers:
        inner = self.numbers(node.arguments["x"])
        if node not in self._bases:
            self._bases[node] = self._basis(node, inner.values)
        return Numbers(self._bases[node][:, index - 1], inner.missing)

    def _lacks_knots(self, node: Node, knots: list[float]) -> bool:
        """Until the sites' quantiles are known."""
        is_lacking = bool(np.isnan(knots).any())
        if (np.diff(knots) <= 0).any() or (is_lacking and self._rows.wanted.purpose == "predict"):
            raise InputError(f"the knots or breaks of {node.text} are missing, or do not rise")
        return is_lacking

    def _basis(self, node: Node, values: Vector) -> Matrix:
        if node.kind != "poly":
            spline = Spline.of(node, self._constants)
            if self._lacks_knots(node, spline.every_knot):  # the variable stands in for each column
                return np.broadcast_to(values[:, None], (len(values), spline.width))
            return spline_basis(values, spline.knots, spline.boundary, spline.degree, spline.is_natural)
        center, scale, *sums = self._constants.get(node.text, [0.0, 1.0]) if needs_moments(node) else [0.0, 1.0]
        lower = polynomial_factor(sums) if len(sums) == 2 * degree_of(node) + 1 else None
        return orthogonal_polynomials(values, center, scale, np.eye(degree_of(node) + 1) if lower is None else lower)


def _number_or_truth(level: str) -> float | None:
    return TRUTHS.get(level.lower(), as_number(level))


def _why_no_number(node: Node) -> str:
    if node.kind != "constant":
        return f'{node.text} holds text where numbers are needed; compare it, as in {node.text} == "yes"'
    if look_like_dates([str(node.value)]):
        return f"{node.text} is no valid date, or could be either of two; write the year first, as in '2020-01-31'"
    return f"{node.text} is text where a number or a date is needed"


def with_derived(evaluator: Evaluator, rows: Rows, derived: Mapping[str, Derivation]) -> Rows:
    """`rows` are all of their table, and those that the evaluator works on."""
    if not derived:
        return rows
    made = {rows.wanted.key(name): evaluator.column(name, each) for name, each in derived.items()}
    return replace(rows, table=replace(rows.table, columns=rows.table.columns | made))


def check_defined(rows: Rows, names: Iterable[str]) -> None:
    for name in names:
        if isinstance(column := rows.column(name), NumberColumn):
            rows.require(
                np.isfinite(column.values),
                name,
                "it is not a finite number; a job can leave such rows out with data.where",
            )
