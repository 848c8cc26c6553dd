"""Working out a formula's expressions on a site's rows, by R's rules for missing values."""

import operator
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from starfed_agent.data.rows import Rows
from starfed_agent.data.table import AnyColumn, NumberColumn, TextColumn
from starfed_core.base.arrays import Indices, Mask, Matrix, Vector
from starfed_core.base.errors import InputError
from starfed_core.job.arguments import ARITHMETIC, Intervals, Spline, degree_of, level_names, needs_moments
from starfed_core.job.expression import COMPARISONS, Node
from starfed_core.job.functions import AS_LEVELS, ELEMENTWISE, FUNCTIONS
from starfed_core.job.spelling import as_number, level_key, spell_level
from starfed_core.job.variables import Derivation
from starfed_core.maths.bases import orthogonal_polynomials, polynomial_factor, spline_basis

_ORDERINGS = dict(
    zip(COMPARISONS, (operator.eq, operator.ne, operator.lt, operator.le, operator.gt, operator.ge), strict=True)
)
_TRUTHS = {"false": 0.0, "true": 1.0}
_DATE = re.compile(r"\d{4}-\d\d-\d\d.*")


@dataclass(frozen=True)
class Numbers:
    values: Vector
    """NaN where a row is not missing is an undefined result, such as the logarithm of -1."""
    missing: Mask
    is_logical: bool = False


Value = Numbers | TextColumn


