"""From cells to columns of numbers or levels. Whatever could be read two ways is an error, never a guess."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import polars as pl

from starfed_agent.data.table import AnyColumn, NumberColumn, TextColumn, cell_error
from starfed_core.base.arrays import Indices, Mask, Vector
from starfed_core.base.errors import InputError
from starfed_core.job.spelling import spell_level
from starfed_core.job.tables import Reading

MISSING = ["", "?", ".", "NA", "na", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NULL", "null", "\\N"]
_SPACES = " '\u2019\u00a0\u202f"


def _number_pattern(mark: str) -> str:
    point, other = ("\\.", ",") if mark == "." else (",", "\\.")
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:(?:{other}[0-9]{{3}})+|(?:[{_SPACES}][0-9]{{3}})+))"
    return f"^[+-]?(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][+-]?[0-9]+)?$"


_NUMBER = {mark: _number_pattern(mark) for mark in ".,"}
_IS_NUMBER = {mark: re.compile(pattern).match for mark, pattern in _NUMBER.items()}
_OTHER = {".": ",", ",": "."}
_DRESSED_NUMBER = re.compile(r"[-+(\s$€£¥'=\"]*[0-9.,][0-9\s.,']*[\s%$€£¥)\"-]*")
_DATE = re.compile(r"\d{1,4}[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{1,4}([ T].*)?|\d{1,2}:\d\d(:\d\d)?")
_LEADING_NUMBER = re.compile(r"[-+]?[0-9][0-9.,]*")


@dataclass(frozen=True)
class Conventions:
    missing: list[str]
    mark: str | None
    """The decimal mark, where it is set or the file's first rows show it beyond doubt."""
    is_set: bool
    dot_by_default: bool
    """Whether `1.234` is a fraction when nothing says otherwise; files with semicolons often mean a thousand."""

    @classmethod
    def learn(cls, reading: Reading, sample: list[list[str]], dot_by_default: bool) -> "Conventions":
        shown: Counter[str] = Counter()
        for cell in {cell.strip() for cells in sample for cell in cells}:
            fitting = [mark for mark in ".," if _IS_NUMBER[mark](cell)]
            shown.update(fitting if len(fitting) == 1 else ())
        evident = [mark for mark in ".," if shown[mark] >= 3 and not shown[_OTHER[mark]]]
        mark = reading.decimal or (evident[0] if evident else None)
        missing = MISSING if reading.missing is None else ["", *reading.missing]
        return cls(missing, mark, reading.decimal is not None, dot_by_default and not shown[","])

    @property
    def reads_plainly(self) -> bool:
        return self.mark == "." or (self.mark is None and self.dot_by_default)


