"""The ids that join rows across files, or group them within one."""

import itertools
import re
from collections import defaultdict

from starfed_agent.data.rows import SAFE_TO_MERGE, Rows
from starfed_agent.data.table import TextColumn

_WORD = re.compile(r"(?<!\w)[^\W\d_]{3,}(?!\w)")
_FEW_GROUPS, _LARGE_GROUP = 4, 10


def case_variants(column: TextColumn) -> list[list[str]]:
    """The sets of levels that differ only in letter case."""
    by_key = defaultdict(list)
    for level in column.counts():
        by_key[level.casefold()].append(level)
    return [levels for levels in by_key.values() if levels[1:]]


def are_ids_by_case(column: TextColumn) -> bool:
    """Whether case tells some levels apart, as in `ma0` and `mA0`. It does not in `Male` and `MALE`, which are a word
    in its usual cases, and name large groups."""
    if not (variants := case_variants(column)):
        return False
    groups = len(counts := column.counts()) - sum(len(each) - 1 for each in variants)
    are_words = all(
        (_WORD.search(level) or level.lower() in SAFE_TO_MERGE)
        and all(word in (word.lower(), word.upper(), word.capitalize()) for word in _WORD.findall(level))
        for level in itertools.chain(*variants)
    )
    return not (are_words and (groups <= _FEW_GROUPS or sum(counts.values()) >= _LARGE_GROUP * groups))


def unique_ids(rows: Rows, name: str) -> list[str]:
    column = rows.column(name).as_text()
    rows.require(~column.missing, name, "the id is missing")
    ids = [column.levels[code] for code in column.codes.tolist()]
    first_row: dict[str, int] = {}
    for row, each in enumerate(ids):
        if first_row.setdefault(each, row) != row:
            raise rows.error(row, name, f"this id is repeated; it is also on line {rows.lines[first_row[each]]}")
    return ids
