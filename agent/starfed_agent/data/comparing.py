"""Comparisons in an expression: of numbers, of words and labels, and of dates however they are spelt."""

import contextlib
import itertools
import math
import re
from dataclasses import replace
from typing import Protocol, cast, get_args

import numpy as np

from starfed_agent.data.dates import Order, day_of, quoted_day, read_dates
from starfed_agent.data.levels import frozen
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import TextColumn
from starfed_agent.data.values import Numbers, Value, as_levels, compared_as_text
from starfed_core.base.arrays import Mask
from starfed_core.base.errors import InputError
from starfed_core.base.version import Edition
from starfed_core.job.arguments import bare, columns_of
from starfed_core.job.expression import Node

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d.*")


class Evaluates(Protocol):
    def value(self, node: Node) -> Value: ...

    def numbers(self, node: Node, takes_dates: bool = False) -> Numbers: ...


class Comparer:
    def __init__(self, rows: Rows, evaluator: Evaluates) -> None:
        self._rows, self._evaluator, self._is_private = rows, evaluator, rows.wanted.purpose == "private"
        self._keep_case, self._reads_dates = rows.wanted.keep_case, rows.wanted.edition > Edition.SECOND
        self.date_columns: dict[str, None] = {}
        """Those that were taken as days."""
        self.dates_against_numbers: dict[str, None] = {}

    def days(self, node: Node, value: Value) -> Numbers | None:
        """None if it holds no dates. A date that cannot be read is an error."""
        if isinstance(value, Numbers) and value.is_date:
            return value
        if not self._reads_dates:
            return None
        if node.kind == "constant":
            return (
                None
                if math.isnan(day := quoted_day(str(node.value)))
                else Numbers.of_days(np.full(len(self._rows), day))
            )
        if self._is_private and isinstance(value, TextColumn):
            return Numbers.of_days(value.by_level(day_of(each, self._rows.table.date_format) for each in value.levels))
        if node.kind != "column" or self._is_private or (days := self._rows.days(str(node.value))) is None:
            return None
        self.date_columns[str(node.value)] = None
        return Numbers.of_days(days)

    def dates(self, node: Node) -> Numbers:
        node = bare(node)
        if self._is_private:
            return self.days(node, self._evaluator.value(node)) or self._evaluator.numbers(node)
        if not (found := self._evaluator.numbers(node, takes_dates=True)).is_date and not found.missing.all():
            raise InputError(
                f"{self._rows.table.source}: {node.text} holds numbers where dates are needed; if they count days, add "
                f"the day that they count from, as in {node.text} + '1899-12-30' for a spreadsheet's"
            )
        return found

    def compared(self, node: Node) -> Numbers:
        parts, sign = list(map(bare, node.parts)), node.kind
        values = list(map(self._evaluator.value, parts))
        is_quoted = [each.kind == "constant" and isinstance(each.value, str) for each in parts]
        if sign not in ("==", "!=") or all(isinstance(each, Numbers) for each in values):
            return self._ordered(sign, parts, values, is_quoted)
        found = compared_as_text(as_levels(values[0]), "==", as_levels(values[1]), self._keep_case)
        is_equal = found.values == 1
        if any(is_quoted):
            other = is_quoted.index(True)
            is_equal |= self.is_on_dates(parts[1 - other], values[1 - other], [str(parts[other].value)], is_equal)
        elif not self._is_private:
            with contextlib.suppress(InputError):  # two columns of dates, each in a spelling of its own
                one, two = (self.days(*each) for each in zip(parts, values, strict=True))
                is_equal |= bool(one and two) and cast(Numbers, one).values == cast(Numbers, two).values
        return replace(found, values=1.0 * (is_equal == (sign == "==")))

    def is_on_dates(self, node: Node, value: Value, quoted: list[str], is_same_text: Mask) -> Mask:
        """Whether each row is one of the quoted dates, however it spells that."""
        node, wanted = bare(node), [day for day in map(quoted_day, quoted) if not math.isnan(day)]
        if not (wanted and self._reads_dates):
            return is_same_text
        if node.kind != "column" or self._is_private:
            return np.isin(days.values, wanted) if (days := self.days(node, value)) else is_same_text
        # Other words in the column are simply unequal. Only a cell that could be the date needs its order settled.
        if (dates := self._rows.dates(name := str(node.value))) is None:
            return is_same_text
        column = self._rows.column(name).as_text()
        if dates.is_order_open and not is_same_text.any():
            either = (read_dates(frozen(column.levels), None, order).days for order in get_args(Order))
            if any(np.isin(each, wanted).any() for each in either):
                self._rows.days(name)
        return np.isin(column.by_level(dates.days), wanted)

    def _ordered(self, sign: str, parts: list[Node], values: list[Value], is_quoted: list[bool]) -> Numbers:
        texts = [each for each in values if isinstance(each, TextColumn)]
        if self._is_private:
            are_iso = any(_ISO_DATE.fullmatch(str(each.value)) for each in itertools.compress(parts, is_quoted))
        else:
            are_iso = all(_ISO_DATE.fullmatch(level) for each in texts for level in each.levels)
        if len(texts) == 2 and are_iso:
            with contextlib.suppress(InputError):
                if self._reads_dates:
                    return self.dates(parts[0]).compared(sign, self.dates(parts[1]))
            # In this form even 0000-00-00 has its place.
            return compared_as_text(texts[0], sign, texts[1], self._keep_case)
        if any(not math.isnan(quoted_day(str(each.value))) for each in itertools.compress(parts, is_quoted)):
            return self.dates(parts[0]).compared(sign, self.dates(parts[1]))
        has_number = any(not columns_of(each) for each in parts)
        one, other = (self._evaluator.numbers(each, takes_dates=not has_number) for each in parts)
        if one.is_date != other.is_date and has_number:
            self.dates_against_numbers |= dict.fromkeys(columns_of(parts[other.is_date])[:1])
        return one.compared(sign, other)
