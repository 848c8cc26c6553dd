"""Which cells are missing: the usual words, or the job's own codes in any spelling."""

import re
from collections.abc import Iterable
from functools import partial

import numpy as np
import polars as pl

from starfed_agent.readers.missing_words import USUAL
from starfed_core.base.version import CURRENT, Edition
from starfed_core.job.spelling import as_number, tidy

_PERHAPS_THOUSANDS = r"[.,][0-9]{3}$"
_ABBREVIATION = re.compile(r"(?!(?:NA|NO|YES|MALE|TRUE)$)[A-Z]{2,4}")


class MissingCodes:
    def __init__(self, declared: list[str] | None, mark: str | None, edition: int = CURRENT) -> None:
        """`declared` replaces the usual words, and `mark` is the file's decimal mark."""
        self.given, self._takes_respelt = declared, edition > Edition.FIRST
        self._declared = [tidy(code) for code in declared or ()]
        self.words = USUAL if declared is None else list(dict.fromkeys(["", *declared]))
        self._words = pl.Series(self.words).implode()
        read = partial(_number, mark=mark) if self._takes_respelt else as_number
        numbers = np.array([number for code in self._declared if (number := read(code)) is not None])
        with np.errstate(over="ignore"):  # a file may hold its numbers in single precision
            single = numbers.astype(np.float32)
        self.numbers = np.concatenate([numbers, single[np.isfinite(single) & (single % 1 != 0) & self._takes_respelt]])
        # A list of usual words alone narrows them on purpose. One with other codes may just have forgotten them.
        self._left_out = set(USUAL) - set(self.words) if set(self._declared) - set(USUAL) else set()

    def blank_exact(self, cells: pl.Series) -> pl.Series:
        return cells.set(cells.is_in(self._words), None)

    @property
    def has_respellings(self) -> bool:
        return bool(self._declared and self._takes_respelt)

    def blank_respelt(self, cells: pl.Series, keep_case: bool, are_levels: bool) -> pl.Series:
        """`Unknown` for `unknown`, and `-99.0` for `-99`. Among numbers, `99.000` waits for the decimal mark."""
        if not self.has_respellings:
            return cells
        plain = cells.str.normalize("NFC").str.replace_all(r"\s+", " ")
        is_code = plain.is_in(self._declared)
        if not keep_case:
            # `Na` is sodium, so a short code matches only in one case throughout.
            short = [form for code in self._declared if len(code) <= 2 for form in (code.lower(), code.upper())]
            long = [code.lower() for code in self._declared if len(code) > 2]
            is_code |= plain.is_in(short) | plain.str.to_lowercase().is_in(long)
        if len(self.numbers):
            values = plain.str.replace_many(["\u2212", ","], ["-", "."]).cast(pl.Float64, strict=False)
            is_equal = values.is_in(self.numbers.tolist())
            is_code |= is_equal if are_levels else is_equal & ~plain.str.contains(_PERHAPS_THOUSANDS)
        return cells.set(is_code.fill_null(False), None)

    def forgotten(self, levels: Iterable[str]) -> str | None:
        """A level that usually means missing, and that the job's list leaves out. `NA` beside `EU` is a real one."""
        for level in filter(self._left_out.__contains__, levels if self._left_out else ()):
            if level != "NA" or not any(map(_ABBREVIATION.fullmatch, levels)):
                return level
        return None


def _number(code: str, mark: str | None) -> float | None:
    code = code.replace("\u2212", "-")
    if "," in code and re.search(_PERHAPS_THOUSANDS, code) and mark != ",":
        return as_number(code.replace(",", "")) if mark else None
    return as_number(code.replace(",", "."))
