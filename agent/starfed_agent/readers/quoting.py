"""Telling a note of several lines from a stray quotation mark, which swallows the rows up to the next one."""

import csv
import re

import numpy as np

from starfed_agent.readers.header_evidence import is_number


def swallows_rows(cells: list[str], lines: list[str], separator: str) -> bool:
    """For a record that spans these lines."""
    is_well_formed = _is_well_formed(lines, separator)
    if not is_well_formed and '"' not in lines[-1]:
        return True  # the text ended first
    for at, cell in enumerate(cells):
        first, *later = cell.split("\n")
        if not later or len(cells) < 2:
            continue
        # The first line would be a row's end and the last a row's start; any others would be whole rows.
        pieces = [(first, cells[at:]), *((line, cells) for line in later[:-1]), (later[-1], cells[: at + 1])]
        fits = [_is_like(line.split(separator), own) for line, own in pieces]
        if any(fits[1:-1]) or (len(fits) == 2 and all(fits)):
            return True
        if not is_well_formed and any(line.count(separator) >= len(cells) - 1 for line in later):
            return True
    return False


def quotes_whole_cells(block: bytes, separator: str) -> bool:
    """Whether each quotation mark opens a cell, closes one or is doubled. Then all parsers agree on the cells."""
    if b'"' not in block:
        return True
    text = np.frombuffer(b"\n" + block + b"\n", np.uint8)
    marks = np.flatnonzero(text == ord('"'))
    beside = np.concatenate([text[marks[::2] - 1], text[marks[1::2] + 1]])
    return separator.isascii() and len(marks) % 2 == 0 and bool(np.isin(beside, list(f'"\n{separator}'.encode())).all())


def ends_outside_quotes(block: bytes, separator: str) -> bool:
    """As Python's reader has it, to which a mark within a cell, as in 5'10", is a plain character."""
    ends = re.escape(separator) + "\n"
    cells = rf'(?: *+(?:"(?:[^"]++|"")*+"|(?!"))[^{ends}]*+[{ends}])*+'
    return quotes_whole_cells(block, separator) or re.fullmatch(cells, block.decode()) is not None


def _is_well_formed(lines: list[str], separator: str) -> bool:
    try:
        list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return False
    return True


def _is_like(parts: list[str], cells: list[str]) -> bool:
    """Whether the parts are as many as the cells, with numbers where the cells have them."""
    if len(parts) != len(cells):
        return False
    if found := [is_number(part) for part, cell in zip(parts, cells, strict=True) if is_number(cell) and part.strip()]:
        return 2 * sum(found) >= len(found)
    return not any(part.startswith(" ") for part in parts[1:])  # prose has a space after a comma