class ColumnBuilder:
    """Takes a column piece by piece. Plain numbers go straight into an array; other pieces wait for the whole."""

    def __init__(self, source: str, name: str, conventions: Conventions, as_text: bool, capacity: int = 0) -> None:
        self._source, self._name, self._conventions, self._as_text = source, name, conventions, as_text
        self._values, self._length = np.empty(0 if as_text else capacity), 0
        self._waiting: list[tuple[int, pl.Series]] = []
        self._has_numbers = False

    @property
    def takes_floats(self) -> bool:
        """Whether a reader may parse the next piece itself, with a dot as the decimal mark."""
        return self._conventions.reads_plainly and not self._as_text and not self._waiting

    def add(self, piece: pl.Series) -> None:
        start, self._length = self._length, self._length + len(piece)
        piece = piece.cast(pl.Float64 if piece.dtype.is_numeric() and not self._as_text else pl.String)
        if piece.dtype == pl.String:
            piece = piece.str.strip_chars()
            piece = piece.set(piece.is_in(self._conventions.missing), None)
            numbers = piece.cast(pl.Float64, strict=False) if self.takes_floats else None
            if numbers is None or numbers.null_count() > piece.null_count():
                self._waiting.append((start, piece))
                return
            piece = numbers
        self._has_numbers |= piece.null_count() < len(piece)
        self._put(start, piece.to_numpy())

    def _put(self, start: int, values: Vector) -> None:
        if self._length > len(self._values):
            grown = np.empty(2 * self._length)
            grown[: len(self._values)] = self._values
            self._values = grown
        self._values[start : start + len(values)] = values

    def finish(self, lines: Indices) -> AnyColumn:
        if self._waiting:
            cells = pl.concat([piece for _, piece in self._waiting])
            rows = np.concatenate([np.arange(start, start + len(piece)) for start, piece in self._waiting])
            numbers = None if self._as_text else self._numbers(cells, lines[rows])
            if numbers is None:
                return self._text(cells, rows, lines[rows])
            self._put(0, np.zeros(0))
            self._values[rows] = numbers
        values = self._values[: self._length]
        for code in self._conventions.missing:
            if _IS_NUMBER["."](code) and "," not in code:
                values[values == float(code)] = np.nan
        if np.isinf(values).any():
            raise self._error(lines[np.isinf(values).argmax()], "an infinite number; mend it or leave it empty")
        return NumberColumn(self._name, values)

    def _numbers(self, cells: pl.Series, lines: Indices) -> Vector | None:
        """The cells as numbers, or None if the column is one of words."""
        present = cells.is_not_null().to_numpy()
        if not self._has_numbers and not cells.str.contains("^[^A-DF-Za-df-z]*[0-9]").any():
            return np.full(len(cells), np.nan) if not present.any() else None
        cells = cells.str.replace("\u2212", "-", literal=True)
        fits = {mark: cells.str.contains(_NUMBER[mark]).fill_null(False).to_numpy() for mark in ".,"}
        is_number = fits["."] | fits[","]
        words = cells.filter(present & ~is_number)
        is_few = 2 * is_number.sum() < present.sum() and cells.filter(is_number).n_unique() < words.n_unique()
        if not self._has_numbers and is_few:
            return None
        mark = self._choose_mark(cells, fits, lines)
        if (stray := present & ~fits[mark]).any():
            at = int(stray.argmax())
            cause = "text in a number column; mend it, add it to data.missing, or list the column in data.categorical"
            if is_number[at]:
                cause = f"a number whose decimal mark is not {mark!r} like the others; mend it, or set data.decimal"
            raise self._error(lines[at], cause, cells[at])
        bare = cells.str.replace_all(f"[{_SPACES}{_OTHER[mark]}]", "").str.replace(",", ".", literal=True)
        return bare.cast(pl.Float64).to_numpy()

    def _choose_mark(self, cells: pl.Series, fits: dict[str, Mask], lines: Indices) -> str:
        conventions = self._conventions
        if conventions.mark and conventions.is_set:
            return conventions.mark
        only = {mark: int((fits[mark] & ~fits[_OTHER[mark]]).sum()) for mark in ".,"}
        own = max(only, key=lambda mark: only[mark]) if any(only.values()) else None
        if self._has_numbers and (self._values[: self._waiting[0][0]] % 1 > 0).any():
            own = "."
        mark = own or conventions.mark or "."
        # `1,234` and `1.234` fit both marks. They are thousands only on the whole file's word.
        doubtful = [] if mark == conventions.mark else [_OTHER[mark]]
        if not (own or conventions.mark or conventions.dot_by_default):
            doubtful.append(mark)
        for sign in doubtful:
            unsure = fits["."] & fits[","] & cells.str.contains(sign, literal=True).fill_null(False).to_numpy()
            if unsure.any():
                cause = f'{sign!r} could mark decimals or thousands here; set data.decimal to "." or ","'
                raise self._error(lines[unsure.argmax()], cause, cells[int(unsure.argmax())])
        return mark

    def _text(self, cells: pl.Series, rows: Indices, lines: Indices) -> TextColumn:
        distinct = cells.drop_nulls().unique().sort()
        codes = np.full(self._length, -1, dtype=np.int32)
        if len(distinct):
            codes[rows] = cells.cast(pl.Enum(distinct)).to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
        levels = distinct.to_list()
        if not self._as_text and (kind := _disguise(levels[:: max(len(levels) // 1000, 1)])):
            at = int(cells.is_not_null().arg_max() or 0)
            cause = f"{kind}; make them plain numbers, or name the column in data.exclude or data.categorical"
            raise self._error(lines[at], cause, cells[at])
        if not self._conventions.reads_plainly and all(map(_IS_NUMBER[","], levels)) and "." not in "".join(levels):
            levels = [level.replace(",", ".") for level in levels]
        return TextColumn(self._name, codes, [spell_level(level) for level in levels])

    def _error(self, line: int, cause: str, cell: object = None) -> InputError:
        return cell_error(self._source, line, self._name, cause, cell)


def _disguise(levels: list[str]) -> str | None:
    """What the words really are, if they are quantities rather than categories."""
    if 2 * sum(bool(_DATE.fullmatch(level)) for level in levels) > len(levels):
        return "these look like dates or times"
    dressed = sum(bool(_DRESSED_NUMBER.fullmatch(level)) for level in levels)
    shapes = Counter(_LEADING_NUMBER.sub("0", level, count=1) for level in levels if _LEADING_NUMBER.match(level))
    if 2 * dressed > len(levels) or max(shapes.values(), default=0) > max(12, len(levels) // 2):
        return "these look like numbers with a unit or symbol"
    return None