class Evaluator:
    def __init__(self, rows: Rows, site: str, constants: Mapping[str, list[float]]) -> None:
        self._rows, self._site, self._constants = rows, site, constants
        self._is_private = rows.wanted.purpose == "private"
        """Then an error that some rows cause, and others do not, would be an exact answer."""
        self._bases: dict[Node, Matrix] = {}
        self.conditions: dict[str, Mask] = {}
        """The rows for which each comparison holds, since the site's rules cover those groups too."""

    def column(self, name: str, derivation: Derivation) -> AnyColumn:
        """An undefined result is infinite, for the caller to refuse if its row is in use."""
        node = derivation.expression
        value = self._basis_column(node, derivation.index) if derivation.index else self.value(node)
        if isinstance(value, Numbers) and not value.is_logical:
            return NumberColumn(
                name,
                np.where(value.missing, np.nan, np.nan_to_num(value.values, nan=np.inf, posinf=np.inf, neginf=-np.inf)),
            )
        return replace(self._levels(value), name=name)

    def holds(self, node: Node) -> Mask:
        """As in R's `subset`, a row for which it is missing is left out."""
        if not (value := self._truth(node)).is_logical and not self._is_private:
            raise InputError(f"data.where must be a condition, such as {node.text} > 0")
        return np.asarray((value.values == 1) & ~value.missing)

    @np.errstate(all="ignore")
    def value(self, node: Node) -> Value:
        kind, count = node.kind, len(self._rows)
        if kind == "column":
            column = self._rows.column(str(node.value))
            return Numbers(column.values, column.missing) if isinstance(column, NumberColumn) else column
        if kind == "site" or (kind == "constant" and isinstance(node.value, str)):
            return TextColumn(
                "", np.zeros(count, int), [self._site if kind == "site" else spell_level(str(node.value))]
            )
        if kind in ("constant", "missing"):
            table = self._rows.table
            if node.value == np.pi and "pi" in (*table.unused, *(each.name for each in table.columns.values())):
                raise InputError(f"{table.source} has a column 'pi'; write `pi` for that, or 3.14159265 for the number")
            value = np.nan if kind == "missing" else float(node.value)
            return Numbers(np.full(count, value), np.full(count, kind == "missing"), not isinstance(node.value, float))
        if kind in ("(", "I"):
            return self.value(node.parts[0])
        if kind in (*COMPARISONS, "%in%", "&", "|", "!", "is.na"):
            found = self._condition(node)
            self.conditions[node.text] = (found.values == 1) & ~found.missing
            return found
        if kind in (*AS_LEVELS, "cut"):
            return self._cut(node) if kind == "cut" else self._factor(node)
        return self._chosen(node) if kind == "ifelse" else self._computed(node)

    def numbers(self, node: Node) -> Numbers:
        if isinstance(value := self.value(node), Numbers):
            return value
        parsed = [_TRUTHS.get(level.lower(), as_number(level)) for level in value.levels]
        values = np.array([*parsed, None], dtype=float)[value.codes]
        if self._is_private:
            return Numbers(values, np.isnan(values))
        if (np.isnan(values) & ~value.missing).any():
            raise InputError(
                f"{self._rows.table.source}: {node.text} holds text where numbers are needed; "
                f'compare it, as in {node.text} == "yes"'
            )
        return Numbers(values, value.missing, all(level.lower() in _TRUTHS for level in value.levels))

    def _truth(self, node: Node) -> Numbers:
        found = self.numbers(node)
        is_binary = found.is_logical or np.isin(found.values[~found.missing], [0, 1]).all()
        return Numbers(np.where(np.isnan(found.values), np.nan, found.values != 0), found.missing, bool(is_binary))

    def _computed(self, node: Node) -> Numbers:
        kind = node.kind
        if kind == "scale":
            inner, (center, scale) = self.numbers(node.arguments["x"]), self._constants.get(node.text, [0.0, 1.0])[:2]
            return Numbers((inner.values - center) / scale, inner.missing)
        given = (
            node.parts
            if kind in (*ARITHMETIC, "pmin", "pmax")
            else [node.arguments[name] for name in FUNCTIONS[kind].parameters if name in node.arguments]
        )
        parts = list(map(self.numbers, given))
        values, missing = [each.values for each in parts], np.any([each.missing for each in parts], axis=0)
        if kind in ("pmin", "pmax"):
            return Numbers(reduce(np.minimum if kind == "pmin" else np.maximum, values), missing)
        if kind in ARITHMETIC:
            return Numbers(ARITHMETIC[kind](*values if values[1:] else (0.0, *values)), missing)
        if kind == "round":
            shift = 10.0 ** np.round(values[1]) if values[1:] else 1.0
            return Numbers(np.round(values[0] * shift) / shift, missing)
        return Numbers(ELEMENTWISE[kind](values[0]) / (np.log(values[1]) if values[1:] else 1.0), missing)

    def _condition(self, node: Node) -> Numbers:
        kind, nowhere = node.kind, np.zeros(len(self._rows), bool)
        if kind == "is.na":
            return Numbers(1.0 * self.value(node.parts[0]).missing, nowhere, True)
        if kind == "%in%":
            return Numbers(
                1.0 * (self._codes(self._levels(self.value(node.parts[0])), level_names(node.parts[1])) >= 0),
                nowhere,
                True,
            )
        if kind in COMPARISONS:
            return self._compared(node)
        parts = list(map(self._truth, node.parts))
        if kind == "!":
            return Numbers(1 - parts[0].values, parts[0].missing, True)
        # One side can settle it, whatever the other is.
        decisive = 1.0 if kind == "|" else 0.0
        is_settled = np.any([(each.values == decisive) & ~each.missing for each in parts], axis=0)
        values = np.where(is_settled, decisive, parts[0].values * 0 + parts[1].values * 0 + 1 - decisive)
        return Numbers(values, (parts[0].missing | parts[1].missing) & ~is_settled, True)

    def _compared(self, node: Node) -> Numbers:
        (left, right), compare = map(self.value, node.parts), _ORDERINGS[node.kind]
        missing, texts = left.missing | right.missing, [each for each in (left, right) if isinstance(each, TextColumn)]
        are_dates = len(texts) == 2 and (
            any(each.kind == "constant" and _DATE.fullmatch(str(each.value)) for each in node.parts)
            if self._is_private
            else all(_DATE.fullmatch(level) for each in texts for level in each.levels)
        )
        if texts and (are_dates or node.kind in ("==", "!=")):
            both = [self._levels(left), self._levels(right)]
            keys = [[self._key(level, both) for level in each.levels] for each in both]
            place = {key: at for at, key in enumerate(sorted({*keys[0], *keys[1]}))}
            ranks = [np.array([*map(place.get, own), -1])[each.codes] for own, each in zip(keys, both, strict=True)]
            return Numbers(1.0 * compare(*ranks), missing, True)
        one, other = (self.numbers(part).values for part in node.parts)
        return Numbers(np.where(np.isnan(one) | np.isnan(other), np.nan, compare(one, other)), missing, True)

    def _key(self, level: str, columns: Sequence[TextColumn]) -> str:
        """TRUE equals 1, as in R."""
        if level.lower() in _TRUTHS:
            return str(int(_TRUTHS[level.lower()]))
        return level_key(
            level.strip("'") if any(each.as_written for each in columns) else level, self._rows.wanted.keep_case
        )

    def _codes(self, column: TextColumn, levels: list[str]) -> Indices:
        place = {self._key(level, [column]): at for at, level in enumerate(levels)}
        return np.array([*(place.get(self._key(level, [column]), -1) for level in column.levels), -1])[column.codes]

    def _levels(self, value: Value) -> TextColumn:
        if isinstance(value, TextColumn):
            return value
        values = np.where(value.missing, np.nan, value.values)
        if value.is_logical:
            return TextColumn("", np.nan_to_num(values, nan=-1).astype(int), ["FALSE", "TRUE"])
        return NumberColumn("", values).as_text()

    def _factor(self, node: Node) -> TextColumn:
        column = self._levels(self.value(node.arguments["x"]))
        if "levels" not in node.arguments:
            return column
        return TextColumn("", self._codes(column, levels := level_names(node.arguments["levels"])), levels)

    def _cut(self, node: Node) -> TextColumn:
        intervals, inner = Intervals.of(node), self.numbers(node.arguments["x"])
        breaks, is_right = np.array(intervals.breaks), intervals.is_right_closed
        codes = breaks.searchsorted(inner.values, "left" if is_right else "right") - 1
        if intervals.includes_end:
            codes[inner.values == breaks[0 if is_right else -1]] = 0 if is_right else len(breaks) - 2
        return TextColumn("", np.where(inner.missing | (codes >= len(breaks) - 1), -1, codes), intervals.names)

    def _chosen(self, node: Node) -> Value:
        test, (yes, no) = (
            self._truth(node.arguments["test"]),
            (self.value(node.arguments[name]) for name in ("yes", "no")),
        )
        if isinstance(yes, Numbers) and isinstance(no, Numbers):
            values = np.where(test.values == 1, yes.values, no.values) + 0 * test.values
            missing = test.missing | np.where(test.values == 1, yes.missing, no.missing)
            return Numbers(values, missing, yes.is_logical and no.is_logical)
        first, second = self._levels(yes), self._levels(no)
        levels = list(dict.fromkeys(first.levels + second.levels))
        codes = np.where(test.values == 1, self._codes(first, levels), self._codes(second, levels))
        return TextColumn("", np.where(test.missing | np.isnan(test.values), -1, codes), levels)

    @np.errstate(all="ignore")
    def _basis_column(self, node: Node, index: int) -> Numbers:
        inner = self.numbers(node.arguments["x"])
        if node not in self._bases:
            self._bases[node] = self._basis(node, inner.values)
        return Numbers(self._bases[node][:, index - 1], inner.missing)

    def _basis(self, node: Node, values: Vector) -> Matrix:
        if node.kind != "poly":
            spline = Spline.of(node)
            return spline_basis(values, spline.knots, spline.boundary, spline.degree, spline.is_natural)
        center, scale, *sums = self._constants.get(node.text, [0.0, 1.0]) if needs_moments(node) else [0.0, 1.0]
        lower = polynomial_factor(sums) if len(sums) == 2 * degree_of(node) + 1 else None
        return orthogonal_polynomials(values, center, scale, np.eye(degree_of(node) + 1) if lower is None else lower)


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
