"""A site's data in memory."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, Literal

import numpy as np
from scipy import sparse

from starfed_agent.data.in_order import distinct_in, gathered, occurring, positions_among
from starfed_agent.data.levels import held
from starfed_agent.data.own_layout import OwnLayout
from starfed_agent.data.room import check_room
from starfed_agent.data.short_numbers import ShortNumbers
from starfed_core.base.arrays import Indices, Mask, Vector, counted, narrowest, row_chunks
from starfed_core.base.errors import InputError
from starfed_core.base.version import CURRENT
from starfed_core.job.spelling import as_number, level_key, name_key, r_twins, spell_code, spell_number
from starfed_core.protocol.documents import Doubt

LABEL = "label"
"""The label's name where the data gives it none."""


class DateForm(Enum):
    """How a column holds dates. Any of them is days in an expression; this decides what it is as a plain term."""

    WRITTEN = auto()
    """Days, if the job names the column."""
    CONVERTED = auto()
    """Days, even among the default features: by `date_format`, or where a release took the file's own counts."""
    LIKE_LEVELS = auto()
    """Levels, as in the first release, which did not know the spelling."""
    PACKED = auto()
    """A number such as 20210602, as in the first release."""


@dataclass(frozen=True)
class Labelling:
    """Value labels. A column is spelt either as its labels or as its codes, and answers to both."""

    codes: TextColumn
    labels: Mapping[str, str]
    """By code."""
    are_levels: bool
    """Whether the column is spelt as its labels."""
    is_fixed: bool = False
    """For a private fit: nothing about it may depend on which codes the rows hold."""

    def take(self, rows: Indices | slice) -> Labelling:
        return replace(self, codes=self.codes.take(rows))

    def other_spellings(self) -> list[str]:
        """For each code. Empty where it could be taken for the column's own spelling of another, as a label `5` can."""
        if self.are_levels:
            taken = set(map(level_key, self.labels.values()))
            return [code * (level_key(code) not in taken) for code in self.codes.levels]
        labels = (self.labels.get(code, "") for code in self.codes.levels)
        return [label * (as_number(label) is None) for label in labels]


@dataclass(frozen=True)
class NumberColumn:
    name: str
    held: Vector | ShortNumbers
    is_single: bool = False
    """The file holds them in single precision, so 0.3 is a little more than 0.3."""
    labelling: Labelling | None = None
    dates: DateForm | None = None

    @property
    def values(self) -> Vector:
        """NaN is missing. Short numbers are spelt out anew each time."""
        return self.held.floats() if isinstance(self.held, ShortNumbers) else self.held

    @property
    def missing(self) -> Mask:
        return self.held.missing if isinstance(self.held, ShortNumbers) else np.isnan(self.held)

    @property
    def present(self) -> Vector:
        return self.values[~missing] if (missing := self.missing).any() else self.values

    @property
    def as_meant(self) -> Vector:
        """For comparing. Sums take `values`, which stored checksums were made from."""
        return shortest_decimals(self.values) if self.is_single else self.values

    def take(self, rows: Indices | slice) -> NumberColumn:
        return replace(self, held=self.held[rows], labelling=self.labelling and self.labelling.take(rows))

    def as_numbers(self) -> NumberColumn:
        return self

    def as_quantity(self) -> NumberColumn:
        return self

    def as_text(self) -> TextColumn:
        if isinstance(self.held, ShortNumbers):
            few, positions = self.held.distinct()
            text = NumberColumn(self.name, few, self.is_single).as_text()
            return replace(text.take(positions), labelling=self.labelling)
        distinct = distinct_in(values := self.as_meant)
        codes, present = positions_among(distinct, values), distinct[~np.isnan(distinct)]
        codes[self.missing] = -1
        pieces = (present[rows].tolist() for rows in row_chunks(len(present), 32))
        levels = held(map(spell_number, itertools.chain.from_iterable(pieces)))
        return TextColumn(self.name, codes, levels, labelling=self.labelling)


def shortest_decimals(singles: Vector) -> Vector:
    distinct, codes = np.unique(singles.astype(np.float32), return_inverse=True)
    return np.asarray(distinct.astype(str).astype(float)[codes])


