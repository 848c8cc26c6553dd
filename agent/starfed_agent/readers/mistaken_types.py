"""Columns that would pass for levels or for plain numbers, and are neither."""

import re
from collections import Counter

import numpy as np

from starfed_agent.data.table import DateForm
from starfed_core.base.arrays import Vector

# How the months' names begin in the languages of western and central Europe.
_MONTH = (
    r"(?:j[aä]n|ene|gen|f[eé][bv]|m[aä]a?r|mrz|mrt|a[pbv]r|m[aá][yigj]|mei|ju[nl]|jui|giu|lug|a[ugo][goû]"
    r"|se[pt]|o[ckut]t|nov|d[eéi][czs])[^\W\d_]{0,7}\.?"
)
_WORD = r"[^\W\d_]{3,12}\.?"
_DAY = r"[0-3]?\d(?:st|nd|rd|th|er|\.)?"
_YEAR = r"(?:1[89]|2[01]|')?\d\d"
_GAP = r"(?:[-/., ]{0,2}| de | of )"
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?|z|h|uhr|[+-]\d\d:?\d\d)?"
_DATES = (
    r"\d{1,4}[-/. ](?:\d{1,2}|[a-z]{3,9})[-/. ]\d{1,4}",
    r"\d{1,4}\. \d{1,2}\. \d{1,4}",
    rf"{_DAY}{_GAP}{_MONTH}{_GAP}{_YEAR}",
    rf"{_DAY}[-/. ]{_WORD}[-/. ](?:19|20)\d\d",
    rf"{_MONTH}{_GAP}{_DAY}(?:[-/., ]{{1,2}}{_YEAR}|(?:19|20)\d\d| {_TIME})",
    rf"(?:19|20)\d\d{_GAP}{_MONTH}{_GAP}{_DAY}",
    r"\d{2,4} ?[年년] ?\d{1,2} ?[月월] ?\d{1,2} ?[日일]",
    r"(?:19|20)\d{6}(?=[t_ ]\d)",
)
_WEEKDAY = rf"[^\W\d_]{{2,12}}\.?, |{_WORD} (?={_DAY} ?{_MONTH}|{_MONTH})"
_DATE = re.compile(rf"(?:{_WEEKDAY})?(?:{'|'.join(_DATES)})\.?(?:[ t,:_].*)?|{_TIME}", re.I)
_PART_OF_A_DATE = re.compile(
    rf"{_MONTH}{_GAP}(?:{_YEAR}|{_DAY})|(?:{_YEAR}|{_DAY}){_GAP}{_MONTH}"
    r"|(?:19|20)\d\d(?:[-/]|-?[mw])\d\d?|\d\d?[-/](?:19|20)\d\d",
    re.I,
)
_DRESSED_NUMBER = re.compile(r"[-+(\s$€£¥'=\"]*+[0-9.,][0-9\s.,']*+[\s%$€£¥)\"-]*+")
_LEADING_NUMBER = re.compile(r"[-+]?[0-9][0-9.,]*")
_FEW_LEVELS = 12

LIKE_A_SPREADSHEET_ERROR = r"^(?:#[\p{Lu}/0¡¿_ ]{3,14}[!?]|#(?:NV|N/D|N/B|GETTING_DATA)|Err:5[0-9][0-9]|#{4,})$"
"""Such as `#DIV/0!` or `#WERT!`; a pattern for polars."""
SPREADSHEET_ERRORS = frozenset(
    ["#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", "#WERT!", "#BEZUG!", "#ZAHL!"]
)
"""No level is ever called so."""
_PLAINLY_A_DATE = re.compile(r"\d{1,4}[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{1,4}([ T].*)?|\d{1,2}:\d\d(:\d\d)?")
"""The spellings that no release has taken for levels."""


def is_date(text: str) -> bool:
    return len(text) < 80 and bool(_DATE.fullmatch(text))


def date_form(levels: list[str]) -> DateForm | None:
    if 2 * sum(bool(_PLAINLY_A_DATE.fullmatch(level)) for level in levels) > len(levels):
        return DateForm.WRITTEN
    months = sum(bool(_PART_OF_A_DATE.fullmatch(level)) for level in levels)
    if 2 * sum(map(is_date, levels)) > len(levels) or months > max(_FEW_LEVELS, len(levels) // 2):
        return DateForm.WRITTEN if are_dressed_numbers(levels) else DateForm.LIKE_LEVELS
    return None


def are_dressed_numbers(levels: list[str]) -> bool:
    """Such as `12 kg` or `$5`."""
    dressed = sum(bool(_DRESSED_NUMBER.fullmatch(level)) for level in levels)
    shapes = Counter(_LEADING_NUMBER.sub("0", level, count=1) for level in levels if _LEADING_NUMBER.match(level))
    return 2 * dressed > len(levels) or max(shapes.values(), default=0) > max(_FEW_LEVELS, len(levels) // 2)


def are_packed_dates(values: Vector) -> bool:
    """Such as 20210414, perhaps with the time of day after it."""
    sample = values[:: max(len(values) // 1000, 1)]
    if not (sample > 1.9e7).any():
        return False
    distinct = np.unique(sample[~np.isnan(sample)])
    for digits_of_time in (0, 4, 6):
        date = distinct // 10**digits_of_time
        year, month, day = date // 10_000, date // 100 % 100, date % 100
        is_valid = (year >= 1900) & (year <= 2100) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
        if (is_valid & (distinct % 1 == 0)).mean() > 0.9:
            return True
    return False
