"""From cells to columns of numbers or levels. What could be read two ways is a doubt or an error, never a silent
guess."""

import logging
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
from numpy.typing import NDArray

from starfed_agent.data.in_order import are_among, distinct_in
from starfed_agent.data.levels import held, ranks_by, respelt
from starfed_agent.data.short_numbers import shortened
from starfed_agent.data.table import AnyColumn, DateForm, NumberColumn, TextColumn, cell_error
from starfed_agent.data.text_ranks import ranked, some_distinct
from starfed_agent.data.texts import Texts
from starfed_agent.readers.codes import ZERO_PADDED, are_graded_levels, twins
from starfed_agent.readers.conventions import GROUPING_SPACES, IS_NUMBER, NUMBER, OTHER_MARK, Conventions
from starfed_agent.readers.mistaken_types import (
    LIKE_A_SPREADSHEET_ERROR,
    SPREADSHEET_ERRORS,
    are_dressed_numbers,
    are_packed_dates,
    date_form,
)
from starfed_agent.readers.pieces import NumberPieces, TextPieces
from starfed_core.base.arrays import Indices, Mask, Vector, narrowest
from starfed_core.base.errors import InputError
from starfed_core.base.version import CURRENT, Edition
from starfed_core.job.spelling import spell_code, spell_level
from starfed_core.protocol.documents import Doubt
from starfed_core.protocol.doubts import DoubtKind

log = logging.getLogger("starfed")

