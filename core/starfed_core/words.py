"""When two spellings are the same column name or the same level, and how labels become classes."""

import math
import operator
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from starfed_core.errors import InputError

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


def level_key(text: str, keep_case: bool = False) -> str:
    level = spell_level(text)
    return level if keep_case else level.casefold()


def level_order(level: str) -> tuple[bool, float, str, str]:
    """Numbers by value, then words regardless of case, so that no site's spelling moves the reference."""
    number = as_number(level)
    return number is None, number or 0.0, level.casefold(), level


_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    ">=": operator.ge,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">": operator.gt,
    "<": operator.lt,
}
_IN_WORDS = {"greater than": ">", "less than": "<", "at least": ">=", "at most": "<="}


@dataclass(frozen=True)
class LabelRule:
    """Which labels are the positive class: `> 0`, `greater than 0`, `!= none`, or just the value."""

    sign: str
    value: str

    @classmethod
    def parse(cls, text: str) -> "LabelRule":
        text = tidy(text)
        if not text:
            raise InputError('positive is empty; write a value or a rule such as "> 0"')
        for prefix in [*_COMPARISONS, *_IN_WORDS]:
            if text.startswith(prefix):
                value = text.removeprefix(prefix).strip()
                if prefix in ("==", "!=") or as_number(value) is not None:
                    return cls(_IN_WORDS.get(prefix, prefix), value)
        return cls("==", text)

    def compare(self, left: Any, right: Any) -> Any:
        return _COMPARISONS[self.sign](left, right)
