"""From cells to columns of numbers or levels. What could be read two ways is a doubt or an error, never a silent
guess."""

import logging
from dataclasses import dataclass

import numpy as np
import polars as pl

from starfed_agent.data.room import check_room
from starfed_agent.data.short_numbers import shortened
from starfed_agent.data.table import AnyColumn, DateForm, NumberColumn, TextColumn, cell_error
from starfed_agent.readers.codes import ZERO_PADDED, are_graded_levels, twins
from starfed_agent.readers.conventions import GROUPING_SPACES, IS_NUMBER, NUMBER, OTHER_MARK, Conventions
from starfed_agent.readers.mistaken_types import (
    LIKE_A_SPREADSHEET_ERROR,
    SPREADSHEET_ERRORS,
    are_dressed_numbers,
    are_packed_dates,
    date_form,
)
from starfed_agent.readers.pieces import NumberPieces, TextPieces, codes_among
from starfed_core.base.arrays import Indices, Mask, Vector, narrowest
from starfed_core.base.errors import InputError
from starfed_core.base.version import CURRENT, Edition
from starfed_core.job.spelling import spell_code, spell_level
from starfed_core.protocol.documents import Doubt
from starfed_core.protocol.doubts import DoubtKind

log = logging.getLogger("starfed")


@dataclass(frozen=True)
class Treatment:
    """What the job says about one column."""

    as_text: bool = False
    codes: str | None = None
    keep_case: bool = False
    edition: int = CURRENT


class StrayText(InputError):
    """Text in a number column. The rest of its line may show a better cause."""

    def __init__(self, message: str, private: str = "", line: int = 0) -> None:
        super().__init__(message, private)
        self.line = line


