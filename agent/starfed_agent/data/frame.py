"""The usable rows of a table, with each column in the part that the job gives it."""

import logging
import zlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from starfed_agent.data.table import LABEL, AnyColumn, NumberColumn, Table, TextColumn, Wanted, cell_error
from starfed_agent.data.threads import map_columns
from starfed_core.base import limits
from starfed_core.base.arrays import Indices, Mask, Vector
from starfed_core.base.errors import InputError
from starfed_core.job.formula import AS_FACTOR, Variable, parse_formula
from starfed_core.job.label_rule import LabelRule
from starfed_core.job.spelling import as_number, level_key, name_order
from starfed_core.job.tables import Model, Selection
from starfed_core.problems.objective import objective_of

log = logging.getLogger("starfed")

_SAFE_TO_MERGE = {"no", "y", "n", "m", "f", "t"}


class ColumnUse:
    """The columns that a job names, and what for."""

    def __init__(self, selection: Selection, model: Model) -> None:
        formula = parse_formula(selection.formula) if selection.formula else None
        self.selection, by_rows = selection, selection.partition == "rows"
        self.roles = objective_of(model).roles(selection)
        self.listed = formula.variables if formula else None
        if selection.features is not None:
            self.listed = [Variable(name) for name in selection.features]
        self.categorical = (*selection.categorical, *sorted(formula.categorical if formula else ()))
        self.special = (*self.roles.columns, *([selection.id] if selection.id and not by_rows else []))
        listed = tuple(variable.column for variable in self.listed or ())
        named = listed + self.categorical
        spare = (selection.split_by, selection.id, selection.label, None if by_rows else selection.offset)
        self.wanted = Wanted(
            required=self.special + (named if by_rows else ()),
            optional=() if by_rows else listed,
            others=self.listed is None,
            excluded=(*selection.exclude, *filter(None, spare)),
            as_text=(*self.categorical, *selection.levels, *selection.reference, *filter(None, [selection.id])),
            keep_case=selection.letter_case == "keep",
        )

    def variables(self, table: Table) -> list[Variable]:
        key = self.wanted.key
        if self.listed is not None:
            return [variable for variable in self.listed if key(variable.column) in table.columns]
        taken = set(map(key, self.special + self.wanted.excluded))
        names = [column.name for name, column in table.columns.items() if name not in taken]
        return [] if table.matrix is not None else [Variable(name) for name in names]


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

    def where(self, kept: Mask | Indices) -> "Rows":
        if kept.dtype == bool and kept.all():
            return self
        return Rows(self.table, self.wanted, np.arange(len(self.table))[self.index][kept], self.letter_case)

    def _whole(self, name: str) -> AnyColumn:
        if self.wanted.key(name) not in self.table.columns:
            raise InputError(f"{self.table.source} has no column {name!r}")
        return self.table.columns[self.wanted.key(name)]

    def spelling(self, name: str) -> str:
        """The column's name as this file has it."""
        return self._whole(name).name

    def column(self, name: str) -> AnyColumn:
        return self._whole(name).take(self.index)

    def is_text(self, name: str) -> bool:
        is_declared = self.wanted.key(name) in map(self.wanted.key, self.wanted.as_text)
        return is_declared or isinstance(self._whole(name), TextColumn)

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
        if not isinstance(column, NumberColumn):
            parsed = np.array([as_number(level) for level in column.levels] + [None], dtype=float)
            column = NumberColumn(column.name, parsed[column.codes])
            self.require(~column.missing, variable.column, "text where numbers are needed")
        values = variable.apply(column.values)
        if not variable.is_plain:
            self.require(np.isfinite(values), variable.column, f"{variable.name} is not a finite number")
        return values

    def level_counts(self, name: str, warns: bool = True) -> dict[str, int]:
        """Rows by level, with spellings of one level joined under the most frequent."""
        column = self.column(name).as_text()
        counts = np.bincount(column.codes, minlength=len(column.levels))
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
                self.require((column.codes != code) | (len(key) > 2 or key in _SAFE_TO_MERGE), name, cause)
                if warns:
                    log.warning("%s, column %r: %r is read as %r", self.table.source, column.name, level, shown[key])
            joined[shown[key]] = joined.get(shown[key], 0) + int(counts[code])
        return joined

    def codes(self, name: str, levels: list[str]) -> Indices:
        """Each row's position among `levels`, or -1."""
        column, keep_case = self.column(name).as_text(), self.wanted.keep_case
        position = {level_key(level, keep_case): at for at, level in enumerate(levels)}
        keys = [level_key(level, keep_case) for level in column.levels]
        # Some test files end each line, and so each label, with a full stop.
        found = [position.get(key, position.get(key.removesuffix("."), -1)) for key in keys]
        return np.array([*found, -1])[column.codes]

    def rule_holds(self, name: str, rule: LabelRule) -> Mask:
        threshold = as_number(rule.value)
        if rule.sign in ("==", "!="):
            column = self._whole(name)
            level = column.spell(rule.value) if isinstance(column, TextColumn) else rule.value
            return np.asarray(rule.compare(self.codes(name, [level]), 0))
        return np.asarray(rule.compare(self.numbers(Variable(name)), threshold))


