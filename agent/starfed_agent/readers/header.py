"""Finding a table's header among its first rows, and the wanted columns in it."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace

from starfed_agent.data.table import Wanted
from starfed_core.base import limits
from starfed_core.base.errors import InputError, listing, suggestion
from starfed_core.job.spelling import as_number, r_twins, tidy
from starfed_core.job.tables import Reading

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


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _has_number(cells: list[str]) -> bool:
    return any(as_number(cell.strip().replace(",", ".")) is not None for cell in cells)


def find_header(records: list[Record], reading: Reading, wanted: Wanted) -> Header:
    """Rows above the header, such as a title, fill at most half of the table's width or lack the named columns."""
    records = [(line, cells) for line, cells in records if _filled(cells) and line >= (reading.header_line or 0)]
    if not records:
        return Header([], 0, 0)
    named = {wanted.key(name) for name in wanted.required + wanted.optional}
    usual = Counter(_filled(cells) for _, cells in records[len(records) // 2 :]).most_common(1)[0][0]
    candidates = []
    for line, cells in records[:1] if reading.header_line else records[:50]:
        if reading.header_line or 2 * _filled(cells) > usual:
            candidates.append(Header([tidy(cell) for cell in cells], line, len(named & set(map(wanted.key, cells)))))
            if 2 * sum(_has_number([cell]) for cell in cells) >= usual:
                break  # data has begun
    best = max(candidates, key=lambda header: header.found, default=Header([], 0, 0))
    if not reading.columns:
        return best
    given = set(map(wanted.key, reading.columns))
    for header in candidates:
        if (named or given) <= set(map(wanted.key, header.names)):  # this site's file does have a header
            return header
    first_data = next((header.line for header in candidates), records[0][0])
    if any(len(cells) == len(reading.columns) for _, cells in records[:1]) and _has_number(records[0][1]):
        first_data = records[0][0]
    return Header(reading.columns, reading.header_line or first_data - 1, len(named & given), is_from_file=False)


def in_the_jobs_spelling(header: Header, wanted: Wanted, coded: Iterable[str]) -> Header:
    """With `crp level` for the `crp.level` that R wrote, or the other way round, if the job names it so."""
    named = [*wanted.required, *wanted.excluded, *wanted.recoded, *coded]
    taken, spelling = set(map(wanted.key, wanted.optional)), {wanted.key(name): tidy(name) for name in named}
    twins = r_twins(header.names, named, wanted.keep_case)
    renamed = {key: spelling[twin] for key, twin in twins.items() if key and key not in taken}
    return replace(header, names=[renamed.get(wanted.key(name), name) for name in header.names])


def locate(source: str, header: Header, wanted: Wanted) -> dict[int, str]:
    """The wanted columns' names by position."""
    keys = [wanted.key(name) for name in header.names]
    for name in wanted.required:
        if wanted.key(name) not in keys:
            raise _no_column(source, header, name)
    named = set(map(wanted.key, wanted.required + wanted.optional))
    excluded, repeats = set(map(wanted.key, wanted.excluded)), Counter(keys)
    chosen = {}
    for position, (key, name) in enumerate(zip(keys, header.names, strict=True)):
        if key in named or (wanted.others and key and key not in excluded and not key.startswith("unnamed: ")):
            if repeats[key] > 1 and _has_number([name]):
                raise InputError(f"{source}, line {header.line}: this is no header; give the names in data.columns")
            if repeats[key] > 1:
                raise InputError(
                    f"{source}, line {header.line}: two columns are named {name!r}; rename one or, "
                    'if they differ by case on purpose, set data.letter_case = "keep"'
                )
            if len(name) > limits.NAME_LENGTH:
                raise InputError(f"{source}: column {position + 1}'s name is over {limits.NAME_LENGTH} characters")
            chosen[position] = name
    return chosen


def _no_column(source: str, header: Header, name: str) -> InputError:
    """The header is quoted in private only: in a file that has none, it is somebody's row."""
    if not header.is_from_file:
        return InputError(f"no column {name!r} in data.columns{suggestion(name, header.names)}")
    hint = ""
    if _has_number(header.names):
        hint = "; if the file has no header, give the names in data.columns"
    elif not name.isascii():
        hint = "; if the name is garbled, set data.encoding"
    elif len(header.names) == 1:
        hint = "; if the separator was missed, set data.separator"
    found = f"line {header.line} has {listing(header.names, 20)}{suggestion(name, header.names)}"
    return InputError(f"{source} has no column {name!r}{hint}", found)
