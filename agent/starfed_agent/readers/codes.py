"""Codes that look like numbers. As numbers, 0389 and 389 are equal; as diagnoses, they are not."""

import re
from collections.abc import Iterable, Sequence

from starfed_core.job.spelling import spell_level, tidy

ZERO_PADDED = r"^0[0-9][0-9.]+$"
_COUNTED_LEVEL = re.compile(r"placebo|control|other|\d+ ?(\+|or more)", re.IGNORECASE)
_NOTHING = re.compile(r"none|never", re.IGNORECASE)
_MOST_STEPS = 10


def twins(spellings: Iterable[str]) -> tuple[str, str] | None:
    """Two spellings of one number. `1` and `1.0` are no such pair: programs write both for the same code."""
    first: dict[str, tuple[str, str]] = {}
    for spelling in map(tidy, spellings):
        plain = re.sub(r"^(-?[0-9]+)\.0$", r"\1", spelling.removeprefix("+"))
        other_plain, other = first.setdefault(spell_level(spelling), (plain, spelling))
        if other_plain != plain:
            return other, spelling
    return None


def are_graded_levels(levels: Sequence[str]) -> bool:
    """Whether a few whole numbers and some words are the steps of one scale, such as none, 1, 2 and 3+."""
    words = [level for level in levels[: _MOST_STEPS + 1] if not level.isdecimal()]
    if len(levels) > _MOST_STEPS or not words:
        return False
    # Beside 0, `none` may be another spelling of it.
    return all(_COUNTED_LEVEL.fullmatch(word) or (_NOTHING.fullmatch(word) and "0" not in levels) for word in words)
