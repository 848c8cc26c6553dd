"""The rows that some combination of columns singles out. Whoever has those columns' sums has that row's values.

A row's leverage is the greatest share that it has in the sum of squares of any such combination.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from starfed_agent.data.short_numbers import ShortNumbers, shortened
from starfed_agent.data.threads import side_by_side
from starfed_core.base.arrays import Indices, Matrix, Vector, narrowest
from starfed_core.maths.spread import FEW_ROWS, ONE_ROW

EXACTLY = 1 - 1e-8
_ROUNDING = 1e-14
"""A combination that is this much shorter than its columns is lost in the rounding of their sums."""
_MOST_SLACK, _FEW_CELLS = 100.0, 8
_CHUNK_NUMBERS, _SAMPLE = 2**18, 5000
_MOST_PRODUCTS, _WIDEST = 4e10, 1500
"""Rows times the squared width, and the width, that take some seconds."""


@dataclass(frozen=True, eq=False)
class Summed:
    """The columns of one term: for each cell, the values of its rows. By default there is one cell, and all are 1."""

    name: str
    held: Vector | ShortNumbers | None = None
    cells: Indices | None = None
    """-1 for a row that is in none."""
    matrix: Any = None
    """Sparse, in place of both."""
    squared_about: tuple[float, float] | None = None
    """With a centre and a unit, the values are the squares of those held."""

    @classmethod
    def compactly(cls, name: str, values: Vector | None = None, cells: Indices | None = None) -> Summed:
        narrow = None if cells is None else cells.astype(narrowest(int(cells.max(initial=0)) + 2))
        return cls(name, None if values is None else shortened(values) or values, narrow)

    @property
    def values(self) -> Vector | None:
        return None if self.held is None else self._values_at(slice(None))

    def _values_at(self, rows: Indices | slice) -> Vector:
        assert self.held is not None
        values = own.floats() if isinstance(own := self.held[rows], ShortNumbers) else own
        if self.squared_about is None:
            return values
        apart = values - self.squared_about[0]
        return np.square(np.divide(apart, self.squared_about[1], out=apart), out=apart)

    @cached_property
    def width(self) -> int:
        if self.matrix is not None:
            return int(self.matrix.shape[1])
        return 1 if self.cells is None else int(self.cells.max(initial=-1)) + 1

    @cached_property
    def _place(self) -> tuple[float, float]:
        """A centre and a unit. The rows' count is summed too, so a single column can be centred."""
        if (values := self.values) is None or not len(values):
            return 0.0, 1.0
        center = float(np.median(values[:: max(len(values) // 1000, 1)])) if self.cells is None else 0.0
        return center, max(float(values.max()) - center, center - float(values.min())) or 1.0

    @cached_property
    def is_two_valued(self) -> bool:
        """At most; so it makes groups, and holds no measurement."""
        values = self.values
        return values is None or all(
            ((own == own.min(initial=np.inf)) | (own == own.max(initial=-np.inf))).all()
            for own in (values[:_SAMPLE], values)
        )

    @property
    def groups(self) -> Indices | None:
        """Levels and classes, a number's two values, and where a number that is mostly zero is not."""
        if (values := self.values) is None:
            return self.cells
        if self.cells is not None:
            return np.where(values != 0, self.cells, self.width)
        if self.is_two_valued:
            return np.asarray(values == values.max(initial=-np.inf), dtype=np.int8)
        return (values != 0).astype(np.int8) if np.mean(values == 0) > 0.5 else None

    @property
    def slack(self) -> float:
        """Values far from zero are rounded more coarsely than their spread suggests."""
        return min(max(abs(self._place[0]) / self._place[1], 1.0), _MOST_SLACK)

    @cached_property
    def squared(self) -> Summed:
        held = self.values if self.squared_about else self.held
        return Summed(self.name, held, self.cells, squared_about=self._place)

    def fill_run(self, out: Matrix, rows: slice) -> None:
        """As `fill`, and several times as fast, for rows that follow each other."""
        if self.matrix is not None or self.width > _FEW_CELLS:
            self.fill(out, np.arange(rows.start, rows.stop))
            return
        values = 1.0 if self.held is None else (self._values_at(rows) - self._place[0]) / self._place[1]
        for cell, column in enumerate(out.T):
            column[:] = values if self.cells is None else (self.cells[rows] == cell) * values

    def fill(self, out: Matrix, rows: Indices) -> None:
        """`rows` are positions, with -1 for a row that these sums leave out."""
        if self.cells is None and self.held is not None:
            np.multiply((self._values_at(rows) - self._place[0]) / self._place[1], rows >= 0, out=out[:, 0])
            return
        at = np.flatnonzero(rows >= 0)
        if self.matrix is not None:
            out[at] = self.matrix[rows[at]].toarray()
            return
        if self.cells is not None:
            at = at[self.cells[rows[at]] >= 0]
        values = 1.0 if self.held is None else (self._values_at(rows[at]) - self._place[0]) / self._place[1]
        out[at, 0 if self.cells is None else self.cells[rows[at]]] = values


Placed = tuple[Sequence[Summed], Indices]
"""Columns that are summed over the same rows, and each judged row's position among those."""


def widest_for(rows: int) -> int:
    return min(int(math.sqrt(_MOST_PRODUCTS / max(rows, 1))), _WIDEST)


def singled_out(parts: Sequence[Placed], least: int, share: float = ONE_ROW, roots: Vector | None = None) -> Indices:
    """The rows with a leverage above `share` and, unless `least` allows two or `share` is `EXACTLY`, the pairs of rows
    that a combination singles out together. `roots` are those of the rows' weights."""
    if least < 2 or not len(parts[0][1]):
        return np.zeros(0, dtype=int)
    if _is_spread_widely(parts, roots):
        return np.zeros(0, dtype=int)
    directions, sizes, rounding = _decomposed(parts, roots)
    to_basis = directions[:, sizes > rounding] / sizes[sizes > rounding]

    def judged(chunk: Matrix) -> tuple[Vector, Matrix]:
        own = np.einsum("ij,ij->i", basis := chunk @ to_basis, basis)
        return own, basis[own >= FEW_ROWS / 2]

    leverage, heavy, start = np.empty(len(parts[0][1])), [], 0
    for own, rows in _over_chunks(judged, parts, roots):
        leverage[start : (start := start + len(own))] = own
        heavy.append(rows)
    if (leverage > share).any() or least < 3 or share == EXACTLY or not (leverage >= FEW_ROWS / 2).any():
        return np.flatnonzero(leverage > share)
    return _pairs(leverage, np.vstack(heavy), _over_chunks(lambda chunk: chunk @ to_basis, parts, roots))


def _decomposed(parts: Sequence[Placed], roots: Vector | None) -> tuple[Matrix, Vector, float]:
    """Combinations of the columns that are orthogonal, their lengths, and the length that is only rounding."""
    slack = np.concatenate([np.full(each.width, each.slack) for columns, _ in parts for each in columns])
    triangle = np.zeros((0, len(slack)))
    for chunk in _over_chunks(lambda chunk: chunk, parts, roots):
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, chunk]), mode="r"))
    lengths = np.linalg.norm(triangle, axis=0)
    units = np.where(lengths > 0, lengths, _ROUNDING) * slack
    _, sizes, directions = np.linalg.svd(triangle / units, full_matrices=False)
    by_row, greatest = units[:, None], float(sizes[0])
    directions = directions.T / by_row
    return directions, sizes, _ROUNDING * max(greatest, 1.0)


