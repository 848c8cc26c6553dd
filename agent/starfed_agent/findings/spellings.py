"""Cells that are spelt almost like a word that the job looks for, or like a far more common level."""

import html
import re
import unicodedata
from collections.abc import Iterator
from functools import partial

from starfed_agent.data.dates import look_like_dates
from starfed_agent.data.frame import ModelFrame
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import TextColumn
from starfed_core.job.conditions import comparisons_in
from starfed_core.job.label_rule import LabelRule
from starfed_core.job.spelling import as_number, level_key
from starfed_core.protocol.documents import Doubt
from starfed_core.protocol.doubts import DoubtKind

_STRAY_SHARE, _ALWAYS_RARE = 0.2, 2
"""Of the rows with a word. A spelling that is a letter off, and that more rows have, is taken for another word."""
_SHORTEST_WORD, _MOST_WORDS = 4, 100
_DECORATION = re.compile(r"</?[a-z]+ ?/?>|\x1b\[[0-9;]*m|(?<![0-9])[.,]|[.,](?![0-9])|[\s;:!?*'\"`()_/]|(?<=\w)-(?=\w)")


def stray_spellings(frame: ModelFrame, rows: Rows) -> Iterator[Doubt]:
    yield from _beside_words(frame)
    for name in (name for name in frame.factors() if name not in frame.use.roles.derived):
        column = rows.column(name)
        if isinstance(column, TextColumn) and not (column.as_written or column.labelling or column.dates):
            yield from _beside_levels(name, rows.level_counts(name, warns=False))


def _beside_levels(name: str, counts: dict[str, int]) -> Iterator[Doubt]:
    """Levels are often codes that differ by a letter, so only their decoration counts here."""
    usual: dict[str, int] = {}
    for level, count in counts.items():  # the most frequent first
        is_word = as_number(level) is None and any(map(str.isalpha, level))
        if is_word and count <= _STRAY_SHARE * usual.setdefault(_outline(level), count):
            yield DoubtKind.STRAY_LEVEL.of(name, level, count)


def _beside_words(frame: ModelFrame) -> Iterator[Doubt]:
    rows, words = frame.as_read, dict[str, set[str]]()
    for each in comparisons_in(frame.use.roles):
        words.setdefault(each.column, set()).update(each.constants if each.is_equality else ())
    if frame.label and (rule := frame.use.selection.positive) and frame.label not in frame.use.roles.derived:
        words.setdefault(frame.label, set()).add(LabelRule.parse(rule).value)
    for name, wanted in words.items():
        if not isinstance(column := rows.column(name), TextColumn) or look_like_dates(wanted):
            continue
        keys = {level_key(each, rows.wanted.keep_case) for each in wanted}
        sought = sorted(each for each in keys if as_number(each) is None)[:_MOST_WORDS]
        counts = column.counts(partial(_is_near, sought, rows.wanted.keep_case)) if sought else {}
        own = {level: level_key(level, rows.wanted.keep_case) for level in counts}
        if name == frame.label:  # a rule takes a label with a full stop after it
            own = {level: key if key in keys else key.removesuffix(".") for level, key in own.items()}
        for word in sought:
            held = sum(count for level, count in counts.items() if own[level] == word)
            for level in (level for level, key in own.items() if key not in keys):
                if _is_stray(own[level], word, is_rare=counts[level] <= max(_STRAY_SHARE * held, _ALWAYS_RARE)):
                    yield DoubtKind.STRAY_SPELLING.of(name, level, counts[level], max(held, counts[level]))


def _is_near(words: list[str], keep_case: bool, level: str) -> bool:
    key = level_key(level, keep_case)
    return any(_is_stray(each, word, is_rare=True) for word in words for each in {key, key.removesuffix(".")})


def _is_stray(level: str, word: str, is_rare: bool) -> bool:
    """Whether it differs only in case, spaces and punctuation; or, if it is rare, by one slip of a letter."""
    level, word = _outline(level), _outline(word)
    if level == word or not is_rare or len(word) < _SHORTEST_WORD or abs(len(level) - len(word)) > 1:
        return level == word
    same = next((at for at, (a, b) in enumerate(zip(level, word, strict=False)) if a != b), min(len(level), len(word)))
    ours, theirs = level[same:], word[same:]
    is_slip = (
        ours[1:] in (theirs, theirs[1:]) or theirs[1:] == ours or (ours[1::-1], ours[2:]) == (theirs[:2], theirs[2:])
    )
    return is_slip and not any(map(str.isdigit, ours[:1] + theirs[:1]))


def _outline(text: str) -> str:
    return _DECORATION.sub("", unicodedata.normalize("NFKC", html.unescape(text)).casefold())
