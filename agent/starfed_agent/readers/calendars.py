"""Dates that Stata, SPSS and SAS keep as counts. pyreadstat converts only the display formats that it knows."""

import re

import polars as pl

_DAYS_TO_1960, _DAYS_TO_1582 = -3653, -141_428
"""From 1970 to where Stata and SAS begin to count, and to where SPSS does."""
_DAY_SECONDS = 86_400
_LAST_DAY = 2_932_896
"""Of the year 9999."""
_STATA = re.compile(r"%-?(t[cCdwmqh]|d)")
_SPSS = re.compile(r"([AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS)[0-9.]*")
_SAS_SECONDS = re.compile(r"(DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|(E|B|IS)8601(D[NTXZ]|LX)|NLDATM\w*|EURDFDT)[0-9.]*")
_CLOCK = re.compile(r"(D?TIME|HHMM|TOD|TIMEAMPM|(E|B|IS)8601TM)[0-9.]*|%tcHH:MM(:SS)?")
_SAS_DAYS = re.compile(
    r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|YYWEEK[UVW]|(WORD|WEEK)DAT[EX]|JULIAN"
    r"|(E|B|IS)8601DA|NLDATE\w*|EURDF(DD|DE|MY|WDX|WKX))[0-9.]*"
)


def as_dates(counts: pl.Series, package: str, display: str) -> pl.Series | None:
    """None if the display format is no date's. A month, a quarter or a week is its first day."""
    if (days := _days(counts, package, display)) is None:
        return None
    if days.null_count() > counts.null_count() or (days.abs() > _LAST_DAY).any():
        return None  # the format was put on other numbers
    return _moments(days) if (days % 1 > 0).any() else _moments(days).dt.date()


def each_as_date(counts: pl.Series, package: str, display: str) -> pl.Series | None:
    """For a private fit: the display format alone decides, and a count that is no date is missing."""
    is_clock = bool(_CLOCK.fullmatch(display))
    if is_clock and package != "Stata":
        days: pl.Series | None = counts.cast(pl.Float64) / _DAY_SECONDS
    else:
        days = _days(counts, package, display)
    if days is None:
        return None
    moments = _moments(days.set(~(days.abs() <= _LAST_DAY).fill_null(False), None))
    return moments.dt.time() if is_clock else moments.cast(pl.String).str.strip_suffix(" 00:00:00.000")


def _days(counts: pl.Series, package: str, display: str) -> pl.Series | None:
    counts = counts.cast(pl.Float64)
    if package == "Stata" and (found := _STATA.match(display)):
        return _stata_days(counts, found[1][-1].lower())
    if package == "SPSS" and _SPSS.fullmatch(display.upper()):
        return counts / _DAY_SECONDS + _DAYS_TO_1582
    if package == "SAS" and _SAS_SECONDS.fullmatch(display.upper()):
        return counts / _DAY_SECONDS + _DAYS_TO_1960
    return counts + _DAYS_TO_1960 if package == "SAS" and _SAS_DAYS.fullmatch(display.upper()) else None


def _moments(days: pl.Series) -> pl.Series:
    return (days * (1000 * _DAY_SECONDS)).round().cast(pl.Int64, strict=False).cast(pl.Datetime("ms"))


def _stata_days(counts: pl.Series, unit: str) -> pl.Series:
    if unit in "dc":
        return counts / (1 if unit == "d" else 1000 * _DAY_SECONDS) + _DAYS_TO_1960
    in_a_year = {"w": 52, "m": 12, "q": 4, "h": 2}[unit]
    whole = counts.floor().cast(pl.Int32, strict=False)
    year, part = 1960 + whole // in_a_year, whole % in_a_year
    month = part * (12 // in_a_year) + 1  # for weeks, January
    first = (year.cast(pl.String) + "-" + month.cast(pl.String) + "-1").str.to_date("%Y-%m-%d", strict=False)
    return (first.cast(pl.Int32) + part * (7 if unit == "w" else 0)).cast(pl.Float64)
