"""When two spellings are the same column name or the same level."""

import math
import re
import unicodedata

_PLAIN_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


def tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())


def name_key(name: str, keep_case: bool = False) -> str:
    key = tidy(name.replace("_", " "))
    return key if keep_case else key.casefold()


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


def level_order(level: str) -> tuple[bool, float, str, str]:
    """Numbers by value, then words regardless of case, so that no site's spelling moves the reference."""
    number = as_number(level)
    return number is None, number or 0.0, level.casefold(), level
