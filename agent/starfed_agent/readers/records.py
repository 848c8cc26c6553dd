"""Assembling a table from rows of cells, whatever file they came from."""

import itertools
import re
from collections.abc import Iterable

import numpy as np
import polars as pl

from starfed_agent.data.table import AnyColumn, Table, Wanted
from starfed_agent.readers import row_names, summaries
from starfed_agent.readers.cells import ColumnBuilder, StrayText, Treatment
from starfed_agent.readers.conventions import Conventions
from starfed_agent.readers.header import Header, Record, in_the_jobs_spelling, locate, name_faults
from starfed_agent.readers.header_evidence import is_number
from starfed_agent.readers.pieces import Growing
from starfed_agent.readers.single_cells import SingleCells
from starfed_core.base.arrays import Indices, narrowest
from starfed_core.base.errors import InputError
from starfed_core.base.version import Edition
from starfed_core.protocol.doubts import DoubtKind

# What database clients print around a result.
_RULE = re.compile(r"[-=+ ]{3,}")
_ROW_COUNT = re.compile(r"\(\d+ (rows?|row\(s\))( affected)?\)|\d+ rows selected\.")
_ROWS_KEPT = 50


class TableBuilder:
    def __init__(self, source: str, header: Header, wanted: Wanted, conventions: Conventions, rows: int = 0) -> None:
        """`rows` is a guess, to spare copying."""
        header = in_the_jobs_spelling(header, wanted, conventions.codes)
        self.source, self.header, self._wanted = source, header, wanted
        self._names = locate(source, header, wanted)
        self._faults: list[tuple[str | None, InputError]] = []
        self.builders: dict[int, ColumnBuilder] = {}
        as_text, self._is_private = set(map(wanted.key, wanted.as_text)), wanted.purpose == "private"
        codes = {wanted.key(name): kind for name, kind in conventions.codes.items()}
        for position, name in self._names.items():
            treatment = Treatment(
                wanted.key(name) in as_text, codes.get(wanted.key(name)), wanted.keep_case, wanted.edition
            )
            builder = SingleCells if self._is_private else ColumnBuilder
            self.builders[position] = builder(source, name, conventions, treatment, rows)
        for position, error in name_faults(source, header, wanted, self._names).items():
            self.refuse(position, error)
        self._lines = Growing(rows, np.int32)
        self._widths: dict[int, int] = {}
        # Names from the job could spell out a patient's row, and so have it skipped.
        # So could a header whose names are values of their own columns, such as `smoker,died`.
        self._filled_names = (
            list(filter(None, header.names)) if header.is_from_file and not header.looks_like_data else []
        )
        self._skipped: list[int] = []
        self._first_rows: list[Record] = []
        self.last_rows: list[Record] = []

    def refuse(self, position: int | None, error: InputError) -> None:
        """A column, or with None a row. Where the file is only shown, the rest is still read."""
        if self._wanted.purpose != "show":
            raise error from None
        self._faults.append((None if position is None else self._names[position], error))
        if position is not None:
            del self.builders[position]

    def add_columns(self, lines: Indices, pieces: Iterable[pl.Series]) -> None:
        self._lines.add(lines.astype(narrowest(int(lines.max(initial=0)))))
        for builder, piece in zip(self.builders.values(), pieces, strict=True):
            builder.add(piece)

    def add_records(self, records: Iterable[Record]) -> None:
        named = max((at + 1 for at, name in enumerate(self.header.names) if name), default=0)
        width, rows = len(self.header.names), []
        for line, cells in records:
            if line <= self.header.line or not (text := "".join(cells).strip()):
                continue
            if self._is_private:
                rows += [(line, cells)] * (len(cells) >= named and not "".join(cells[width:]).strip())
                continue
            if self._is_furniture(line, cells, text):
                self._skipped.append(line)
                continue
            self._widths.setdefault(len(cells), line)
            # A trailing separator is harmless if every row has one; in some rows only, a cell may have been split.
            is_long = "".join(cells[width:]).strip() or (len(self._widths) > 1 and max(self._widths) > width)
            if len(cells) < named or is_long:
                raise self._wrong_width(len(cells) if len(cells) != width else max(self._widths))
            rows.append((line, cells))
        self._first_rows += rows[: _ROWS_KEPT - len(self._first_rows)]
        self.last_rows = (self.last_rows + rows[-_ROWS_KEPT:])[-_ROWS_KEPT:]
        pieces = (pl.Series([cells[at] for _, cells in rows], dtype=pl.String) for at in self.builders)
        self.add_columns(np.array([line for line, _ in rows], dtype=int), pieces)

    def _is_furniture(self, line: int, cells: list[str], text: str) -> bool:
        """A rule under the header, a count of the rows, or the header again where exports were joined."""
        if line == self.header.line + 1 and _RULE.fullmatch(text) and any(len(cell.strip()) > 1 for cell in cells):
            return True
        if len(cells) < len(self.header.names) and _ROW_COUNT.fullmatch(" ".join(cells).strip()):
            return True
        names, key = self._filled_names, self._wanted.key
        if len(names) < 2 or text[-2:].lower() != "".join(names[-2:])[-2:].lower():
            return False  # the quick way out for nearly every row
        is_same = all(key(a) == key(b) for a, b in itertools.zip_longest(filter(str.strip, cells), names, fillvalue=""))
        return is_same and not all(map(is_number, names))

    def _wrong_width(self, count: int) -> InputError:
        width, source = len(self.header.names), "the header has" if self.header.is_from_file else "data.columns names"
        advice = f"; {row_names.ADVICE}" if list(self._widths) == [width + 1] else ""
        return InputError(
            f"{self.source}, line {self._widths[count]}: {count} cells, but {source} {width}; mend or remove "
            f"the line, or check data.separator and data.header_line{advice}"
        )

    def finish(self, facts: dict[str, str], guessed_encoding: bool = False) -> Table:
        lines, columns = self._lines.array, {}
        for at, builder in list(self.builders.items()):
            try:
                columns[at] = builder.finish(lines)
            except InputError as error:
                self.refuse(at, self._stray_row(error) or error)
        doubts = [doubt for builder in self.builders.values() for doubt in builder.doubts]
        doubts += [DoubtKind.HEADER_LIKE_DATA.of()] * self.header.looks_like_data
        doubts += [DoubtKind.EXTRA_CELL.of()] * self.header.may_lack_row_names
        suspects = {} if self._is_private else self._summary_lines(columns, lines)
        if certain := [line for line, is_certain in suspects.items() if is_certain]:
            self.refuse(None, self._summary_error(min(certain)))
        elif suspects:
            doubts.append(DoubtKind.SUMMARY_ROW.of())
            facts = facts | {"may be totals or means": f"line {min(suspects)}"}
        if self._skipped:
            facts = facts | {"lines skipped as no data": f"{len(self._skipped):,}, from line {self._skipped[0]}"}
        unused = tuple(name for at, name in enumerate(self.header.names) if name and at not in self._names)
        keyed = {self._wanted.key(self._names[at]): column for at, column in columns.items()}
        return Table(
            self.source, keyed, lines, None, facts, guessed_encoding, unused, tuple(self._faults), doubts=tuple(doubts)
        )

    def _summary_error(self, line: int) -> InputError:
        return InputError(f"{self.source}, line {line}: this looks like a row of totals or means; remove all such rows")

    def _stray_row(self, error: InputError) -> InputError | None:
        """The better cause of text in a number column, where its whole line is no data."""
        if not isinstance(error, StrayText):
            return None
        if any(line == error.line for line, _ in summaries.labelled(self._first_rows, self.last_rows)):
            return self._summary_error(error.line)
        for rows, kind in ((self._first_rows[:3], "units or a second header"), (self.last_rows[::-1], "a footer")):
            wordy = itertools.takewhile(lambda row: not any(map(is_number, row[1])), rows)
            if any(line == error.line for line, _ in wordy):
                cause = f"no cell is a number, so this looks like {kind}; remove the line"
                return InputError(f"{self.source}, line {error.line}: {cause}", error.private)
        return None

    def _summary_lines(self, columns: dict[int, AnyColumn], lines: Indices) -> dict[int, bool]:
        """With whether each is certain. One that lacks a value is harmless, since it is dropped like any such row."""
        rows: dict[int, bool] = {}
        if self._wanted.purpose != "predict":
            ends = dict(self._first_rows[:1] + self.last_rows[-summaries.ROWS_AT_AN_END :])
            others = [cells for line, cells in self._first_rows + self.last_rows if line not in ends]
            odd = {int(lines.searchsorted(n)) for n, cells in ends.items() if summaries.stands_out(cells, others)}
            rows = summaries.computed(columns.values(), odd)
        for line, at in summaries.labelled(self._first_rows, self.last_rows):
            if not summaries.has_usual_level(columns.get(at), row := int(lines.searchsorted(line))):
                is_certain = summaries.is_no_level(line, at, self._first_rows, self.last_rows)
                is_certain = is_certain or summaries.holds_statistics(columns.values(), row)
                rows[row] = rows.get(row) or (is_certain and self._wanted.edition > Edition.FIRST)
        return {
            int(lines[row]): is_certain
            for row, is_certain in rows.items()
            if self._wanted.purpose == "show"
            or not any(column.take(slice(row, row + 1)).missing[0] for column in columns.values())
        }
