"""CSV and its relatives. Polars parses the blocks that are regular; Python's reader, which knows line numbers,
takes the first block and any that is not."""

import codecs
import csv
import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import polars as pl

from starfed_agent.data.table import Table, Wanted
from starfed_agent.data.threads import one_ahead
from starfed_agent.readers.conventions import Conventions
from starfed_agent.readers.header import Header, Record, find_header
from starfed_agent.readers.own_separator import OwnSeparator
from starfed_agent.readers.quoting import ends_outside_quotes, quotes_whole_cells
from starfed_agent.readers.records import TableBuilder
from starfed_agent.readers.row_names import each_without_its_name, with_row_names
from starfed_agent.readers.splitting import SEPARATORS, records_of, sample_of
from starfed_agent.readers.text import TextFile
from starfed_core.base.errors import InputError
from starfed_core.job.data_table import Reading

_RECORDS_AT_ONCE = 4096
_MOST_NULL_VALUES = 50
_LONGEST_NOTE = 2**22


def read_delimited(source: TextFile, reading: Reading, wanted: Wanted) -> Table:
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_NOTE))
    is_private, pieces = wanted.purpose == "private", source.blocks()
    blocks = _joined(pieces, _has_paired_quotes)
    first = next(blocks)
    if reading.separator and reading.separator in '"\r\n':
        raise InputError(f"data.separator cannot be {reading.separator!r}")
    own = OwnSeparator(source, wanted.own_layout) if wanted.own_layout else None
    separator, header, sample = (own.layout if own else _find_layout)(first, reading, wanted)
    if is_private:  # a mark within one row's cell must not move a block's end into another's note
        blocks = _joined(itertools.chain([first], pieces), partial(ends_outside_quotes, separator=separator))
        first = next(blocks)
    else:
        header = with_row_names(header, sample, first, separator)
    if own:
        own.check_rows(first, separator)
    cells = [cells for line, cells in sample if line > header.line and not is_private]
    conventions = Conventions.learn(reading, cells, {",": True, ";": False}.get(separator), wanted.edition)
    rows = int(1.05 * source.path.stat().st_size / len(first) * first.count(b"\n")) + 16
    table, lines_before = TableBuilder(source.name, header, wanted, conventions, rows), 0
    header_text = first.split(b"\n", header.line)[header.line - 1] + b"\n" if header.is_from_file else None

    def add_slowly(block: bytes) -> int:
        records = records_of(block, separator, lines_before, source.name)
        if is_private and header_text:
            records = each_without_its_name(records, block, lines_before, header, header_text[:-1].decode(), separator)
        while batch := list(itertools.islice(records, _RECORDS_AT_ONCE)):
            table.add_records(batch)
        return block.count(b"\n")

    lines_before = add_slowly(first)
    types = {at: kind for at, builder in table.builders.items() if (kind := builder.plain_type) is not None}

    def parse(block: bytes) -> tuple[bytes, pl.DataFrame | None]:
        if own:
            own.check_rows(block, separator)
        if header_text and header_text in block:  # exports were joined
            return block, None
        if is_private:
            return block, _parse_privately(block, separator, header, conventions)
        return block, _parse_regular(block, separator, len(header.names), types, conventions)

    for block, frame in one_ahead(map(parse, blocks)):
        if frame is None:
            lines_before += add_slowly(block)
            continue
        table.add_columns(lines_before + 1 + np.arange(frame.height), map(frame.to_series, table.builders))
        lines_before += frame.height
        tail = b"\n".join(block[-16384:].split(b"\n")[1:][-21:]) if frame.height > 1 else block
        table.last_rows = list(records_of(tail, separator, lines_before - tail.count(b"\n")))
    facts = {
        "format": "delimited text",
        "encoding": source.encoding + (", a guess: the file is not UTF-8 (data.encoding)" if source.guessed else ""),
        "separator": repr(separator),
        "header": f"line {header.line}" if header.is_from_file else "none; names from data.columns",
        "decimal mark": repr(conventions.mark) if conventions.mark else "by column",
    }
    return table.finish(facts, source.guessed)


