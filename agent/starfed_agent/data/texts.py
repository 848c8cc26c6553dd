"""More texts than memory holds. They are worked on in batches, and kept in NumPy's arrays, which can go to disk.

A site with no limit has them in one batch, so both kinds of site read and judge them by the same code.
"""

import bisect
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, overload

import numpy as np
import polars as pl
from numpy.typing import DTypeLike, NDArray

from starfed_agent.data import room
from starfed_agent.data.threads import cores, side_by_side
from starfed_core.base.arrays import Indices, Mask

_BATCHES_FOR_A_CORE, _BATCH_BYTES = 128, (2**12, 2**23)
_BOARDS_IN_LIMIT, _STRINGS_AT_ONCE, _BYTES_FOR_A_CELL = 16, 2**14, 8
_END, _MISSING, _ESCAPES = "\0", "\1\3", {"\0": "\1\1", "\1": "\1\2"}
Batch = Callable[[], pl.Series]


class Texts(Sequence[str]):
    """While a column is read, some may be missing."""

    def __init__(self, batches: Sequence[Batch], lengths: Sequence[int]) -> None:
        self._batches, self._starts = batches, list(itertools.accumulate(lengths, initial=0))
        self.spans = list(itertools.starmap(slice, itertools.pairwise(self._starts)))
        self._latest: tuple[int, pl.Series] | None = None

    @classmethod
    def of(cls, pieces: Iterable[pl.Series]) -> Texts:
        pile = Pile()
        for piece in pieces:
            pile.add(piece)
        return pile.texts()

    @classmethod
    def of_strings(cls, strings: Iterable[str]) -> Texts:
        pieces = itertools.batched(strings, _STRINGS_AT_ONCE, strict=False)
        return cls.of(pl.Series(each, dtype=pl.String) for each in pieces)

    @classmethod
    def held(cls, cells: pl.Series) -> Texts:
        return cls([lambda: cells], [len(cells)])

    def each[Result](self, function: Callable[[pl.Series], Result]) -> Iterator[Result]:
        """Of each batch, in order."""
        return side_by_side(lambda batch: function(batch()), self._batches)

    def array(self, function: Callable[[pl.Series], Any], dtype: DTypeLike = bool) -> NDArray[Any]:
        """The function gives a value for each cell."""
        found = np.empty(len(self), dtype)
        for span, own in zip(self.spans, self.each(function), strict=True):
            found[span] = own
        return found

    def matching(self, pattern: str, literal: bool = False) -> Mask:
        return self.array(lambda cells: cells.str.contains(pattern, literal=literal).fill_null(False).to_numpy())

    def map(self, change: Callable[[pl.Series], pl.Series]) -> Texts:
        """Several batches are changed anew at each use, which is quicker than writing them."""
        if len(self._batches) == 1:
            return Texts.held(change(self._batches[0]()))
        return Texts([partial(_changed, change, each) for each in self._batches], np.diff(self._starts).tolist())

    def where(self, kept: Mask) -> Texts:
        parts = [(batch, kept[span]) for batch, span in zip(self._batches, self.spans, strict=True) if kept[span].any()]
        return Texts.of(side_by_side(lambda part: part[0]().filter(part[1]), parts))

    def __len__(self) -> int:
        return self._starts[-1]

    def __iter__(self) -> Iterator[str]:
        pieces = (
            cells.slice(start, _STRINGS_AT_ONCE).to_list()
            for cells in (batch() for batch in self._batches)
            for start in range(0, len(cells), _STRINGS_AT_ONCE)
        )
        return itertools.chain.from_iterable(pieces)

    @overload
    def __getitem__(self, at: int) -> str: ...

    @overload
    def __getitem__(self, at: slice) -> list[str]: ...

    def __getitem__(self, at: int | slice) -> str | list[str]:
        if isinstance(at, slice):
            return [self[each] for each in range(len(self))[at]]
        number = bisect.bisect(self._starts, position := range(len(self))[at]) - 1
        if (latest := self._latest) is None or latest[0] != number:
            latest = self._latest = number, self._batches[number]()
        cell: str = latest[1][position - self._starts[number]]
        return cell


def _changed(change: Callable[[pl.Series], pl.Series], batch: Batch) -> pl.Series:
    return change(batch())


@dataclass(frozen=True)
class Packed:
    """Texts as bytes, with a zero after each. They can be cut and joined without a call of Polars."""

    content: NDArray[np.uint8]
    starts: Indices
    """Of each, and then the end."""

    @classmethod
    def of(cls, cells: pl.Series) -> Packed:
        joined = pl.first().str.replace_many(_ESCAPES).fill_null(_MISSING).str.join(_END)
        text = cells.to_frame().select(joined).item() + _END if len(cells) else ""
        content = np.frombuffer(text.encode(), np.uint8)
        return cls(content, np.append([0], np.flatnonzero(content == 0) + 1))

    def between(self, first: int, end: int) -> NDArray[np.uint8]:
        return self.content[self.starts[first] : self.starts[end]]


def unpacked(pieces: Iterable[NDArray[np.uint8]]) -> pl.Series:
    text = b"".join(each.data for each in pieces)[:-1].decode()
    cells: pl.Series = pl.Series([text]).str.split(_END)[0]
    if "\1" not in text:
        return cells
    return cells.set(cells == _MISSING, None).str.replace_many({new: old for old, new in _ESCAPES.items()})


class Shelf:
    """Many pieces, one after another in a few long arrays."""

    def __init__(self) -> None:
        self._rest: NDArray[np.uint8] | None = None

    def put(self, content: NDArray[np.uint8]) -> NDArray[np.uint8]:
        if self._rest is None or len(self._rest) < len(content):
            board = 0 if self._rest is None else (room.room() or 0) // _BOARDS_IN_LIMIT  # most columns have one piece
            self._rest = np.empty(max(board, len(content)), np.uint8)
        place, self._rest = self._rest[: len(content)], self._rest[len(content) :]
        place[:] = content
        return place


class Pile:
    """Texts in the making."""

    def __init__(self) -> None:
        self._held = [pl.Series("", dtype=pl.String)]
        self._shelf, self._places, self._lengths = Shelf(), list[list[NDArray[np.uint8]]](), list[int]()
        self._room_in_batch = 0

    def add(self, cells: pl.Series) -> None:
        if not room.limits:
            self._held.append(cells)
            return
        most = int(np.clip(room.limits[-1] // (_BATCHES_FOR_A_CORE * cores()), *_BATCH_BYTES))
        packed, first = Packed.of(cells), 0
        sizes = packed.starts + _BYTES_FOR_A_CELL * np.arange(len(packed.starts))
        while first < len(cells):
            if self._room_in_batch <= 0:
                self._places.append([])
                self._lengths.append(0)
                self._room_in_batch = most
            end = min(int(sizes.searchsorted(sizes[first] + self._room_in_batch)), len(cells))
            self._places[-1].append(self._shelf.put(packed.between(first, end)))
            self._lengths[-1] += end - first
            self._room_in_batch, first = self._room_in_batch - int(sizes[end] - sizes[first]), end

    def texts(self) -> Texts:
        if not self._places:
            return Texts.held(pl.concat(self._held))
        return Texts([partial(unpacked, each) for each in self._places], self._lengths)