class ColumnBuilder:
    """Takes a column piece by piece. Plain numbers go straight into an array; other pieces wait for the whole."""

    def __init__(self, source: str, name: str, conventions: Conventions, treatment: Treatment, rows: int = 0) -> None:
        self._source, self._name, self._conventions, self._treatment = source, name, conventions, treatment
        self.as_text = treatment.as_text or treatment.codes == "text"
        self._plain, self._waiting = NumberPieces(0 if self.as_text else rows), TextPieces(rows)
        self._length = self._filled = 0
        self._has_numbers = self._is_single = False
        self.doubts: list[Doubt] = []

    @property
    def plain_type(self) -> pl.DataType | None:
        """What a reader may itself parse the next piece as. Whole numbers need no decimal mark."""
        if self.as_text or self._waiting:
            return None
        return (
            pl.Float64() if self._conventions.reads_plainly else pl.Int64() if self._conventions.shows_no_mark else None
        )

    def add(self, piece: pl.Series) -> None:
        start, self._length = self._length, self._length + len(piece)
        self._is_single = piece.dtype == pl.Float32 and self._treatment.edition > Edition.SECOND
        piece = piece.cast(pl.Float64 if piece.dtype.is_numeric() and not self.as_text else pl.String)
        if piece.dtype == pl.String:
            if (numbers := self._plain_numbers(piece)) is None:
                self._waiting.add(start, piece)
                check_room(self._name, len(self._waiting.counts))
                return
            piece = numbers
        self._has_numbers |= piece.null_count() < len(piece)
        self._fill_to(start)
        self._plain.add(piece.to_numpy())
        self._filled = self._length

    def foresee(self, piece: pl.Series) -> bool:
        """Before any is added: if this piece of text would wait, so do all, as they would in one piece."""
        if self._plain_numbers(piece.cast(pl.String)) is None:
            self._waiting.add(0, pl.Series(dtype=pl.String))
        return bool(self._waiting)

    def _plain_numbers(self, piece: pl.Series) -> pl.Series | None:
        if self.plain_type is None:
            return None
        cells = self._conventions.missing.blank_exact(piece.str.strip_chars())
        numbers = cells.cast(self.plain_type, strict=False)
        is_plain = numbers.null_count() == cells.null_count() and not self._padded(cells).any()
        return numbers.cast(pl.Float64) if is_plain else None

    def _fill_to(self, row: int) -> None:
        """Keep the place of the pieces that wait."""
        if row > self._filled:
            self._plain.add(np.zeros(row - self._filled))

    def _padded(self, cells: pl.Series) -> pl.Series:
        """Numbers with leading zeros, which may be codes unless the job has said what they are."""
        return pl.Series([False]) if self._treatment.codes else cells.str.contains(ZERO_PADDED)

    def finish(self, lines: Indices) -> AnyColumn:
        """It lets go of its pieces, so that no table is held twice."""
        try:
            return self._column(lines)
        finally:
            self._plain, self._waiting = NumberPieces(0), TextPieces(0)

    def _column(self, lines: Indices) -> AnyColumn:
        missing, numbers = self._conventions.missing, np.zeros(0)
        if self._waiting:
            cells = missing.blank_exact(self._waiting.cells.str.strip_chars())
            first_lines = lines[self._waiting.first_rows]
            if self.as_text:
                return self._text(cells, first_lines)
            cells = missing.blank_respelt(cells, self._treatment.keep_case, are_levels=False)
            if (found := self._numbers(cells, first_lines)) is None:
                return self._text(cells, first_lines)
            self._check_padded(cells, numbers := found)
        self._fill_to(self._length)
        self._waiting.spread(numbers, values := self._plain.floats())
        if len(missing.numbers):
            values[np.isin(values, missing.numbers)] = np.nan
        if np.isinf(values).any():
            raise self._error(lines[np.isinf(values).argmax()], "an infinite number; mend it or leave it empty")
        is_packed = self._treatment.edition > Edition.SECOND and not self._treatment.codes and are_packed_dates(values)
        held = shortened(values) or values
        return NumberColumn(self._name, held, self._is_single, dates=DateForm.PACKED if is_packed else None)

    def _numbers(self, cells: pl.Series, lines: Indices) -> Vector | None:
        """The cells as numbers, or None if the column is one of words."""
        if (whole := cells.cast(pl.Int64, strict=False)).null_count() == cells.null_count():
            return whole.cast(pl.Float64).to_numpy()
        present = cells.is_not_null().to_numpy()
        if not self._has_numbers and not cells.str.contains("^[^A-DF-Za-df-z]*[0-9]").any():
            return None
        cells = cells.str.replace("\u2212", "-", literal=True)
        fits = {mark: cells.str.contains(NUMBER[mark]).fill_null(False).to_numpy() for mark in ".,"}
        is_number = fits["."] | fits[","]
        if not self._has_numbers and (present & ~is_number).any():
            numbers, words = cells.filter(is_number).unique(), cells.filter(present & ~is_number).unique()
            is_few = 2 * self._rows_of(is_number) < self._rows_of(present) and len(numbers) < len(words)
            if is_few or are_graded_levels(pl.concat([numbers, words]).head(100).to_list()):
                return None
        mark = self._choose_mark(cells, fits, lines)
        stray = present & ~fits[mark]
        if stray.any() and (stray := stray & cells.str.contains("^(?i)nan$").not_().fill_null(False).to_numpy()).any():
            at = int(stray.argmax())
            if is_number[at]:
                cause = f"a number whose decimal mark is not {mark!r} like the others; mend it, or set data.decimal"
                raise self._error(lines[at], cause, cells[at])
            cause = "text in a number column; mend it, add it to data.missing, or list the column in data.categorical"
            error = self._error(lines[at], cause, cells[at])
            raise StrayText(str(error), error.private, int(lines[at]))
        bare = cells.str.replace_all(f"[{GROUPING_SPACES}{OTHER_MARK[mark]}]", "").str.replace(",", ".", literal=True)
        return bare.cast(pl.Float64).to_numpy()

    def _check_padded(self, cells: pl.Series, numbers: Vector) -> None:
        if (is_padded := self._padded(cells).fill_null(False).to_numpy()).any():
            self._doubt_twins(cells.filter(np.isin(numbers, numbers[is_padded])).unique().sort().to_list())
            advice = "if they are codes, list the column in data.categorical"
            log.warning(
                "%s, column %r: cells with leading zeros are read as numbers; %s", self._source, self._name, advice
            )

    def _doubt_twins(self, spellings: list[str]) -> None:
        if twins(spellings):
            self.doubts.append(DoubtKind.JOINED_CODES.of(self._name))

    def _choose_mark(self, cells: pl.Series, fits: dict[str, Mask], lines: Indices) -> str:
        conventions = self._conventions
        if conventions.mark and conventions.is_set:
            return conventions.mark
        only = {mark: self._rows_of(fits[mark] & ~fits[OTHER_MARK[mark]]) for mark in ".,"}
        own = max(only, key=lambda mark: only[mark]) if any(only.values()) else None
        if self._has_numbers and (self._plain.floats()[: self._waiting.start] % 1 > 0).any():
            own = "."
        mark = own or conventions.mark or "."
        # `1,234` and `1.234` fit both marks. They are thousands only on the whole file's word.
        doubtful = [] if mark == conventions.mark else [OTHER_MARK[mark]]
        if not (own or conventions.mark or conventions.dot_by_default):
            doubtful.append(mark)
        for sign in doubtful:
            unsure = fits["."] & fits[","] & cells.str.contains(sign, literal=True).fill_null(False).to_numpy()
            if unsure.any() and sign == mark == "." and conventions.shows_no_mark:
                self.doubts.append(DoubtKind.DECIMAL_MARK.of(self._name))
            elif unsure.any():
                cause = f'{sign!r} could mark decimals or thousands here; set data.decimal to "." or ","'
                raise self._error(lines[unsure.argmax()], cause, cells[int(unsure.argmax())])
        return mark

    def _text(self, cells: pl.Series, lines: Indices) -> TextColumn:
        as_written = self._treatment.codes == "text"
        is_id = 20 < cells.n_unique() == self._waiting.counts.sum()
        if not (as_written or is_id):
            cells = self._conventions.missing.blank_respelt(cells, self._treatment.keep_case, are_levels=True)
        distinct = cells.drop_nulls().unique().sort()
        codes = np.full(self._length, -1, narrowest(len(distinct)))
        self._waiting.spread(codes_among(cells, distinct), codes)
        levels = distinct.to_list()
        dates = None if self.as_text else self._date_form(cells, levels, lines)
        if not as_written:
            self._check_gaps(cells, distinct, lines)
        if not self._conventions.reads_plainly and all(map(IS_NUMBER[","], levels)) and "." not in "".join(levels):
            levels = [level.replace(",", ".") for level in levels]
        spelt = list(map(spell_code if as_written else spell_level, levels))
        if not self._treatment.codes and len(set(spelt)) < len(spelt):
            self._doubt_twins(levels)
        return TextColumn(self._name, codes, spelt, as_written, dates=dates)

    def _date_form(self, cells: pl.Series, levels: list[str], lines: Indices) -> DateForm | None:
        """Of words that the job does not declare to be levels."""
        if are_graded_levels(levels):
            return None
        if form := date_form(sample := levels[:: max(len(levels) // 1000, 1)]):
            return form
        if are_dressed_numbers(sample):
            cause = (
                "these look like numbers with a unit or symbol; make them plain numbers, "
                "or name the column in data.exclude or data.categorical"
            )
            raise self._error(lines[int(cells.is_not_null().arg_max() or 0)], cause, cells.drop_nulls()[0])
        return None

    def _check_gaps(self, cells: pl.Series, distinct: pl.Series, lines: Indices) -> None:
        """Levels that stand for no value."""
        failed = distinct.filter(distinct.str.contains(LIKE_A_SPREADSHEET_ERROR)).to_list()
        for level in filter(SPREADSHEET_ERRORS.__contains__, failed if self._treatment.edition > Edition.FIRST else ()):
            cause = "a spreadsheet's error value; mend it, or add it to data.missing"
            raise self._error(lines[int(cells.eq(level).arg_max() or 0)], cause, level)
        forgotten = self._conventions.missing.forgotten(distinct.to_list())
        for kind, word in ((DoubtKind.ERROR_VALUE, next(iter(failed), None)), (DoubtKind.MISSING_WORD, forgotten)):
            if word:
                self.doubts.append(kind.of(self._name, word, self._rows_of(cells.eq_missing(word).to_numpy())))

    def _rows_of(self, cells: Mask) -> int:
        return int(self._waiting.counts[cells].sum())

    def _error(self, line: int, cause: str, cell: object = None) -> InputError:
        return cell_error(self._source, line, self._name, cause, cell)
