"""Delimited text as records, by Python's reader, which knows line numbers."""

import csv
import io
import itertools
from collections.abc import Iterator

from starfed_agent.readers.header import Record
from starfed_agent.readers.quoting import swallows_rows
from starfed_core.base.errors import InputError

SEPARATORS = ",;\t| "
_SAMPLE = 1000


def sample_of(block: bytes, separator: str, header_line: int | None) -> list[Record]:
    return list(itertools.islice(records_of(block, separator, 0), _SAMPLE + (header_line or 0)))


def records_of(block: bytes, separator: str, lines_before: int, name: str | None = None) -> Iterator[Record]:
    """With a name, broken quoting is an error; without, the records just stop there."""
    lines = io.StringIO(block.decode(), newline="\n").readlines()
    trimmed = map(str.strip, lines) if separator == " " else lines
    reader, start = csv.reader(trimmed, delimiter=separator, skipinitialspace=True), 0
    try:
        for cells in reader:
            if name and reader.line_num > start + 1 and swallows_rows(cells, lines[start : reader.line_num], separator):
                raise csv.Error
            yield lines_before + start + 1, cells
            start = reader.line_num
    except csv.Error:
        if name:
            cause = "a quotation mark is never closed, or only in a later row; mend it"
            raise InputError(f"{name}, line {lines_before + start + 1}: {cause}") from None