_FEW_WORDS = 100
_PLAIN_COMMA = "^-?(?:0|[1-9][0-9]*)(?:,[0-9]+)?(?:[eE][-+]?[0-9]+)?$"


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
            cells = self._waiting.cells().map(lambda own: missing.blank_exact(own.str.strip_chars()))
            if self.as_text:
                return self._text(cells, lines)
            cells = cells.map(partial(missing.blank_respelt, keep_case=self._treatment.keep_case, are_levels=False))
            if (found := self._with_plain_commas(cells)) is None:
                if (found := self._numbers(cells, lines)) is None:
                    return self._text(cells, lines)
                self._check_padded(cells, found)
            numbers = found
        self._fill_to(self._length)
        self._waiting.spread(numbers, values := self._plain.floats())
        if len(missing.numbers):
            values[np.isin(values, missing.numbers)] = np.nan
        if np.isinf(values).any():
            raise self._error(lines[np.isinf(values).argmax()], "an infinite number; mend it or leave it empty")
        is_packed = self._treatment.edition > Edition.SECOND and not self._treatment.codes and are_packed_dates(values)
        dates = DateForm.PACKED if is_packed else None
        return NumberColumn(self._name, shortened(values) or values, self._is_single, dates=dates)

    def _with_plain_commas(self, cells: Texts) -> Vector | None:
        """A short way to what `_numbers` gives, for a column of `-12,5` and the like in a file of decimal commas."""
        if self._conventions.mark != "," or self._has_numbers:
            return None
        cell, numbers, has_comma = pl.first(), np.empty(len(cells)), False
        read = {
            "number": cell.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False),
            "is_plain": cell.str.contains(_PLAIN_COMMA).all(),
            "has_comma": cell.str.contains(",", literal=True).any(),
        }
        for span, own in zip(cells.spans, cells.each(lambda own: own.to_frame().select(**read)), strict=True):
            if not own["is_plain"].all():
                return None
            numbers[span], has_comma = own["number"].to_numpy(), has_comma or own["has_comma"].any()
        return numbers if has_comma else None

    def _numbers(self, cells: Texts, lines: Indices) -> Vector | None:
        """The cells as numbers, or None if the column is one of words."""
        if all(cells.each(lambda own: own.cast(pl.Int64, strict=False).null_count() == own.null_count())):
            return cells.array(lambda own: own.cast(pl.Int64).cast(pl.Float64).to_numpy(), float)
        if not self._has_numbers and not any(cells.each(lambda own: own.str.contains("^[^A-DF-Za-df-z]*[0-9]").any())):
            return None
        cells = cells.map(lambda own: own.str.replace("\u2212", "-", literal=True))
        forms = cells.array(_forms, np.uint8)
        present, fits = forms > 0, {".": forms & 2 > 0, ",": forms & 4 > 0}
        is_number, rows_of = fits["."] | fits[","], self._waiting.rows_of
        if not self._has_numbers and (present & ~is_number).any():
            numbers = ranked(cells.where(is_number))[1]
            words = some_distinct(cells.where(present & ~is_number), max(len(numbers), _FEW_WORDS))
            is_few = 2 * rows_of(is_number) < rows_of(present) and len(numbers) < len(words)
            if is_few or are_graded_levels(numbers[:_FEW_WORDS] + words[:_FEW_WORDS]):
                return None
        mark = self._choose_mark(cells, fits, lines)
        stray = present & ~fits[mark]
        if stray.any() and (stray := stray & ~cells.matching("^(?i)nan$")).any():
            at = int(stray.argmax())
            if is_number[at]:
                cause = f"a number whose decimal mark is not {mark!r} like the others; mend it, or set data.decimal"
                raise self._error(self._line_of(at, lines), cause, cells[at])
            cause = "text in a number column; mend it, add it to data.missing, or list the column in data.categorical"
            error = self._error(line := self._line_of(at, lines), cause, cells[at])
            raise StrayText(str(error), error.private, line)
        return cells.array(partial(_as_floats, mark=mark), float)

    def _check_padded(self, cells: Texts, numbers: Vector) -> None:
        if not self._treatment.codes and (is_padded := cells.matching(ZERO_PADDED)).any():
            self._doubt_twins(ranked(cells.where(are_among(distinct_in(numbers[is_padded]), numbers)))[1])
            advice = "if they are codes, list the column in data.categorical"
            log.warning(
                "%s, column %r: cells with leading zeros are read as numbers; %s", self._source, self._name, advice
            )

    def _doubt_twins(self, distinct: Texts) -> None:
        """Only those that are spelt like another are compared."""
        ordered = np.sort(ranks := ranks_by(distinct, spell_level))
        shared = distinct_in(ordered[1:][ordered[1:] == ordered[:-1]])
        if len(shared) and twins(distinct.where(are_among(shared, ranks))):
            self.doubts.append(DoubtKind.JOINED_CODES.of(self._name))

    def _choose_mark(self, cells: Texts, fits: dict[str, Mask], lines: Indices) -> str:
        conventions = self._conventions
        if conventions.mark and conventions.is_set:
            return conventions.mark
        only = {mark: self._waiting.rows_of(fits[mark] & ~fits[OTHER_MARK[mark]]) for mark in ".,"}
        own = max(only, key=lambda mark: only[mark]) if any(only.values()) else None
        if self._has_numbers and (self._plain.floats()[: self._waiting.start] % 1 > 0).any():
            own = "."
        mark = own or conventions.mark or "."
        # `1,234` and `1.234` fit both marks. They are thousands only on the whole file's word.
        doubtful = [] if mark == conventions.mark else [OTHER_MARK[mark]]
        if not (own or conventions.mark or conventions.dot_by_default):
            doubtful.append(mark)
        for sign in doubtful:
            unsure = fits["."] & fits[","] & cells.matching(sign, literal=True)
            if unsure.any() and sign == mark == "." and conventions.shows_no_mark:
                self.doubts.append(DoubtKind.DECIMAL_MARK.of(self._name))
            elif unsure.any():
                cause = f'{sign!r} could mark decimals or thousands here; set data.decimal to "." or ","'
                raise self._error(self._line_of(at := int(unsure.argmax()), lines), cause, cells[at])
        return mark

    def _text(self, cells: Texts, lines: Indices) -> TextColumn:
        as_written, missing = self._treatment.codes == "text", self._conventions.missing
        ranks, distinct = ranked(cells)
        is_id = 20 < len(distinct) + (ranks < 0).any() == self._waiting.rows
        if missing.has_respellings and not (as_written or is_id):
            blanked = cells.map(partial(missing.blank_respelt, keep_case=self._treatment.keep_case, are_levels=True))
            ranks, distinct = ranked(blanked)
        codes = np.full(self._length, -1, narrowest(len(distinct)))
        self._waiting.spread(ranks, codes)
        dates = None if self.as_text else self._date_form(ranks, distinct, lines)
        if not as_written:
            self._check_gaps(ranks, distinct, lines)
        if not self._conventions.reads_plainly and all("." not in each and IS_NUMBER[","](each) for each in distinct):
            distinct = distinct.map(lambda own: own.str.replace_all(",", ".", literal=True))
        return TextColumn(self._name, codes, self._spelt_levels(distinct), as_written, dates=dates)

    def _spelt_levels(self, distinct: Texts) -> Sequence[str]:
        spell = partial(respelt, spell=spell_code if self._treatment.codes == "text" else spell_level)
        if not any(distinct.each(lambda own: (spell(own) != own).any())):
            return held(distinct)
        if not self._treatment.codes:
            self._doubt_twins(distinct)
        return held(Texts.of(distinct.each(spell)))

    def _date_form(self, ranks: Indices, levels: Texts, lines: Indices) -> DateForm | None:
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
            first = int((ranks >= 0).argmax())
            raise self._error(self._line_of(first, lines), cause, levels[int(ranks[first])])
        return None

    def _check_gaps(self, ranks: Indices, distinct: Texts, lines: Indices) -> None:
        """Levels that stand for no value."""
        failed = distinct.where(distinct.matching(LIKE_A_SPREADSHEET_ERROR))

        def cells_with(level: str) -> Mask:
            return np.asarray(ranks == operator.indexOf(distinct, level))

        for level in filter(SPREADSHEET_ERRORS.__contains__, failed if self._treatment.edition > Edition.FIRST else ()):
            cause = "a spreadsheet's error value; mend it, or add it to data.missing"
            raise self._error(self._line_of(int(cells_with(level).argmax()), lines), cause, level)
        forgotten = self._conventions.missing.forgotten(distinct)
        for kind, word in ((DoubtKind.ERROR_VALUE, next(iter(failed), None)), (DoubtKind.MISSING_WORD, forgotten)):
            if word:
                self.doubts.append(kind.of(self._name, word, self._waiting.rows_of(cells_with(word))))

    def _line_of(self, cell: int, lines: Indices) -> int:
        return int(lines[self._waiting.first_row_of(cell)])

    def _error(self, line: int, cause: str, cell: object = None) -> InputError:
        return cell_error(self._source, line, self._name, cause, cell)


def _forms(cells: pl.Series) -> NDArray[np.uint8]:
    """Bits: 1 for a cell that is present, 2 for a number with a decimal dot, and 4 for one with a comma."""
    tests = [cells.is_not_null(), *(cells.str.contains(NUMBER[mark]).fill_null(False) for mark in ".,")]
    present, by_dot, by_comma = (each.cast(pl.UInt8).to_numpy() for each in tests)
    return np.asarray(present + 2 * by_dot + 4 * by_comma)


def _as_floats(cells: pl.Series, mark: str) -> Vector:
    bare = cells.str.replace_all(f"[{GROUPING_SPACES}{OTHER_MARK[mark]}]", "").str.replace(",", ".", literal=True)
    return bare.cast(pl.Float64).to_numpy()
