"""Some rows of a table, and their cells as numbers or levels."""

import logging
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from starfed_agent.data import room
from starfed_agent.data.dates import Dates
from starfed_agent.data.quantities import dates_in, numbers_in
from starfed_agent.data.short_numbers import ShortNumbers
from starfed_agent.data.table import (
    AbsentColumn,
    AnyColumn,
    DateForm,
    NumberColumn,
    Table,
    TextColumn,
    Wanted,
    cell_error,
)
from starfed_core.base import limits
from starfed_core.base.arrays import Indices, Mask, Vector, counted
from starfed_core.base.errors import InputError
from starfed_core.base.version import Edition
from starfed_core.job.label_rule import LabelRule
from starfed_core.job.spelling import as_number, level_key
from starfed_core.job.variables import AS_FACTOR, Variable

log = logging.getLogger("starfed")

SAFE_TO_MERGE = {"no", "y", "n", "m", "f", "t"}


@dataclass(frozen=True)
class Rows:
    """Some rows of a table."""

    table: Table
    wanted: Wanted
    index: Indices | slice
    letter_case: str | None = None

    @cached_property
    def lines(self) -> Indices:
        return self.table.lines[self.index]

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, kept: Mask | Indices) -> Rows:
        if kept.dtype == bool and kept.all():
            return self
        return Rows(
            self.table,
            self.wanted,
            np.arange(len(self.table), dtype=self.table.lines.dtype)[self.index][kept],
            self.letter_case,
        )

    def _whole(self, name: str) -> AnyColumn:
        if self.wanted.key(name) not in self.table.columns:
            raise AbsentColumn(f"{self.table.source} has no column {name!r}", name=name)
        return self.table.columns[self.wanted.key(name)]

    def spelling(self, name: str) -> str:
        """The column's name as this file has it."""
        return self._whole(name).name

    def column(self, name: str) -> AnyColumn:
        whole = self._whole(name)
        if isinstance(self.index, slice) and self.index == slice(None):
            return whole
        if not room.limits:
            return whole.take(self.index)
        if (known := self._taken.get(name)) is None or known[0] is not whole:
            known = self._taken[name] = whole, whole.take(self.index)
        return known[1]

    @cached_property
    def _taken(self) -> dict[str, tuple[AnyColumn, AnyColumn]]:
        """Copies that can go to disk are made only once."""
        return {}

    def is_text(self, name: str) -> bool:
        is_declared = self.wanted.key(name) in map(self.wanted.key, self.wanted.as_text)
        column = self._whole(name)
        return is_declared or (
            isinstance(column, TextColumn) and column.dates not in (DateForm.WRITTEN, DateForm.CONVERTED)
        )

    def short_numbers(self, variable: Variable) -> ShortNumbers | None:
        """Its `numbers`, if the table holds them so."""
        column = self._whole(variable.column)
        if variable.is_plain and isinstance(column, NumberColumn) and isinstance(column.held, ShortNumbers):
            return column.held[self.index]
        return None

    def has_levels(self, variable: Variable) -> bool:
        return variable.transform == AS_FACTOR or (variable.is_plain and self.is_text(variable.column))

    def complete(self, names: list[str]) -> Mask:
        complete = np.ones(len(self), dtype=bool)
        for name in names:
            complete &= ~self.column(name).missing
        return complete

    def error(self, row: int, name: str, cause: str) -> InputError:
        column = self.column(name).take(slice(row, row + 1)).as_text()
        cell = column.levels[column.codes[0]] if column.codes[0] >= 0 else None
        return cell_error(self.table.source, self.lines[row], column.name, cause, cell)

    def require(self, holds: Mask, name: str, cause: str) -> None:
        if not holds.all():
            raise self.error(int(holds.argmin()), name, cause)

    def numbers(self, variable: Variable) -> Vector:
        column = self.column(variable.column)
        values = column.values if isinstance(column, NumberColumn) else numbers_in(column)
        if isinstance(column, TextColumn) and (column.dates or np.isnan(values).any()):
            values = values if (days := self.days(variable.column)) is None else days
            self.require(~np.isnan(values), variable.column, "text where numbers are needed")
        values = variable.apply(values)
        if not variable.is_plain:
            self.require(np.isfinite(values), variable.column, f"{variable.name} is not a finite number")
        return values

    def dates(self, name: str) -> Dates | None:
        """Of the column's levels, if it holds dates."""
        column = self._whole(name)
        if self.wanted.edition <= Edition.SECOND or (isinstance(column, NumberColumn) and not column.dates):
            return None
        return dates_in(column.as_text(), self.table)

    def days(self, name: str) -> Vector | None:
        """None if the column holds no dates."""
        if (dates := self.dates(name)) is None:
            return None
        column = self._whole(name).as_text().take(self.index)
        if (is_unread := np.isnan(days := column.by_level(dates.days)) & ~column.missing).any():
            cell = column.levels[column.codes[row := int(is_unread.argmax())]]
            raise self.error(row, name, dates.fault(cell, self.table.date_format))
        return days

    def level_counts(self, name: str, warns: bool = True) -> dict[str, int]:
        """Rows by level, with spellings of one level joined under the most frequent."""
        column = self.column(name).as_text()
        counts = counted(column.codes, len(column.levels))
        if np.count_nonzero(counts) > limits.LEVELS:
            raise InputError(
                f"{self.table.source}, column {column.name!r}: more than the limit of {limits.LEVELS:,} levels; "
                "if it is an identifier, name it in data.exclude"
            )
        shown: dict[str, str] = {}
        joined: dict[str, int] = {}
        for code in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]:
            level, key = column.levels[code], level_key(column.levels[code], self.wanted.keep_case)
            if len(level) > limits.NAME_LENGTH:
                self.require(column.codes != code, name, f"a level over {limits.NAME_LENGTH} characters")
            if shown.setdefault(key, level) != level and self.letter_case is None:
                cause = 'two levels differ only in letter case; set data.letter_case to "ignore" or "keep"'
                self.require((column.codes != code) | (len(key) > 2 or key in SAFE_TO_MERGE), name, cause)
                if warns:
                    log.warning("%s, column %r: %r is read as %r", self.table.source, column.name, level, shown[key])
            joined[shown[key]] = joined.get(shown[key], 0) + int(counts[code])
        return joined

    def codes(self, name: str, levels: list[str]) -> Indices:
        """Each row's position among `levels`, or -1."""
        return self.narrow_codes(name, levels).astype(int)

    def narrow_codes(self, name: str, levels: list[str]) -> Indices:
        """In as few bytes as hold them, so not for arithmetic."""
        column, keep_case = self.column(name).as_text(), self.wanted.keep_case
        position = {level_key(level, keep_case): at for at, level in enumerate(levels)}

        def position_of(level: str) -> int:
            # Some test files end each line, and so each label, with a full stop.
            return position.get(key := level_key(level, keep_case), position.get(key.removesuffix("."), -1))

        return column.find(position_of)

    def rule_holds(self, name: str, rule: LabelRule) -> Mask:
        threshold = as_number(rule.value)
        if rule.sign in ("==", "!="):
            column = self._whole(name)
            level = column.spell(rule.value) if isinstance(column, TextColumn) else rule.value
            return np.asarray(rule.compare(self.narrow_codes(name, [level]), 0))
        own = self.column(name)
        values = own.as_meant if isinstance(own, NumberColumn) else self.numbers(Variable(name))
        return np.asarray(rule.compare(values, threshold))
