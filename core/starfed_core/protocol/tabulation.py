"""A site's part of a table, and how it is laid out by the names that all sites have agreed on, so that parts add up.

A count is a range of three numbers: its least, a likely value, and its greatest. The groups are all rows, and then each
arm. A column's categories are the rows that lack it, those with a value that has no name, and then each level.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import numpy as np
from pydantic import model_validator

from starfed_core.base.arrays import Indices, Matrix, Vector
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.job.spelling import level_key, name_key
from starfed_core.protocol.documents import Column, Description, Document, RowCount
from starfed_core.protocol.histograms import Histogram, moments_of, power_sums

LOW, LIKELY, HIGH = range(3)
MISSING, UNNAMED, FIRST_LEVEL = range(3)


class GroupMoments(Document):
    rows: float = 0.0
    mass: float = 0.0
    mean: float = 0.0
    variance: float = 0.0
    is_rough: bool = False
    """Exact figures would show a few rows, or their number."""
    histogram: Histogram = Histogram()


class TabulatedColumn(Document):
    name: str
    levels: list[str] | None = None
    """None for numbers."""
    cells: list[list[list[float]]]
    """By end of the range, category and group."""
    rare_level: float = 0.0
    """The most that any one level without a name could hold."""
    moments: list[GroupMoments] = []

    @property
    def has_values(self) -> bool:
        return any(category[0] for category in self.cells[LOW][UNNAMED:])


class Tabulation(Document):
    flow: list[list[float]]
    """By end of the range: the rows that were read, those that each step left out, and those in use."""
    arms: list[str] = []
    sizes: list[list[float]]
    """By end of the range and group."""
    weight_squares: list[float]
    rare_arm: float = 0.0
    """The most that an arm could hold whose rows are counted with another's, since they are so few."""
    withheld_rows: RowCount = 0
    """The most that a site could have which has too few to count them."""
    columns: list[TabulatedColumn]

    @model_validator(mode="after")
    def _check(self) -> Self:
        groups = 1 + len(self.arms)
        shapes = [(np.shape(self.sizes), (3, groups)), (np.shape(self.weight_squares), (groups,))]
        shapes += [(np.shape(each.cells), (3, FIRST_LEVEL + len(each.levels or ()), groups)) for each in self.columns]
        has_moments = all(len(each.moments) in (0, groups) for each in self.columns)
        if not has_moments or np.shape(self.flow)[:-1] != (3,) or any(own != due for own, due in shapes):
            raise ValueError("its counts do not match its arms and levels")
        return self

    def names(self) -> Description:
        def named(name: str, levels: list[str] | None) -> Column:
            return Column(name=name, levels=None if levels is None else dict.fromkeys(sorted(levels), 1))

        columns = [named(each.name, each.levels) for each in self.columns]
        return Description(kind="table", columns=columns, label=named("by", self.arms))


