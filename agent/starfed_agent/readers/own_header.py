"""The header at a guarded site. The file and the site's own keys decide which lines can be it. A job's names meet no
other, since they would be guesses at a row's words."""

import logging
from dataclasses import dataclass, replace

from starfed_agent.data.own_layout import OwnLayout
from starfed_agent.data.table import Wanted
from starfed_agent.readers.header import Header, Record, count_filled, has_number, possible_headers
from starfed_agent.readers.header_evidence import HeaderEvidence
from starfed_core.job.data_table import Reading
from starfed_core.job.spelling import name_key, tidy

log = logging.getLogger("starfed")


@dataclass(frozen=True)
class TopRow:
    """The first line of a table, below any title."""

    line: int
    cells: list[str]
    evidence: HeaderEvidence
    known: int = 0
    """How many of the site's own names it holds."""
    is_header: bool = True
    rows_from: int = 0
    """Where the rows begin, if the names come from `columns`."""
    second_headers: tuple[int, ...] = ()
    """The lines below it that are as plainly a header, as the names under a row of labels are."""


def top_row(records: list[Record], own: OwnLayout) -> TopRow | None:
    records = [(line, cells) for line, cells in records if count_filled(cells) and line >= (own.header_line or 0)]
    if not records:
        return None
    names = set(map(name_key, own.columns or own.offered))
    possible = [] if own.header_line else list(possible_headers(records))
    rows = [
        TopRow(line, cells, evidence, len(names & set(map(name_key, cells))))
        for line, cells, evidence in possible or [(*records[0], HeaderEvidence())]
    ]
    top = rows[0]
    if own.header_line:
        return replace(top, rows_from=own.header_line + 1)
    for later in rows[1:]:
        if later.known > top.known or (later.known == top.known and _is_title_of(top, later)):
            top = later
    first_line, first_cells = records[0]
    is_gappy_row = len(first_cells) == len(top.cells) and has_number(first_cells)
    is_header = top.known == len(names) if own.columns else top.known > 0 or _is_header(top, top.line > first_line)
    lower = tuple(each.line for each in rows if each.line > top.line and _is_no_row(each))
    return replace(
        top, is_header=is_header, rows_from=first_line if is_gappy_row else rows[0].line, second_headers=lower
    )


def _is_no_row(row: TopRow) -> bool:
    """It has no number, date or level of the rows below, and a different word in every cell."""
    evidence, words = row.evidence, {cell.strip().casefold() for cell in row.cells} - {""}
    return evidence.is_plainly_header and evidence.titles + evidence.novel > 1 and len(words) >= evidence.width


def _is_title_of(upper: TopRow, lower: TopRow) -> bool:
    """In doubt the upper line is the header, since only the lower could be somebody's row."""
    above, below = count_filled(upper.cells), count_filled(lower.cells)
    is_fuller = below > above + (not lower.evidence.titles)
    if is_fuller and lower.evidence.is_header and not lower.evidence.numbers:
        return True
    repeats_a_name = len({cell.strip() for cell in upper.cells} - {""}) < above <= below
    is_too_wide = above > below == len(lower.cells) == lower.evidence.width
    return lower.evidence.is_plainly_header and (repeats_a_name or is_too_wide)


def _is_header(row: TopRow, is_below_a_title: bool) -> bool:
    evidence, cells = row.evidence, [cell.strip() for cell in row.cells if cell.strip()]
    are_counted = len(cells) > 2 and any(cells == [str(first + at) for at in range(len(cells))] for first in (0, 1))
    if evidence.titles or are_counted:
        return True
    # With no sign either way, what looks like a title may be the header, and this its first row.
    return evidence.familiar + evidence.numbers <= evidence.novel and bool(evidence.novel or not is_below_a_title)


def header_at(top: TopRow | None, records: list[Record], reading: Reading, wanted: Wanted) -> Header:
    """`records` are as the job reads them. Its names meet the top row only if that is a header."""
    own, cells = wanted.own_layout, dict(records).get(top.line) if top else None
    if own is None or top is None or cells is None:
        return Header([], 0, 0)
    named = set(map(wanted.key, wanted.required + wanted.optional))
    for line in top.second_headers if len(named) > 1 and not named <= set(map(wanted.key, cells)) else ():
        if named <= set(map(wanted.key, lower := dict(records).get(line, []))):
            return Header(list(map(tidy, lower)), line, len(named))
    given, keys = set(map(wanted.key, reading.columns or ())), set(map(wanted.key, cells))
    if top.is_header and (given <= keys or (named and named <= keys and not own.columns)):
        looks_like_data = top.evidence.is_data and not given
        return Header(list(map(tidy, cells)), top.line, len(named & keys), looks_like_data=looks_like_data)
    if not reading.columns:
        return Header([], top.line - 1, 0, is_withheld=True)
    if given <= keys:
        log.warning("line %d is read as a row; if it is the header, name it with header_line", top.line)
    rows_from = 1 if wanted.purpose == "private" and not own.header_line else top.rows_from
    return Header(reading.columns, rows_from - 1, len(named & given), is_from_file=False)
