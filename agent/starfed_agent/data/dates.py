"""Written dates as days since 1970-01-01. A time of day is a fraction, by the clock as written, whatever its zone."""

import contextlib
import datetime
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from starfed_core.base.arrays import Vector

Order = Literal["day first", "month first"]

_EPOCH = datetime.datetime(1970, 1, 1)
# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_FILLERS = {"st", "nd", "rd", "th", "er", "de", "del", "of", "at", "o", "年", "月", "日", "년", "월", "일"}
_TIME = re.compile(
    r"(?:[ ,:_]+|(?<=\d)t)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?"
    r" ?(?:z|h|uhr|[a-z]{2,3}t|utc|[+-]\d\d(?::?\d\d)?)?$",
    re.ASCII,
)
_PACKED = re.compile(r"((?:18|19|20|21)\d\d)(\d\d)(\d\d)(?:[t_ ]?(\d\d)(\d\d)(\d\d)?z?)?", re.ASCII)
_TOKENS, _PLAIN = re.compile(r"[0-9]+|[^\W\d_]+"), re.compile(r"\w[\w\s/.,'-]*")
_FEWEST_SWAPPED = 5
_READINGS = np.dtype(
    {
        "names": ["month first", "day first", "first", "second", "is_either", "is_month_known"],
        "formats": [float, float, np.int8, np.int8, bool, bool],
    }
)
"""A cell's days in each order, and what decides the order. As an array, those of millions can go to disk."""
_EXAMPLE = 'set data.date_format, such as "%d/%m/%Y" or "%m/%d/%Y"'


class _Parts(NamedTuple):
    year: str
    first: int
    second: int
    time: float
    is_month_known: bool
    """Then `first` is the month. Otherwise the two are the day and the month, in either order."""


@dataclass(frozen=True)
class Dates:
    """Of a column's distinct cells."""

    days: Vector
    """NaN for a cell that cannot be read."""
    order: Order | None = None
    """If the cells or the format settle it."""
    is_order_open: bool = False
    is_order_mixed: bool = False
    seems_swapped: bool = False
    """As a spreadsheet leaves a column that it took for the other order: it converts only days up to the 12th."""

    def fault(self, cell: str, date_format: str | None) -> str:
        """Why this cell cannot be read."""
        parts = _parts(cell)
        if date_format:
            return (
                f"it is no date of the form {date_format!r}; mend it, add it to data.missing, or check data.date_format"
            )
        if parts and len(parts.year) != 4:
            return 'a date whose year has two digits; set data.date_format, such as "%d/%m/%y" or "%d-%b-%y"'
        if parts and not parts.is_month_known and self.is_order_mixed:
            return f"some dates have the day first and others the month; mend them, or {_EXAMPLE}"
        if parts and not parts.is_month_known and self.is_order_open:
            return f"these dates do not show whether the day or the month comes first; {_EXAMPLE}"
        return f"it is no valid date, or is spelt in an unknown way; mend it, add it to data.missing, or {_EXAMPLE}"


@lru_cache(maxsize=8)
def read_dates(cells: Sequence[str], date_format: str | None = None, order: Order | None = None) -> Dates:
    """Cells that do not follow the format are read as without one, in its order of day and month."""
    found = np.fromiter(map(_readings, cells), _READINGS, len(cells))
    first, second, either, known = found["first"], found["second"], found["is_either"], found["is_month_known"]
    is_day_first = bool((either & (second <= 12) & (first > 12)).any())
    is_month_first = bool((either & (first <= 12) & (second > 12)).any())
    if is_day_first != is_month_first:
        order = "day first" if is_day_first else "month first"
    order = _order_of(date_format) or order
    is_open = either & (first != second) & (order is None)
    days = np.where(is_open, np.nan, found[order or "month first"])
    for at, cell in enumerate(cells if date_format else ()):
        if not math.isnan(formatted := by_format(cell, date_format or "")):
            days[at] = formatted
    seems_swapped = bool(
        min(known.sum(), either.sum()) >= _FEWEST_SWAPPED
        and (second[known] <= 12).all()
        and (np.maximum(first, second)[either] > 12).all()
    )
    return Dates(days, order, bool(is_open.any()), is_day_first and is_month_first, seems_swapped)


def _readings(cell: str) -> tuple[float, float, int, int, bool, bool]:
    if (parts := _parts(cell)) is None:
        return math.nan, math.nan, 0, 0, False, False
    days, is_either = _days(parts, "month first"), not parts.is_month_known and len(parts.year) == 4
    swapped = _days(parts, "day first") if is_either else days
    return days, swapped, parts.first, parts.second, is_either, parts.is_month_known