class Arranged:
    """A site's part in the agreed order."""

    def __init__(self, own: Tabulation, agreed: Description, keep_case: bool) -> None:
        self._own, self._keep_case = own, keep_case
        arms = self._positions(own.arms, agreed.label)
        self._groups = np.append(0, np.where(arms < 0, -1, arms + 1))
        by_key = {name_key(each.name, keep_case): each for each in own.columns}
        self._columns = [(_matching(by_key.get(name_key(each.name, keep_case)), each), each) for each in agreed.columns]

    def _positions(self, own: Sequence[str], agreed: Column | None) -> Indices:
        """Of each agreed level among the site's own, or -1."""
        place = {level_key(level, self._keep_case): at for at, level in enumerate(own)}
        keys = [level_key(level, self._keep_case) for level in (agreed.levels or () if agreed else ())]
        if place.keys() - set(keys):
            raise BadMessage("the agreed levels lack one that this site has")
        return np.array([place.get(key, -1) for key in keys], dtype=int)

    def counts(self) -> Vector:
        own, is_held = self._own, self._groups >= 0
        parts = [np.array(own.flow), np.array([own.withheld_rows]), self._by_group(np.array(own.sizes))]
        parts.append(np.array(own.weight_squares)[self._groups] * is_held)
        for column, agreed in self._columns:
            parts.append(self._by_group(self._by_level(column, agreed)))
            if agreed.levels is None:
                pairs = zip(self._moments(column), is_held, strict=True)
                parts.append(
                    np.array([(each.rows, each.is_rough or (own.rare_arm and not held)) for each, held in pairs])
                )
        return np.concatenate([each.astype(float).ravel() for each in parts])

    def _by_group(self, ranges: Matrix) -> Matrix:
        arranged = ranges[..., self._groups] * (self._groups >= 0)
        arranged[HIGH] += self._own.rare_arm * (self._groups < 0)
        return np.asarray(arranged)

    def _by_level(self, column: TabulatedColumn, agreed: Column) -> Matrix:
        """A level that only other sites name may be among the site's rare ones. No reply tells whether it is."""
        cells, at = np.array(column.cells), self._positions(column.levels or (), agreed)
        levels, is_strange = cells[:, np.where(at < 0, UNNAMED, FIRST_LEVEL + at)], at < 0
        if is_strange.any():
            levels[LOW, is_strange] = 0.0
            levels[HIGH, is_strange] = np.minimum(cells[HIGH, UNNAMED], column.rare_level)
            levels[LIKELY, is_strange] = np.minimum(cells[LIKELY, UNNAMED] / is_strange.sum(), column.rare_level)
            left: Vector = cells[LOW, UNNAMED] - levels[HIGH, is_strange].sum(axis=0)
            cells[LOW, UNNAMED] = np.maximum(left, 0.0)
            cells[LIKELY, UNNAMED] -= levels[LIKELY, is_strange].sum(axis=0)
        return np.concatenate([cells[:, :FIRST_LEVEL], levels], axis=1)

    def _moments(self, column: TabulatedColumn) -> list[GroupMoments]:
        return [column.moments[at] if at >= 0 and column.moments else GroupMoments() for at in self._groups.tolist()]

    def _all_moments(self) -> list[GroupMoments]:
        return [each for own, agreed in self._columns if agreed.levels is None for each in self._moments(own)]

    def powers(self) -> list[Fraction]:
        moments = self._all_moments()
        return [power for each in moments for power in power_sums(each.mass, each.mean, each.mass * each.variance)]

    def histograms(self) -> list[Histogram]:
        """For each column of numbers, and within it each group."""
        return [each.histogram for each in self._all_moments()]


def _matching(own: TabulatedColumn | None, agreed: Column) -> TabulatedColumn:
    if own is None:
        raise InputError(f"it has no column {agreed.name!r}, which another site has; list the table's `columns`")
    if (own.levels is None) != (agreed.levels is None) and (own.has_values or own.levels):
        raise InputError(
            f"column {agreed.name!r} holds numbers at one site but text at another; give both the same values with "
            "data.recode, or list the column in data.categorical"
        )
    return own


@dataclass(frozen=True)
class PooledColumn:
    name: str
    levels: list[str] | None
    cells: Matrix
    rows: Vector
    """This and the rest are by group, and only for numbers."""
    is_rough: Vector
    moments: Matrix


@dataclass(frozen=True)
class PooledTable:
    flow: Matrix
    withheld_rows: float
    arms: list[str]
    sizes: Matrix
    weight_squares: Vector
    columns: list[PooledColumn]

    @classmethod
    def of(cls, counts: Vector, powers: Sequence[Fraction], agreed: Description, steps: int) -> Self:
        arms = list(agreed.label.levels or ()) if agreed.label else []
        groups, start = 1 + len(arms), 0
        numbers = [each for each in agreed.columns if each.levels is None]
        if len(powers) != 3 * groups * len(numbers):
            raise BadMessage("its sums do not match the agreed columns")
        moments: Iterator[Matrix] = iter(moments_of(powers).reshape(len(numbers), groups, 3))

        def take(*shape: int) -> Matrix:
            nonlocal start
            if len(part := counts[start : (start := start + int(np.prod(shape)))]) != np.prod(shape):
                raise BadMessage("its counts do not match the agreed columns")
            return part.reshape(shape)

        def column(of: Column) -> PooledColumn:
            cells = take(3, FIRST_LEVEL + len(of.levels or ()), groups)
            if of.levels is not None:
                return PooledColumn(of.name, list(of.levels), cells, np.zeros(0), np.zeros(0), np.zeros((0, 3)))
            rows, is_rough = take(groups, 2).T
            return PooledColumn(of.name, None, cells, rows, is_rough, next(moments))

        flow, withheld, sizes, squares = take(3, steps + 2), float(take(1)[0]), take(3, groups), take(groups)
        return cls(flow, withheld, arms, sizes, squares, list(map(column, agreed.columns)))