class ModelFrame:
    """A table under a selection: which rows are usable, and their labels, weights and offsets."""

    def __init__(self, table: Table, use: ColumnUse) -> None:
        selection, roles = use.selection, use.roles
        self.use, self.variables = use, use.variables(table)
        self.label = LABEL if table.matrix is not None else roles.label
        if table.matrix is not None and (use.listed is not None or use.categorical or selection.exclude):
            raise InputError(f"{table.source} is a LIBSVM file: its columns have no names to select or to code")
        if self.label is None and selection.partition == "rows":
            raise InputError(f"{table.source} is a table, so the job needs data.label")
        wanted = replace(use.wanted, found={key: column.name for key, column in table.columns.items()})
        everything = Rows(
            table, wanted if selection.partition == "rows" else use.wanted, slice(None), selection.letter_case
        )
        special = [name for name in use.special if name != roles.label] + ([self.label] if self.label else [])
        self.names = list(dict.fromkeys(special + [variable.column for variable in self.variables]))
        self.usable = everything.where(everything.complete(self.names))
        if roles.weights:
            weights = self.weights(self.usable)
            self.usable.require(weights >= 0, roles.weights, "a negative weight")
            self.usable = self.usable.where(weights > 0)
        for name in self.names:
            if (levels := selection.declared(selection.levels, name)) is not None:
                self.usable.require(
                    self.usable.codes(name, levels) >= 0, name, "a value that data.levels does not list"
                )
        present = {*table.columns, *map(use.wanted.key, table.unused)}
        self.excluded = [name for name in selection.exclude if use.wanted.key(name) in present]
        self.everything, self.dropped = everything, len(table) - len(self.usable)

    def factors(self) -> list[str]:
        """The features that are taken as levels."""
        return [each.column for each in self.variables if self.usable.has_levels(each)]

    def weights(self, rows: Rows) -> Vector:
        name = self.use.roles.weights
        return rows.numbers(Variable(name)) if name else np.ones(len(rows))

    def offsets(self, rows: Rows) -> Vector | None:
        return rows.numbers(self.use.roles.offset) if self.use.roles.offset else None

    def labels(self, rows: Rows, classes: list[str]) -> Vector:
        """Numbers, or positions among the classes with -1 for a class that is not one of them."""
        assert self.label is not None
        if rule := self.use.selection.positive:
            return rows.rule_holds(self.label, LabelRule.parse(rule)).astype(float)
        return rows.codes(self.label, classes).astype(float) if classes else rows.numbers(Variable(self.label))

    def fingerprint(self) -> str:
        """Of the values in use, so that saving the file again changes nothing and editing a cell does."""
        rows = self.usable

        def checksum(name: str) -> int:
            column = rows.column(name)
            if isinstance(column, NumberColumn):
                return zlib.crc32(np.ascontiguousarray(column.values, "<f8").data)
            by_level = np.array([zlib.crc32(level_key(level, True).encode()) for level in column.levels], "<u4")
            return zlib.crc32(by_level[column.codes].data)

        names = sorted(self.names, key=lambda name: name_order(name, rows.wanted.keep_case))
        crc = zlib.crc32(np.array(map_columns(checksum, names, len(rows)), "<u4").data)
        if rows.table.matrix is not None:
            matrix = rows.table.matrix
            for part in (matrix.indptr.astype("<i8"), np.asarray(matrix.indices, "<i4"), matrix.data):
                crc = zlib.crc32(np.ascontiguousarray(part).data, crc)
        return f"{len(rows)}-{crc:08x}"