def day_of(cell: str, date_format: str | None = None) -> float:
    """Of one cell by itself, so that no other row bears on it. NaN unless its order is beyond doubt for any such
    cell."""
    formatted = by_format(cell, date_format) if date_format else math.nan
    parts, order = _parts(cell), _order_of(date_format)
    return _days(parts, order) if math.isnan(formatted) and parts and (order or parts.is_month_known) else formatted


def quoted_day(text: str) -> float:
    """Of a date in a job, which must mean the same at every site. NaN for any other text, and for a bare number."""
    return math.nan if text.isdecimal() else float(read_dates.__wrapped__((text,)).days[0])


def by_format(cell: str, date_format: str) -> float:
    if cell.isdecimal():  # as a number it has lost its leading zero
        cell = cell.zfill(len(_EPOCH.strftime(date_format)))
    with contextlib.suppress(ValueError):
        return _since_epoch(datetime.datetime.strptime(cell, date_format).replace(tzinfo=None))
    return math.nan


def look_like_dates(cells: Iterable[str]) -> bool:
    found = [_parts(cell) is not None for cell in cells]
    return 2 * sum(found) > len(found)


def spell_day(day: float) -> str:
    return (_EPOCH + datetime.timedelta(math.floor(day))).date().isoformat()


def _order_of(date_format: str | None) -> Order | None:
    if not (date_format and "%d" in date_format and "%m" in date_format) or date_format[:2] in ("%Y", "%y"):
        return None
    return "day first" if date_format.index("%d") < date_format.index("%m") else "month first"


def _days(parts: _Parts | None, order: Order | None) -> float:
    if parts is None or len(parts.year) != 4 or not (parts.is_month_known or order or parts.first == parts.second):
        return math.nan
    is_swapped = not parts.is_month_known and order == "day first"
    month, day = (parts.second, parts.first) if is_swapped else (parts.first, parts.second)
    with contextlib.suppress(ValueError):
        return _since_epoch(datetime.datetime(int(parts.year), month, day)) + parts.time
    return math.nan


def _since_epoch(moment: datetime.datetime) -> float:
    passed = moment - _EPOCH
    return passed.days + (passed.seconds + passed.microseconds / 1e6) / 86_400


def _parts(cell: str) -> _Parts | None:
    if len(text := cell.lower()) > 80:
        return None
    if packed := _PACKED.fullmatch(text):
        month, day, *clock = (int(each or 0) for each in packed.groups()[1:])
        return _Parts(packed[1], month, day, _share_of_day(*clock), True)
    time = 0.0
    if clock_time := _TIME.search(text):
        hour, minute, second, half = clock_time.groups()
        hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
        time = _share_of_day(hours, int(minute), float((second or "0").replace(",", ".")))
        text = text[: clock_time.start()]
    tokens = [each for each in _TOKENS.findall(text) if each not in _FILLERS] if _PLAIN.fullmatch(text) else []
    if len(tokens) == 4 and not tokens[0].isdecimal():
        del tokens[0]  # the day of the week
    numbers, words = [each for each in tokens if each.isdecimal()], [each for each in tokens if not each.isdecimal()]
    if len(tokens) != 3 or words[1:] or max(map(len, numbers)) > 4:
        return None
    year = numbers.pop(0 if len(numbers[0]) == 4 else -1)
    if len(year) not in (2, 4) or max(map(len, numbers)) > 2:
        return None
    if words:
        return _Parts(year, month, int(numbers[0]), time, True) if (month := _month(words[0])) else None
    return _Parts(year, int(numbers[0]), int(numbers[1]), time, len(tokens[0]) == 4)


def _share_of_day(hours: float, minutes: float, seconds: float) -> float:
    is_valid = hours <= 24 and minutes < 60 and seconds < 61
    return (3600 * hours + 60 * minutes + seconds) / 86_400 if is_valid else math.nan


@lru_cache(maxsize=1024)
def _month(word: str) -> int:
    """From 1, by a name or by three or more of its first letters; otherwise 0."""
    plain = "".join(each for each in unicodedata.normalize("NFD", word) if not unicodedata.combining(each))
    found = [at for at, names in enumerate(_MONTHS, 1) if any(name.startswith(plain) for name in names.split())]
    return found[0] if len(found) == 1 and len(plain) >= 3 else 0