def _is_spread_widely(parts: Sequence[Placed], roots: Vector | None) -> bool:
    """A shortcut for many rows. No row's leverage is greater than it would be by a sample's sums of squares."""
    width = sum(each.width for columns, _ in parts for each in columns)
    if (step := len(parts[0][1]) // max(_SAMPLE, 20 * width)) < 4:
        return False
    sample = [(columns, rows[::step]) for columns, rows in parts]
    directions, sizes, rounding = _decomposed(sample, None if roots is None else roots[::step])
    to_basis = directions / np.maximum(sizes, rounding)
    most = _over_chunks(lambda chunk: np.einsum("ij,ij->i", own := chunk @ to_basis, own).max(), parts, roots)
    return all(each < FEW_ROWS / 2 for each in most)


def _pairs(leverage: Vector, heavy: Matrix, bases: Iterator[Matrix]) -> Indices:
    """A pair's share is the greater eigenvalue of its part of the hat matrix, so one of the two holds half."""
    firsts, found, start = np.flatnonzero(leverage >= FEW_ROWS / 2), [], 0
    for basis in bases:
        seconds = np.arange(start, start := start + len(basis))
        one, other = leverage[firsts][:, None], leverage[seconds]
        shares = (one + other) / 2 + np.hypot((one - other) / 2, heavy @ basis.T)
        at, partner = np.nonzero((shares >= FEW_ROWS) & (firsts[:, None] != seconds))
        found += [firsts[at], seconds[partner]]
    return np.unique(np.concatenate(found))


def _over_chunks[Result](
    function: Callable[[Matrix], Result], parts: Sequence[Placed], roots: Vector | None
) -> Iterator[Result]:
    width = sum(each.width for columns, _ in parts for each in columns)
    step = max(_CHUNK_NUMBERS // width, 4 * width)

    def of_chunk(start: int) -> Result:
        span = slice(start, start + step)
        chunk, at = np.zeros((len(parts[0][1][span]), width), order="F"), 0
        for columns, rows in parts:
            own = rows[span]
            run = slice(int(own[0]), int(own[-1]) + 1) if own[0] >= 0 and (np.diff(own) == 1).all() else None
            for each in columns:
                out = chunk[:, at : (at := at + each.width)]
                if run:
                    each.fill_run(out, run)
                else:
                    each.fill(out, own)
        return function(chunk if roots is None else chunk * roots[span, None])

    return side_by_side(of_chunk, range(0, len(parts[0][1]), step))
