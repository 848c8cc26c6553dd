"""Finding a table's header among its first rows, and the wanted columns in it."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from starfed_agent.data.table import AbsentColumn, Wanted
from starfed_agent.readers.header_evidence import Columns, HeaderEvidence, is_number
from starfed_agent.readers.mistaken_types import is_date
from starfed_core.base import limits
from starfed_core.base.errors import InputError, listing, suggestion
from starfed_core.job.data_table import Reading
from starfed_core.job.spelling import name_key, r_twins, tidy
from starfed_core.protocol.doubts import NO_HEADER

Record = tuple[int, list[str]]
"""A row's line number and cells."""


@dataclass(frozen=True)
class Header:
    names: list[str]
    line: int
    """Data begins after this line."""
    found: int
    """How many of the named columns it holds."""
    is_from_file: bool = True
    looks_like_data: bool = False
    may_lack_row_names: bool = False
    is_withheld: bool = False
    """At a guarded site: the top line may be somebody's row, so it gives no names."""


def count_filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def has_number(cells: list[str]) -> bool:
    return any(map(is_number, cells))


def find_header(records: list[Record], reading: Reading, wanted: Wanted) -> Header:
    """Rows above the header, such as a title, fill at most half of the table's width or lack the named columns."""
    records = [(line, cells) for line, cells in records if count_filled(cells) and line >= (reading.header_line or 0)]
    if not records:
        return Header([], 0, 0)
    named = {wanted.key(name) for name in wanted.required + wanted.optional}
    rows = [(*records[0], HeaderEvidence())] if reading.header_line else possible_headers(records)
    candidates = [
        Header([tidy(cell) for cell in cells], line, len(named & set(map(wanted.key, cells))), True, evidence.is_data)
        for line, cells, evidence in rows
    ]
    best = max(candidates, key=lambda header: header.found, default=Header([], 0, 0))
    if not reading.columns:
        return best
    given = set(map(wanted.key, reading.columns))
    for header in candidates:
        keys = set(map(wanted.key, header.names))
        if given <= keys or (named and named <= keys and not header.looks_like_data):
            return replace(header, looks_like_data=False)  # this site's file does have a header
    first_data = next((header.line for header in candidates), records[0][0])
    if any(len(cells) == len(reading.columns) for _, cells in records[:1]) and has_number(records[0][1]):
        first_data = records[0][0]
    if wanted.purpose == "private":  # a title is dropped like any row that does not fit
        first_data = 1
    return Header(reading.columns, reading.header_line or first_data - 1, len(named & given), is_from_file=False)


def possible_headers(records: list[Record]) -> Iterator[tuple[int, list[str], HeaderEvidence]]:
    """Below a row that could be the header, only one unlike the data can be."""
    usual = Counter(count_filled(cells) for _, cells in records[len(records) // 2 :]).most_common(1)[0][0]
    columns, has_full_row = Columns([cells for _, cells in records]), False
    for position, (line, cells) in enumerate(records[:50]):
        if 2 * count_filled(cells) <= usual:
            continue
        evidence = columns.evidence(position)
        if evidence.is_header or not has_full_row:
            yield line, cells, replace(evidence, width=usual)
        if evidence.is_data or 2 * sum(map(is_number, cells)) >= usual:
            return  # data has begun
        has_full_row |= count_filled(cells) >= usual - 1  # an index column has no name


def in_the_jobs_spelling(header: Header, wanted: Wanted, coded: Iterable[str]) -> Header:
    """With `crp level` for the `crp.level` that R wrote, or the other way round, if the job names it so."""
    named = [*wanted.required, *wanted.excluded, *wanted.recoded, *coded]
    taken, spelling = set(map(wanted.key, wanted.optional)), {wanted.key(name): tidy(name) for name in named}
    twins = r_twins(header.names, named, wanted.keep_case)
    renamed = {key: spelling[twin] for key, twin in twins.items() if key and key not in taken}
    return replace(header, names=[renamed.get(wanted.key(name), name) for name in header.names])


def locate(source: str, header: Header, wanted: Wanted) -> dict[int, str]:
    """The wanted columns' names by position."""
    if header.is_withheld and wanted.own_layout:
        cause = "the first line of its table looks like a row of data, not a header"
        raise wanted.own_layout.refusal(cause, "header_line", "; if there is no header, give the names in data.columns")
    keys = [wanted.key(name) for name in header.names]
    repeats = Counter(keys)
    for name in wanted.required:
        if wanted.key(name) not in repeats:
            raise _no_column(source, header, name)
    named, excluded = set(map(wanted.key, wanted.required + wanted.optional)), set(map(wanted.key, wanted.excluded))
    chosen = {
        position: name
        for position, (key, name) in enumerate(zip(keys, header.names, strict=True))
        if key in named or (wanted.others and key and key not in excluded and not key.startswith("unnamed: "))
    }
    holds_a_measurement = any(is_date(name) or (is_number(name) and not name.isdecimal()) for name in header.names)
    repeats_a_number = any(repeats[keys[at]] > 1 and is_number(name) for at, name in chosen.items())
    if repeats_a_number or (header.looks_like_data and holds_a_measurement):
        raise InputError(f"{source}, line {header.line}: {NO_HEADER}")
    return chosen


def name_faults(source: str, header: Header, wanted: Wanted, chosen: dict[int, str]) -> dict[int, InputError]:
    """By position. A name is quoted in private only, as in `_no_column`."""
    faults, first = {}, dict[str, int]()
    for at, name in chosen.items():
        if len(name) > limits.NAME_LENGTH:
            faults[at] = InputError(f"{source}: column {at + 1}'s name is over {limits.NAME_LENGTH} characters")
        elif (other := first.setdefault(wanted.key(name), at)) != at:
            is_case = name_key(name, keep_case=True) != name_key(chosen[other], keep_case=True)
            remedy = ' or, if they differ by case on purpose, set data.letter_case = "keep"' * is_case
            faults[at] = InputError(
                f"{source}, line {header.line}: two columns are named alike, at positions {other + 1} and {at + 1}; "
                f"rename one{remedy}",
                f"they are {chosen[other]!r} and {name!r}",
            )
    return faults


def _no_column(source: str, header: Header, name: str) -> InputError:
    """The header is quoted in private only: in a file that has none, it is somebody's row."""
    if not header.is_from_file:
        return AbsentColumn(f"no column {name!r} in data.columns{suggestion(name, header.names)}", name=name)
    hint = ""
    if header.looks_like_data or has_number(header.names):
        hint = "; if the file has no header, give the names in data.columns"
    elif not name.isascii():
        hint = "; if the name is garbled, set data.encoding"
    elif len(header.names) == 1:
        hint = "; if the separator was missed, set data.separator"
    found = f"line {header.line} has {listing(header.names, 20)}{suggestion(name, header.names)}"
    return AbsentColumn(f"{source} has no column {name!r}{hint}", found, name)
