"""Holding a column's pieces in little memory until all have been read. What grows with the rows is one array."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import DTypeLike, NDArray

from starfed_agent.data.short_numbers import ShortNumbers, shortened
from starfed_agent.data.texts import Pile, Texts
from starfed_core.base.arrays import Indices, Mask, Vector, narrowest

_LONGEST_LIST, _NEARLY_ALL = 2**14, 0.98


class Growing:
    """An array that becomes as long, and of as wide a type, as its pieces need."""

    def __init__(self, guessed_length: int, dtype: DTypeLike) -> None:
        self._array, self._length = np.empty(guessed_length, dtype), 0

    def add(self, piece: NDArray[Any]) -> slice:
        held, place = self._array, slice(self._length, self._length + len(piece))
        length = len(held) if place.stop <= len(held) else 2 * place.stop
        if (dtype := np.result_type(held, piece)) != held.dtype or length > len(held):
            self._array = np.empty(length, dtype)
            self._array[: place.start] = held[: place.start]
        self._array[place], self._length = piece, place.stop
        return place

    @property
    def array(self) -> NDArray[Any]:
        return self._array[: self._length]


class NumberPieces:
    """Short until one number is not."""

    def __init__(self, guessed_rows: int) -> None:
        self._guessed_rows, self._held = guessed_rows, Growing(guessed_rows, np.int16)
        self._forms: list[tuple[slice, float, bool]] = []
        self.are_short = True

    def add(self, values: Vector) -> None:
        if self.are_short and (short := shortened(values)):
            self._forms.append((self._held.add(short.digits), short.unit, short.has_marks))
            return
        if self.are_short:
            earlier, self._held, self.are_short = self.floats(), Growing(self._guessed_rows, float), False
            self._held.add(earlier)
        self._held.add(values)

    def floats(self) -> Vector:
        if not self.are_short:
            return self._held.array
        values = np.empty(len(digits := self._held.array))
        for place, unit, has_marks in self._forms:
            values[place] = ShortNumbers(digits[place], unit, has_marks).floats()
        return values


class TextPieces:
    """The distinct cells, in the order in which they first appear. What is asked of `cells` so costs little, and the
    first of them with some fault stands for the first such row. A long list is closed, and the next may repeat it.
    After a list in which hardly any cell came twice, the cells are taken as they come."""

    def __init__(self, guessed_rows: int) -> None:
        self._codes = Growing(guessed_rows, np.int8)
        self._first_rows, self._counts = Growing(0, int), Growing(0, int)
        self._closed, self._listed = Pile(), 0
        self._unlisted: list[slice] = []
        self._open = pl.Series(dtype=pl.String)
        self._places: list[tuple[slice, slice, int]] = []
        """Of each piece: among the column's rows and among the codes; and where its list begins among the cells."""

    def __bool__(self) -> bool:
        return bool(self._places)

    def add(self, start: int, piece: pl.Series) -> None:
        """An empty cell stands for a missing one."""
        piece = piece.fill_null("")
        if len(self._open) > _LONGEST_LIST:
            is_varied = len(self._open) > _NEARLY_ALL * self._counts.array[self._listed :].sum()
            self._close()
            self._unlisted += [slice(0, 0)] * bool(is_varied)
        if self._unlisted:
            self._closed.add(piece)
            self._unlisted.append(slice(start, start + len(piece)))
            return
        codes = _codes_among(piece, self._open)
        if len(unknown := np.flatnonzero(codes < 0)):
            firsts = unknown[piece.gather(unknown).arg_unique().to_numpy()]
            self._first_rows.add(start + firsts)
            self._counts.add(np.zeros(len(firsts), int))
            new = piece.gather(firsts)
            if 8 * len(new) < len(piece):  # gathered cells keep all their piece's text alive
                new = pl.Series(new.to_list(), dtype=pl.String)
            self._open = pl.concat([self._open, new])
            codes = _codes_among(piece, self._open)
        self._counts.array[self._listed :] += np.bincount(codes, minlength=len(self._open))
        self._places.append((slice(start, start + len(piece)), self._codes.add(codes), self._listed))

    def _close(self) -> None:
        self._closed.add(self._open)
        self._listed, self._open = self._listed + len(self._open), self._open.clear()

    @property
    def start(self) -> int:
        return int(self._places[0][0].start)

    def cells(self) -> Texts:
        """Once all are added."""
        self._close()
        return self._closed.texts()

    @property
    def rows(self) -> int:
        return int(self._counts.array.sum()) + sum(rows.stop - rows.start for rows in self._unlisted)

    def rows_of(self, cells: Mask) -> int:
        return int(self._counts.array[cells[: self._listed]].sum() + np.count_nonzero(cells[self._listed :]))

    def first_row_of(self, cell: int) -> int:
        if cell < self._listed:
            return int(self._first_rows.array[cell])
        return next(int(rows.start + cell - own.start) for rows, own in self._unlisted_cells() if cell < own.stop)

    def spread(self, by_cell: NDArray[Any], by_row: NDArray[Any]) -> None:
        for rows, among_codes, earlier in self._places:
            codes = self._codes.array[among_codes]
            cells = by_cell[earlier:][codes]
            by_row[rows] = cells
        for rows, own in self._unlisted_cells():
            by_row[rows] = by_cell[own]

    def _unlisted_cells(self) -> Iterator[tuple[slice, slice]]:
        """Among the rows, and among the cells."""
        start = self._listed
        for rows in self._unlisted:
            yield rows, slice(start, start := start + rows.stop - rows.start)


def _codes_among(cells: pl.Series, distinct: pl.Series) -> Indices:
    """With -1 for a cell that is missing, or none of them."""
    if not len(distinct):
        return np.full(len(cells), -1, np.int8)
    codes = cells.cast(pl.Enum(distinct), strict=False).to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
    return codes.astype(narrowest(len(distinct)))
