"""Excel workbooks (xlsx)."""

import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from starfed_agent.data.table import Table, Wanted, cell_error
from starfed_agent.readers.cells import Conventions
from starfed_agent.readers.header import Record, find_header
from starfed_agent.readers.packing import open_bytes
from starfed_agent.readers.records import TableBuilder
from starfed_core.base.errors import InputError, listing, missing_extra
from starfed_core.job.tables import Reading


def read_workbook(path: Path, reading: Reading, wanted: Wanted) -> Table:
    with open_bytes(path) as file:
        content = file.read()
    sheets = _sheets(path.name, content, computed=True)
    if reading.sheet is not None:
        if reading.sheet not in sheets:
            raise InputError(f"{path.name} has no sheet {reading.sheet!r}", f"it has {listing(sheets)}")
        sheets = {reading.sheet: sheets[reading.sheet]}
    records = {title: _records(rows) for title, rows in sheets.items()}
    headers = {title: find_header(rows[:200], reading, wanted) for title, rows in records.items()}
    headers = {title: header for title, header in headers.items() if len(records[title]) > header.line}
    if not headers:
        raise InputError(f"{path.name} holds no rows")
    most = max(header.found for header in headers.values())
    title, *others = [title for title, header in headers.items() if header.found == most]
    if others and most:
        raise InputError(f"{path.name}: the sheets {listing([title, *others])} could each be the data; set data.sheet")
    typed_text = [
        [cell for cell in row if isinstance(cell, str)] for row in sheets[title][headers[title].line :][:1000]
    ]
    conventions = Conventions.learn(reading, typed_text, dot_by_default=True)
    table = TableBuilder(path.name, headers[title], wanted, conventions)
    if any(row[at] is None for row in sheets[title] for at in table.builders if at < len(row)):
        _refuse_uncomputed(table, sheets[title], _sheets(path.name, content, computed=False)[title])
    table.add_records(_records(sheets[title], conventions.mark or "."))
    return table.finish({"format": "xlsx", "sheet": title, "header": f"row {headers[title].line}"})


def _sheets(name: str, content: bytes, computed: bool) -> dict[str, list[tuple[Any, ...]]]:
    try:
        import openpyxl
    except ImportError:
        raise missing_extra("excel", f"reading {name}") from None
    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
            visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            for sheet in visible:
                sheet.reset_dimensions()  # some programs record a wrong size
            return {sheet.title: list(sheet.iter_rows(values_only=True)) for sheet in visible}
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError, SyntaxError, OSError) as error:
        raise InputError(f"{name} is not a readable xlsx workbook", str(error)[:200]) from None


def _records(rows: list[tuple[Any, ...]], mark: str = ".") -> list[Record]:
    width = max(map(len, rows), default=0)
    return [(at + 1, [_spell(cell, mark) for cell in row] + [""] * (width - len(row))) for at, row in enumerate(rows)]


def _spell(cell: object, mark: str) -> str:
    if isinstance(cell, float) and not cell.is_integer():
        text = repr(cell).replace(".", mark)
        # A true number must not pass for one with a thousands separator.
        return text + "0" if text[-4:-3] == mark and "e" not in text else text
    return "" if cell is None else str(int(cell)) if isinstance(cell, float) else str(cell)


def _refuse_uncomputed(table: TableBuilder, values: list[tuple[Any, ...]], formulas: list[tuple[Any, ...]]) -> None:
    """A workbook that no spreadsheet has opened holds formulas without results, which would pass for missing."""
    for at in table.builders:
        cells = [
            (line, f[at], v[at]) for line, (v, f) in enumerate(zip(values, formulas, strict=True), 1) if at < len(f)
        ]
        results = [(line, value) for line, formula, value in cells if isinstance(formula, str) and formula[:1] == "="]
        if results and all(value is None for _, value in results):
            cause = "a formula with no stored result; open the workbook and save it again"
            raise cell_error(table.source, results[0][0], table.header.names[at], cause)
