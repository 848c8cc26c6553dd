"""R's `write.table` starts each row with its name, and gives that column no cell in the header."""

import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

from starfed_agent.readers.header import Header, Record

_NAME_OF_A_KEY = re.compile(
    r"(?i:(^|[\W_])(id|no|nr|num|number|n|row|obs|index|key|name|record|patient|subject|case|time|day|year)$"
    r"|^(id|row|pat\w*id|u?subj\w*|[prsu]id|mrn|#)($|[\W_]))|[a-z](ID|Id)$"
)
ADVICE = "if R wrote the file, write it again with row.names = FALSE"


def with_row_names(header: Header, sample: list[Record], text: bytes, separator: str) -> Header:
    """The header, with an unnamed first column if the rows have one. `text` holds the sample as it was written.

    Rows are also one cell too long if each ends in a separator, or if the header lacks its last name.
    """
    rows = [(line, cells) for line, cells in sample if line > header.line and any(cells)]
    long = [(line, cells) for line, cells in rows if len(cells) == len(header.names) + 1]
    firsts = [cells[0].strip() for _, cells in long]
    if not (header.is_from_file and header.names) or 2 * len(long) <= len(rows) or not _are_distinct(firsts):
        return header
    lines = text.split(b"\n", long[0][0])
    is_quoted = _is_quoted_as_by_r(lines[header.line - 1].decode(), lines[long[0][0] - 1].decode(), separator)
    if not (is_quoted or _are_row_numbers(firsts)):
        return header
    shifted, seconds = replace(header, names=["", *header.names]), [cells[1].strip() for _, cells in long]
    # Where the header starts with an id, the first cells may well be its values.
    names_a_key = _NAME_OF_A_KEY.search(header.names[0])
    if any(cells[-1].strip() for _, cells in long):
        return shifted if is_quoted or not names_a_key or (len(long) >= 8 and _are_distinct(seconds)) else header
    if is_quoted and not names_a_key and _whole_numbers(firsts):
        return shifted
    if names_a_key and not is_quoted and not (_whole_numbers(seconds) and _are_distinct(seconds)):
        return header
    return replace(header, may_lack_row_names=True)


def each_without_its_name(
    records: Iterable[Record], block: bytes, lines_before: int, header: Header, header_text: str, separator: str
) -> Iterator[Record]:
    """For a private fit, where each row must show by itself that it starts with a row name."""
    lines: list[bytes] = []
    for line, cells in records:
        has_name = False
        if len(cells) == len(header.names) + 1:
            lines = lines or block.split(b"\n")
            is_quoted = _is_quoted_as_by_r(header_text, lines[line - lines_before - 1].decode(), separator)
            is_counted = cells[0].strip().isdecimal()
            if cells[-1].strip():
                has_name = is_quoted or is_counted
            else:
                has_name = is_quoted and is_counted and not _NAME_OF_A_KEY.search(header.names[0])
        yield line, cells[1:] if has_name else cells


def _is_quoted_as_by_r(header: str, row: str, separator: str) -> bool:
    """R quotes names, row names and text, but no other number."""
    all_quoted = re.compile(rf'("[^"]*+"{re.escape(separator)}?)++')
    quotes_everything = re.search(rf'{re.escape(separator)}"[-+0-9.,]+"', row) and all_quoted.fullmatch(row)
    return bool(all_quoted.fullmatch(header)) and row.startswith('"') and not quotes_everything


def _are_distinct(cells: list[str]) -> bool:
    return len(set(cells) - {""}) == len(cells)


def _whole_numbers(cells: list[str]) -> list[int]:
    return list(map(int, cells)) if all(cell.isdecimal() and len(cell) < 19 for cell in cells) else []


def _are_row_numbers(cells: list[str]) -> bool:
    """All of a table's, in any order, or some of them in their own."""
    numbers = _whole_numbers(cells)
    is_sorted = len(numbers) >= 8 and all(before < after for before, after in itertools.pairwise(numbers))
    return is_sorted or sorted(numbers) == list(range(1, len(cells) + 1))