def _has_paired_quotes(block: bytes) -> bool:
    return b'"' not in block or block.count(b'"') % 2 == 0


def _joined(blocks: Iterable[bytes], is_whole: Callable[[bytes], bool]) -> Iterator[bytes]:
    """Join blocks that were cut at a line end inside a quoted cell."""
    held = b""
    for block in blocks:
        held += block
        if is_whole(held):
            yield held
            held = b""
    if held:
        yield held


def _find_layout(block: bytes, reading: Reading, wanted: Wanted) -> tuple[str, Header, list[Record]]:
    """The separator under which the header holds the named columns and the rows are as wide as the header."""
    layouts: list[tuple[tuple[int, bool, int], str, Header, list[Record]]] = []
    one_column = (int(bool(wanted.required or wanted.optional)), True, 1)
    for separator in reading.separator or SEPARATORS:
        is_absent = separator.encode() not in block and not reading.columns
        if is_absent and any(layout[0] > one_column for layout in layouts):
            continue  # it would give one column, and could not win
        is_narrow = all(layout[0][2] <= 1 for layout in layouts)
        if separator != " " or is_narrow or (wanted.required and not any(layout[0][0] for layout in layouts)):
            sample = sample_of(block, separator, reading.header_line)
            header = find_header(sample[: 200 + (reading.header_line or 0)], reading, wanted)
            width = len(header.names)
            widths = [len(cells) for line, cells in sample if line > header.line and any(cells)]
            fitting = sum(0 <= count - width <= 1 for count in widths) / max(len(widths), 1)
            if separator == " " and not is_narrow and (fitting < 0.9 or header.found < len(set(wanted.required))):
                continue  # a last resort, for spaces between numbers with decimal commas
            layouts.append(((header.found, fitting > 0.5, width * (fitting > 0.5)), separator, header, sample))
    return max(layouts, key=lambda layout: layout[0])[1:]


def _parse_privately(block: bytes, separator: str, header: Header, conventions: Conventions) -> pl.DataFrame | None:
    """Only where Python's reader would give the same cells, since one row decides which of the two gets its block."""
    if block.startswith(codecs.BOM_UTF8) or not quotes_whole_cells(block, separator):
        return None
    width = len(header.names)
    if (frame := _parse_regular(block, separator, width, {}, conventions)) is not None or not header.is_from_file:
        return frame
    if (frame := _parse_regular(block, separator, width + 1, {}, conventions)) is None:
        return None
    are_named = frame.to_series(0).str.contains("^[0-9]+$") & frame.to_series(width).str.contains("[!-~]")
    return frame[:, 1:] if are_named.fill_null(False).all() else None


def _parse_regular(
    block: bytes, separator: str, width: int, types: dict[int, pl.DataType], conventions: Conventions
) -> pl.DataFrame | None:
    """The block, if every line of it is one full row."""
    if separator == " " or not separator.isascii() or width < 2 or separator.encode() + b' "' in block[:65536]:
        return None
    frame = _parse(block, separator, width, types, conventions.missing.words)
    if frame is None and types:
        frame = _parse(block, separator, width, {}, conventions.missing.words)
    has_quotes = b'"' in block
    if frame is None or (has_quotes and block.count(b"\n") != frame.height):
        return None
    if frame.to_series(width - 1).has_nulls():  # polars pads short lines and empty ones
        is_empty = frame.select(pl.all_horizontal(pl.all().is_null()).any()).item()
        if has_quotes or is_empty or block.count(separator.encode()) != frame.height * (width - 1):
            return None
    return frame


def _parse(
    block: bytes, separator: str, width: int, types: dict[int, pl.DataType], missing: list[str]
) -> pl.DataFrame | None:
    schema = {f"column_{at + 1}": types.get(at, pl.String()) for at in range(width)}
    # Polars compares every cell with every spelling of missing, so it gets them only if it needs them.
    for null_values in (None, missing[:_MOST_NULL_VALUES]):
        try:
            return pl.read_csv(block, has_header=False, separator=separator, schema=schema, null_values=null_values)
        except pl.exceptions.PolarsError, OSError:  # it takes a block that starts with `x^` for a compressed one
            continue
    return None
