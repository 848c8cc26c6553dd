"""A site's data in memory."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from scipy import sparse

from starfed_core.base.arrays import Indices, Mask, Vector
from starfed_core.base.errors import InputError
from starfed_core.job.spelling import as_number, name_key, r_twins, spell_code, spell_number

LABEL = "label"
"""The label's name where the data gives it none."""


@dataclass(frozen=True)
class NumberColumn:
    name: str
    values: Vector
    """NaN is missing."""

    @property
    def missing(self) -> Mask:
        return np.isnan(self.values)

    def take(self, rows: Indices | slice) -> "NumberColumn":
        return NumberColumn(self.name, self.values[rows])

    def as_numbers(self) -> "NumberColumn":
        return self

    def as_text(self) -> "TextColumn":
        distinct, codes = np.unique(self.values, return_inverse=True)
        levels = [spell_number(value) for value in distinct[~np.isnan(distinct)].tolist()]
        return TextColumn(self.name, np.where(self.missing, -1, codes), levels)


@dataclass(frozen=True)
class TextColumn:
    name: str
    codes: Indices
    """Positions in `levels`; -1 is missing."""
    levels: list[str]
    as_written: bool = False
    """Whether the levels are spelt by `spell_code`."""

    @property
    def missing(self) -> Mask:
        return self.codes < 0

    def take(self, rows: Indices | slice) -> "TextColumn":
        return replace(self, codes=self.codes[rows])

    def as_text(self) -> "TextColumn":
        return self

    def as_numbers(self) -> NumberColumn:
        """A cell that is no number becomes missing."""
        return NumberColumn(self.name, np.array([*map(as_number, self.levels), None], dtype=float)[self.codes])

    def spell(self, value: str) -> str:
        """The level that a job means by this value."""
        return spell_code(value) if self.as_written else value


AnyColumn = NumberColumn | TextColumn


@dataclass(frozen=True)
class Wanted:
    """The columns to read."""

    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    others: bool = False
    """Also every other named column, less `excluded`."""
    excluded: tuple[str, ...] = ()
    as_text: tuple[str, ...] = ()
    keep_case: bool = False
    recoded: tuple[str, ...] = ()
    purpose: Literal["fit", "predict", "show", "private"] = "fit"
    """A row of means can be predicted; and to show a file, its faults are listed instead of raised. For a private
    fit, no cell may cause an error or change how another is read."""
    found: Mapping[str, str] = field(default_factory=dict)
    """Once the file is read: its columns' names by key, so that another site's spelling still finds them."""

    def key(self, name: str) -> str:
        key = name_key(name, self.keep_case)
        if self.found and key not in self.found:
            return r_twins([name], self.found.values(), self.keep_case).get(key, key)
        return key


@dataclass(frozen=True)
class Table:
    source: str
    columns: dict[str, AnyColumn]
    """By `Wanted.key`."""
    lines: Indices
    matrix: Any = None
    """LIBSVM features, as a sparse array whose column numbers are the file's indices."""
    facts: dict[str, str] = field(default_factory=dict)
    """How the file was read."""
    guessed_encoding: bool = False
    unused: tuple[str, ...] = ()
    faults: tuple[tuple[str | None, InputError], ...] = ()
    """Only when a file is shown: each unusable column's name, or None for a row, with the cause."""
    origin: "Table | None" = None
    """At a standing site: the reading of all columns, by which a row is known from job to job."""

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: Indices) -> "Table":
        columns = {key: column.take(rows) for key, column in self.columns.items()}
        matrix = None if self.matrix is None else self.matrix[rows]
        return replace(self, columns=columns, lines=self.lines[rows], matrix=matrix)


def array_table(features: Any, labels: Vector, weights: Vector | None = None) -> Table:
    """A table from arrays in memory, with the columns `label`, `weight`, and features named by number from 1."""
    columns: dict[str, AnyColumn] = {LABEL: NumberColumn(LABEL, np.asarray(labels, dtype=float))}
    if weights is not None:
        columns["weight"] = NumberColumn("weight", weights)
    lines = np.arange(1, len(labels) + 1)
    if isinstance(features, np.ndarray):
        columns |= {str(at): NumberColumn(str(at), values) for at, values in enumerate(features.T, 1)}
        return Table("the data", columns, lines)
    matrix = sparse.hstack([sparse.csr_array((len(labels), 1)), features], format="csr", dtype=float)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return Table("the data", columns, lines, sparse.csr_array(matrix))


def cell_error(source: str, line: int, column: str, cause: str, cell: object = None) -> InputError:
    private = "" if cell is None else f"the cell holds {str(cell)[:80]!r}"
    return InputError(f"{source}, line {line}, column {column!r}: {cause}", private)
