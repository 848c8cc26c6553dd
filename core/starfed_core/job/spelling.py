"""When two spellings are the same column name or the same level."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache

_PLAIN_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
# REDCap names a checkbox's choice 1 `field___1`, and its choice -1 `field____1`.
_NEGATIVE_CHOICE = re.compile(r"(?<=[^\W_])____(?=[^\W_])")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


def tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())


@lru_cache(maxsize=2**14)  # every use of a column looks it up by name
def name_key(name: str, keep_case: bool = False) -> str:
    key = tidy("____".join(part.replace("_", " ") for part in _NEGATIVE_CHOICE.split(name)))
    return key if keep_case else key.casefold()


def name_order(name: str, keep_case: bool = False) -> tuple[str, str]:
    """The order of columns in a fingerprint, which no release may change."""
    return name_key(name.replace("_", " "), keep_case), name_key(name, keep_case)


def r_twins(names: Iterable[str], others: Iterable[str], keep_case: bool = False) -> dict[str, str]:
    """For each name that the others lack, the one other that differs only as R rewrites names; both by key.

    R makes `crp.level` of `crp level`. That is no part of `name_key`, since a file may hold `a.b` beside `a_b`.
    """
    own, other = ({name_key(name, keep_case): name for name in each} for each in (names, others))
    lacking = {key: name for key, name in own.items() if key not in other}
    spare = {key: name for key, name in other.items() if key not in own}
    pairs = {(key, form) for key in lacking for form in _r_keys(lacking[key], keep_case) if form in spare}
    pairs |= {(form, key) for key in spare for form in _r_keys(spare[key], keep_case) if form in lacking}
    left, right = Counter(key for key, _ in pairs), Counter(twin for _, twin in pairs)
    # Where two names would become one, R adds `.1` to the second, and nothing tells which was which.
    return {
        key: twin
        for key, twin in pairs
        if left[key] == right[twin] == 1 and f"{twin}.1" not in other and f"{key}.1" not in own
    }


def positions_by_key(sites: list[list[str]], keep_case: bool = False) -> list[dict[str, int]]:
    """Where each site has each of its columns, under the first site's keys."""
    keyed = []
    for names in sites:
        twins = {} if names == sites[0] else r_twins(names, sites[0], keep_case)
        keys = (name_key(name, keep_case) for name in names)
        keyed.append({twins.get(key, key): at for at, key in enumerate(keys)})
    return keyed


@lru_cache(maxsize=2**14)  # a derived column is looked for among all of the file's
def _r_keys(name: str, keep_case: bool) -> frozenset[str]:
    name = tidy(name)
    dotted = re.sub(r"[^\w.]", ".", name if re.match(r"[^\W\d_]|\.(?!\d)", name) else f"X{name}")
    return frozenset({name_key(dotted, keep_case), name_key(dotted.replace("_", "."), keep_case)})


def as_number(text: str) -> float | None:
    if _PLAIN_NUMBER.fullmatch(text) and math.isfinite(value := float(text)):
        return value
    return None


def spell_number(value: float) -> str:
    return str(int(value)) if value.is_integer() and abs(value) < 2**53 else repr(value)


def spell_level(text: str) -> str:
    """A level as it is shown: `1.0` and `01` are `1`. Long codes keep every digit."""
    text = tidy(text)
    number = as_number(text)
    return text if number is None or abs(number) >= 2**53 else spell_number(number)


def spell_code(text: str) -> str:
    """A level that keeps its spelling. Quotes stop `0389` from being taken for `389`, by any release."""
    text = tidy(text)
    return text if spell_level(text) == text else f"'{text}'"


def level_key(text: str, keep_case: bool = False) -> str:
    level = spell_level(text)
    return level if keep_case else level.casefold()


def is_missing_code(level: str, codes: Iterable[str], keep_case: bool) -> bool:
    """`Na` is sodium, so a code of one or two letters matches only in one case throughout."""
    return any(
        level_key(level, keep_case) == level_key(code, keep_case)
        and (len(code) > 2 or level in (spell_level(code), code.lower(), code.upper()))
        for code in codes
    )


def level_order(level: str) -> tuple[bool, float, str, str]:
    """Numbers by value, then words regardless of case, so that no site's spelling moves the reference."""
    number = as_number(level)
    return number is None, number or 0.0, level.casefold(), level
