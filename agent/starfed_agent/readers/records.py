"""Assembling a table from rows of cells, whatever file they came from."""

import re
from collections.abc import Iterable

import numpy as np
import polars as pl

from starfed_agent.data.table import Table, Wanted
from starfed_agent.readers.cells import ColumnBuilder, Conventions, Treatment
from starfed_agent.readers.header import Header, Record, in_the_jobs_spelling, locate
from starfed_core.base.arrays import Indices
from starfed_core.base.errors import InputError

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt):?", re.IGNORECASE)


class TableBuilder:
    def __init__(self, source: str, header: Header, wanted: Wanted, conventions: Conventions, rows: int = 0) -> None:
        """`rows` is a guess, to spare copying."""
        header = in_the_jobs_spelling(header, wanted, conventions.codes)
        self.source, self.header, self._wanted = source, header, wanted
        self._names = locate(source, header, wanted)
        as_text = set(map(wanted.key, wanted.as_text))
        codes = {wanted.key(name): kind for name, kind in conventions.codes.items()}
        self.builders: dict[int, ColumnBuilder] = {}
        for position, name in self._names.items():
            treatment = Treatment(wanted.key(name) in as_text, codes.get(wanted.key(name)), wanted.keep_case)
            self.builders[position] = ColumnBuilder(source, name, conventions, treatment, rows)
        self._lines: list[Indices] = [np.zeros(0, dtype=int)]
        self._widths: dict[int, int] = {}
        self.last_rows: list[Record] = []

    def add_columns(self, lines: Indices, pieces: Iterable[pl.Series]) -> None:
        self._lines.append(lines)
        for builder, piece in zip(self.builders.values(), pieces, strict=True):
            builder.add(piece)

    def add_records(self, records: Iterable[Record]) -> None:
        named = max((at + 1 for at, name in enumerate(self.header.names) if name), default=0)
        width, rows = len(self.header.names), []
        for line, cells in records:
            if line <= self.header.line or not "".join(cells).strip():
                continue
            self._widths.setdefault(len(cells), line)
            # A trailing separator is harmless if every row has one; in some rows only, a cell may have been split.
            is_long = "".join(cells[width:]).strip() or (len(self._widths) > 1 and max(self._widths) > width)
            if len(cells) < named or is_long:
                source = "the header has" if self.header.is_from_file else "data.columns names"
                count = len(cells) if len(cells) != width else max(self._widths)
                raise InputError(
                    f"{self.source}, line {self._widths[count]}: {count} cells, but {source} {width}; mend or remove "
                    "the line, or check data.separator and data.header_line"
                )
            rows.append((line, cells))
        self.last_rows = (self.last_rows + rows[-50:])[-50:]
        pieces = (pl.Series([cells[at] for _, cells in rows], dtype=pl.String) for at in self.builders)
        self.add_columns(np.array([line for line, _ in rows], dtype=int), pieces)

    def finish(self, facts: dict[str, str], guessed_encoding: bool = False) -> Table:
        lines = np.concatenate(self._lines)
        self._refuse_totals()
        columns = {self._wanted.key(self._names[at]): builder.finish(lines) for at, builder in self.builders.items()}
        unused = tuple(name for at, name in enumerate(self.header.names) if name and at not in self._names)
        return Table(self.source, columns, lines, None, facts, guessed_encoding, unused)

    def _refuse_totals(self) -> None:
        for line, cells in self.last_rows[-1:]:
            for at, cell in enumerate(cells):
                above = (row[at].strip() for _, row in self.last_rows[:-1] if at < len(row))
                if not "".join(cells[:at]).strip() and _TOTAL.fullmatch(cell.strip()) and cell.strip() not in above:
                    raise InputError(f"{self.source}, line {line}: this looks like a row of totals; remove it")