@dataclass(frozen=True)
class TextColumn:
    name: str
    codes: Indices
    """Positions in `levels`; -1 is missing. Their type may be too narrow for arithmetic."""
    levels: Sequence[str]
    as_written: bool = False
    """Whether the levels are spelt by `spell_code`."""
    labelling: Labelling | None = None
    dates: DateForm | None = None

    @property
    def missing(self) -> Mask:
        return self.codes < 0

    def take(self, rows: Indices | slice) -> TextColumn:
        return replace(self, codes=self.codes[rows], labelling=self.labelling and self.labelling.take(rows))

    def as_text(self) -> TextColumn:
        return self

    def as_numbers(self) -> NumberColumn:
        """A cell that is no number becomes missing."""
        return NumberColumn(self.name, self.by_level(map(as_number, self.levels)))

    def as_quantity(self) -> NumberColumn:
        """By its codes if it is spelt as labels, unless those are all numbers. No cell bears on another."""
        own = self.labelling
        if own is None or not own.are_levels or all(as_number(label) is not None for label in own.labels.values()):
            return self.as_numbers()
        return NumberColumn(self.name, np.where(self.missing, np.nan, own.codes.as_numbers().values))

    def by_level(self, numbers: Iterable[float | None]) -> Vector:
        known = np.fromiter((np.nan if each is None else each for each in itertools.chain(numbers, [None])), float)
        return gathered(known, self.codes)

    def used_levels(self) -> Iterator[str]:
        """Those that some row has. A spelling may come twice."""
        return itertools.compress(self.levels, occurring(self.codes, len(self.levels)))

    def counts(self, is_asked: Callable[[str], bool] | None = None) -> dict[str, int]:
        """Rows by level, for the levels that some row has."""
        found: Counter[str] = Counter()
        counts = counted(self.codes[self.codes >= 0], len(self.levels))
        check_room(self.name, 0 if is_asked else int(np.count_nonzero(counts)))
        for level, count in zip(self.levels, counts, strict=True):
            if count and (is_asked is None or is_asked(level)):
                found[level] += int(count)
        return dict(found)

    def without_unused_levels(self) -> TextColumn:
        used = self.counts()
        kept = TextColumn.of(self.name, self.codes, (level * (level in used) for level in self.levels))
        return replace(self, codes=kept.codes, levels=kept.levels)

    def find(self, position_of: Callable[[str], int]) -> Indices:
        """For each row, where its level is or else its other spelling; or -1. As narrow as the codes."""
        found = gathered(_narrowed(map(position_of, self.levels)), self.codes)
        if self.labelling is None:
            return found
        others = [position_of(each) if each else -1 for each in self.labelling.other_spellings()]
        return np.where((found < 0) & ~self.missing, _narrowed(others)[self.labelling.codes.codes], found)

    def spell(self, value: str) -> str:
        """The level that a job means by this value."""
        return spell_code(value) if self.as_written else value

    @classmethod
    def of(cls, name: str, codes: Indices, spellings: Iterable[str]) -> TextColumn:
        """`codes` are positions among spellings that may repeat, and of which an empty one is missing."""
        check_room(name, len(spellings := held(spellings)))
        position = {level: at for at, level in enumerate(dict.fromkeys(filter(None, spellings)))}
        return cls(name, np.array([*(position.get(each, -1) for each in spellings), -1])[codes], list(position))


def _narrowed(positions: Iterable[int]) -> Indices:
    """With -1 after them."""
    found = np.fromiter(itertools.chain(positions, [-1]), int)
    return found.astype(narrowest(int(found.max()) + 1))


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
    edition: int = CURRENT
    """Whose rules to read by: a stored model's, or an older site's."""
    found: Mapping[str, str] = field(default_factory=dict)
    """Once the file is read: its columns' names by key, so that another site's spelling still finds them."""
    own_layout: OwnLayout | None = None
    """At a guarded site. Then neither these names nor the job's keys can choose which line is the header."""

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
    origin: Table | None = None
    """At a standing site: the reading of all columns, by which a row is known from job to job."""
    doubts: tuple[Doubt, ...] = ()
    date_format: str | None = None

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: Indices) -> Table:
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


class AbsentColumn(InputError):
    def __init__(self, message: str, private: str = "", name: str = "") -> None:
        super().__init__(message, private)
        self.name = name
