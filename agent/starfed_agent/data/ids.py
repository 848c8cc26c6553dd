"""The ids that join rows across files, or group them within one."""

import itertools
import re

import numpy as np

from starfed_agent.data.in_order import occurring
from starfed_agent.data.levels import ranks_by
from starfed_agent.data.rows import SAFE_TO_MERGE, Rows
from starfed_agent.data.table import TextColumn
from starfed_core.base.arrays import Mask

_WORD = re.compile(r"(?<!\w)[^\W\d_]{3,}(?!\w)")
_FEW_GROUPS, _LARGE_GROUP = 4, 10


def case_variants(column: TextColumn) -> Mask:
    """The levels that differ from another only in letter case. Only those that some row has count."""
    count, folded = len(column.levels), ranks_by(column.levels, str.casefold)
    if folded.max(initial=-1) + 1 == count:
        return np.zeros(count, bool)
    is_used, by_spelling = occurring(column.codes, count), np.full(count, count)
    by_spelling[ranks_by(column.levels, str)[is_used]] = folded[is_used]
    return np.asarray(is_used & (np.bincount(by_spelling, minlength=count) > 1)[folded])


def are_ids_by_case(column: TextColumn) -> bool:
    """Whether case tells some levels apart, as in `ma0` and `mA0`. It does not in `Male` and `MALE`, which are a word
    in its usual cases, and name large groups."""
    if not (variants := case_variants(column)).any():
        return False
    folded = ranks_by(column.levels, str.casefold)[occurring(column.codes, len(variants))]
    groups, rows = np.count_nonzero(occurring(folded, len(variants))), np.count_nonzero(~column.missing)
    are_words = all(
        (_WORD.search(level) or level.lower() in SAFE_TO_MERGE)
        and all(word in (word.lower(), word.upper(), word.capitalize()) for word in _WORD.findall(level))
        for level in itertools.compress(column.levels, variants)
    )
    return not (are_words and (groups <= _FEW_GROUPS or rows >= _LARGE_GROUP * groups))


def unique_ids(rows: Rows, name: str) -> list[str]:
    column = rows.column(name).as_text()
    rows.require(~column.missing, name, "the id is missing")
    ids = list(map(list(column.levels).__getitem__, column.codes.tolist()))
    first_row: dict[str, int] = {}
    for row, each in enumerate(ids):
        if first_row.setdefault(each, row) != row:
            raise rows.error(row, name, f"this id is repeated; it is also on line {rows.lines[first_row[each]]}")
    return ids
