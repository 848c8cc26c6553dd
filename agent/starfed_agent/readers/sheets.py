"""The cells that a workbook's sheets really hold. An empty cell costs nothing, however far off it is formatted."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from starfed_core.base.errors import InputError, missing_extra

_ASKS_TO_BE_COMPUTED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


@dataclass
class Sheet:
    rows: dict[int, dict[int, object]] = field(default_factory=dict)
    """Values by row number and column number."""
    uncomputed: list[tuple[int, int]] = field(default_factory=list)
    """The places of formulas that have no true result."""


def read_sheets(name: str, content: bytes, only: str | None) -> dict[str, Sheet]:
    """The visible ones by title; all but `only`, if it is given, are left empty."""
    try:
        import openpyxl
    except ImportError:
        raise missing_extra("excel", f"reading {name}") from None
    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                parts = (archive.read(part) for part in archive.namelist() if part.endswith("workbook.xml"))
                is_stale = any(map(_ASKS_TO_BE_COMPUTED.search, parts))
            return {
                sheet.title: _gather(_cells(openpyxl, sheet), is_stale) if only in (None, sheet.title) else Sheet()
                for sheet in book.worksheets
                if sheet.sheet_state == "visible"
            }
    except (zipfile.BadZipFile, LookupError, ValueError, TypeError, SyntaxError, OSError) as error:
        raise InputError(f"{name} is not a readable xlsx workbook", str(error)[:200]) from None


def _cells(openpyxl: Any, sheet: Any) -> Iterator[dict[str, Any]]:
    """From openpyxl's own parser, since its public rows are padded out to the last formatted cell."""
    reader, book = openpyxl.worksheet._reader, sheet.parent
    with sheet._get_source() as source:
        parser = reader.WorkSheetParser(
            source, sheet._shared_strings, True, book.epoch, book._date_formats, book._timedelta_formats
        )
        parse = parser.parse_cell
        parser.parse_cell = lambda cell: parse(cell) | {"is_formula": cell.find(reader.FORMULA_TAG) is not None}
        for _, cells in parser.parse():
            yield from cells


def _gather(cells: Iterator[dict[str, Any]], is_stale: bool) -> Sheet:
    """A program that cannot compute formulas stores nothing for them, or else 0 and a request to compute them."""
    sheet, zeros, has_results = Sheet(), [], False
    for cell in cells:
        value, place = cell["value"], (cell["row"], cell["column"])
        if cell["is_formula"]:
            has_results |= bool(value)
            if value is None and cell["data_type"] != "str":
                sheet.uncomputed.append(place)
            elif value == 0:
                zeros.append(place)
        if value is not None and (not isinstance(value, str) or value.strip()):
            sheet.rows.setdefault(place[0], {})[place[1]] = value
    if is_stale and not has_results:
        sheet.uncomputed += zeros
    return sheet
