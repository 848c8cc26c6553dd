"""Work on each of a column's levels, which may be millions. Polars is loaded only where they are many."""

import itertools
import weakref
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from starfed_agent.data import room
from starfed_core.base.arrays import Indices
from starfed_core.job.spelling import level_key

if TYPE_CHECKING:
    import polars as pl

    from starfed_agent.data.texts import Texts

Spelling = Callable[[str], str]
"""It leaves all plain words and whole numbers as they are, or puts them all in lower case."""
LEVEL_KEYS: dict[bool, Spelling] = {keep_case: partial(level_key, keep_case=keep_case) for keep_case in (False, True)}

_FEW = 10_000
_PLAIN_WORDS, _WHOLE_NUMBER, _LIKE_A_NUMBER = "^[!-~]+(?: [!-~]+)*$", "^[1-9][0-9]*$", "^[-+0-9.][-+0-9.eE]*$"
_known_ranks = weakref.WeakKeyDictionary[Sequence[str], dict[Spelling, Indices]]()


def held(levels: Iterable[str]) -> Sequence[str]:
    """As a list, unless they are many and the site has a limit."""
    if room.limits and isinstance(levels, Sequence) and len(levels) > _FEW:
        return _as_texts(levels)
    rest = iter(levels)
    first = list(itertools.islice(rest, _FEW + 1 if room.limits else None))
    return _as_texts(itertools.chain(first, rest)) if room.limits and len(first) > _FEW else first


def frozen(levels: Sequence[str]) -> Sequence[str]:
    """For a cache's key."""
    return tuple(levels) if isinstance(levels, list) else levels


def each_spelt(levels: Sequence[str], spell: Spelling) -> Iterable[str]:
    return map(spell, levels) if _are_few(levels) else _as_texts(levels).map(partial(respelt, spell=spell))


def ranks_by(levels: Sequence[str], spell: Spelling) -> Indices:
    """From 0 and without gaps; levels that are then spelt alike share one."""
    if _are_few(levels):
        return np.unique(list(map(spell, levels)), return_inverse=True)[1]
    from starfed_agent.data.text_ranks import ranked

    known = _known_ranks.setdefault(texts := _as_texts(levels), {})
    if spell not in known:
        known[spell] = ranked(texts.map(partial(respelt, spell=spell)))[0]
    return known[spell]


def respelt(cells: pl.Series, spell: Spelling) -> pl.Series:
    """Python is asked only about those that are not plain."""
    is_word = cells.str.contains(_PLAIN_WORDS) & ~cells.str.contains(_LIKE_A_NUMBER)
    others = (~(is_word | cells.str.contains(_WHOLE_NUMBER))).arg_true()
    plain = cells.str.to_lowercase() if spell("A") == "a" else cells.clone()
    return plain.scatter(others, list(map(spell, cells.gather(others).to_list()))) if len(others) else plain


def _are_few(levels: Sequence[str]) -> bool:
    return isinstance(levels, list) and len(levels) <= _FEW


def _as_texts(levels: Iterable[str]) -> Texts:
    from starfed_agent.data.texts import Texts

    return levels if isinstance(levels, Texts) else Texts.of_strings(levels)
