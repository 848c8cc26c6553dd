"""Excel workbooks (xlsx)."""

import itertools
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path

from starfed_agent.data.table import Table, Wanted, cell_error
from starfed_agent.readers.conventions import Conventions
from starfed_agent.readers.header import Header, Record, find_header
from starfed_agent.readers.own_header import header_at, top_row
from starfed_agent.readers.packing import open_bytes
from starfed_agent.readers.records import TableBuilder
from starfed_agent.readers.sheets import Sheet, read_sheets
from starfed_core.base.errors import InputError, listing
from starfed_core.job.data_table import Reading

_ALWAYS_AFFORDABLE, _MOST_EMPTY_PER_VALUE = 20_000_000, 200


def read_workbook(path: Path, reading: Reading, wanted: Wanted) -> Table:
    with open_bytes(path) as file:
        sheets = read_sheets(path.name, file.read(), reading.sheet)
    if reading.sheet is not None and reading.sheet not in sheets:
        raise InputError(f"{path.name} has no sheet {reading.sheet!r}", f"it has {listing(sheets)}")
    columns = {title: _used_columns(sheet, reading.columns) for title, sheet in sheets.items()}
    is_private = wanted.purpose == "private"
    every = {title: _header_of(sheet, columns[title], reading, wanted) for title, sheet in sheets.items()}
    headers = {title: each for title, each in every.items() if each.line < max(sheets[title].rows, default=0)}
    if is_private and not any(header.found for header in headers.values()):  # having no rows is no error there
        headers |= {title: header for title, header in every.items() if header.found}
    if not headers:
        raise InputError(f"{path.name} holds no rows")
    most = max(header.found for header in headers.values())
    title, *others = [title for title, header in headers.items() if header.found == most]
    if others and most and wanted.own_layout:
        cause = f"{path.name}: several sheets could each be the data; set data.sheet"
        raise InputError(cause, f"they are {listing([title, *others])}")
    if others and most:
        raise InputError(f"{path.name}: the sheets {listing([title, *others])} could each be the data; set data.sheet")
    sheet, header, used = sheets[title], headers[title], columns[title]
    if is_private:
        return _read_privately(path.name, title, sheet, header, used, reading, wanted)
    if len(sheet.rows) * len(used) > _ALWAYS_AFFORDABLE + _MOST_EMPTY_PER_VALUE * sum(map(len, sheet.rows.values())):
        raise InputError(f"{path.name}: the sheet's cells are too scattered to be a table; save the table on its own")
    below = itertools.islice((row for line, row in sheet.rows.items() if line > header.line), 1000)
    typed_text = [[cell for cell in row.values() if isinstance(cell, str)] for row in below]
    conventions = Conventions.learn(reading, typed_text, dot_by_default=None, edition=wanted.edition)
    table = TableBuilder(path.name, header, wanted, conventions)
    _refuse_uncomputed(table, sheet, used)
    as_text = {at for at, builder in table.builders.items() if builder.as_text}
    table.add_records(_records(sheet, used, header.line + 1, conventions.mark or ".", as_text))
    return table.finish({"format": "xlsx", "sheet": title, "header": f"row {header.line}"})


def _read_privately(
    name: str, title: str, sheet: Sheet, header: Header, used: dict[int, int], reading: Reading, wanted: Wanted
) -> Table:
    """No cell shows the decimal mark, none beside the table counts, and a formula is whatever result is stored."""
    width = max((at + 1 for at, each in enumerate(header.names) if each), default=0)
    used = {number: at for number, at in used.items() if at < width}
    conventions = Conventions.learn(reading, [], dot_by_default=None, edition=wanted.edition)
    table = TableBuilder(name, replace(header, names=header.names[:width]), wanted, conventions)
    table.add_records(_records(sheet, used, header.line + 1, reading.decimal or ".", range(width)))
    return table.finish({"format": "xlsx", "sheet": title, "header": f"row {header.line}"})


def _header_of(sheet: Sheet, used: dict[int, int], reading: Reading, wanted: Wanted) -> Header:
    def first_records(columns: dict[int, int], line: int | None) -> list[Record]:
        return list(itertools.islice(_records(sheet, columns, line or 0), 200))

    if (own := wanted.own_layout) is None:
        return find_header(first_records(used, reading.header_line), reading, wanted)
    top = top_row(first_records(_used_columns(sheet, own.columns), own.header_line), own)
    return header_at(top, first_records(used, own.header_line), reading, wanted)


def _used_columns(sheet: Sheet, names: Collection[str] | None) -> dict[int, int]:
    """Positions by column number. `data.columns` goes by position, so the columns that it names count if empty."""
    used = {number for row in sheet.rows.values() for number in row} | set(range(1, len(names or ()) + 1))
    return {number: at for at, number in enumerate(sorted(used))}


def _records(
    sheet: Sheet, used: dict[int, int], first: int, mark: str = ".", as_text: Collection[int] = ()
) -> Iterator[Record]:
    for line in sorted(sheet.rows):
        if line >= first:
            cells = [""] * len(used)
            for number, value in sheet.rows[line].items():
                if number in used:
                    cells[used[number]] = _spell(value, mark, used[number] in as_text)
            yield line, cells


def _spell(cell: object, mark: str, as_text: bool) -> str:
    if isinstance(cell, float) and not cell.is_integer():
        text = repr(cell).replace(".", mark)
        # A true number must not pass for one with a thousands separator.
        return text + "0" if text[-4:-3] == mark and "e" not in text and not as_text else text
    return str(int(cell)) if isinstance(cell, float) else str(cell)


def _refuse_uncomputed(table: TableBuilder, sheet: Sheet, used: dict[int, int]) -> None:
    """In a workbook that no spreadsheet has opened, formulas would pass for missing values or for zeros."""
    for line, number in sheet.uncomputed:
        if line > table.header.line and (at := used.get(number, -1)) in table.builders:
            cause = "a formula with no stored result; open the workbook, recalculate it and save it again"
            table.refuse(at, cell_error(table.source, line, table.header.names[at], cause))
