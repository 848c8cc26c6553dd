"""A table's figures, from the sum of the sites' parts. Lists go by group: all rows, and then each arm."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from starfed_core.analyses.table import differences
from starfed_core.base.arrays import Matrix, Vector
from starfed_core.protocol.tabulation import (
    FIRST_LEVEL,
    HIGH,
    LIKELY,
    LOW,
    MISSING,
    UNNAMED,
    PooledColumn,
    PooledTable,
)
from starfed_core.runtime.flow import Flow
from starfed_core.setup.quantiles import Distributions

QUARTILES = {"q1": 0.25, "median": 0.5, "q3": 0.75}
RARE_LEVELS = "(rare levels)"
_ROUNDING = 1e-9
_ROWS_IN_DOUBT = 2
"""At each site, for a quartile's range: a histogram does not say where in its bin a row lies."""


@dataclass(frozen=True)
class Figure:
    value: float | None
    low: float | None = None
    high: float | None = None
    """With `low`, where a site's rules withhold a part of it."""
    is_rough: bool = False
    """They withhold a part, and no range follows."""

    @classmethod
    def within(cls, low: float, likely: float, high: float) -> Figure:
        """Shares of a range leave a whole number a little out."""
        low, likely, high = (
            float(round(each)) if abs(each - round(each)) <= _ROUNDING * min(abs(high), 1) else float(each)
            for each in (max(low, 0.0), max(likely, 0.0), high)
        )
        return cls(likely) if high - low <= _ROUNDING * high else cls(min(max(likely, low), high), low, high)


@dataclass(frozen=True)
class ColumnFigures:
    name: str
    present: list[Figure]
    missing: list[Figure]
    differences: dict[tuple[int, int], Figure]
    """By pair of arms."""
    numbers: dict[str, list[Figure]] = field(default_factory=dict)
    """By statistic."""
    levels: dict[str, tuple[list[Figure], list[Figure]]] = field(default_factory=dict)
    """Counts and percentages."""

    @property
    def difference(self) -> Figure:
        """The mean over all pairs."""
        values = [each.value for each in self.differences.values() if each.value is not None]
        is_known = values and len(values) == len(self.differences)
        is_rough = any(each.is_rough for each in self.differences.values())
        return Figure(sum(values) / len(values) if is_known else None, is_rough=is_rough)


@dataclass(frozen=True)
class Figures:
    flow: list[Figure]
    arms: list[str]
    sizes: list[Figure]
    effective_sizes: list[Figure]
    columns: list[ColumnFigures]


def figures_of(table: PooledTable, distributions: Distributions, is_weighted: bool, sites: int) -> Flow[Figures]:
    # The weights of rows that a site withholds are not known, and are taken to be like the others.
    withheld = table.withheld_rows * table.sizes[LIKELY, 0] / table.flow[LIKELY, -1]
    sizes, groups = _widened(table.sizes, withheld), 1 + len(table.arms)
    numbers = [each for each in table.columns if each.levels is None]
    present = np.array([each.cells[HIGH, UNNAMED] + withheld for each in numbers]).ravel()
    slack = _ROWS_IN_DOUBT * sites * table.sizes[LIKELY, 0] / table.flow[LIKELY, -1]
    quartiles, columns = iter((yield from _quartiles(distributions, present, slack, is_weighted))), []
    for column in table.columns:
        cells = _widened(column.cells, withheld)
        if column.levels is None:
            columns.append(_of_numbers(column, cells, list(itertools.islice(quartiles, groups)), withheld > 0))
        else:
            columns.append(_of_levels(column, cells, sizes, withheld))
    triples = zip(table.sizes[LIKELY].tolist(), table.weight_squares.tolist(), _ranges(sizes), strict=True)
    effective = [
        Figure(size**2 / squares if squares else None, is_rough=told.low is not None) for size, squares, told in triples
    ]
    return Figures(_ranges(table.flow), table.arms, _ranges(sizes), effective, columns)


def _widened(ranges: Matrix, more: float) -> Matrix:
    widened = ranges.copy()
    widened[HIGH] += more
    return widened


def _ranges(ranges: Matrix) -> list[Figure]:
    return [Figure.within(*each) for each in ranges.T.tolist()]


def _quartiles(
    distributions: Distributions, present: Vector, slack: float, is_weighted: bool
) -> Flow[list[list[Figure]]]:
    """Rows that are in no histogram could all lie below a quartile, or all above it."""
    masses, wanted = distributions.moments[:, :1], np.array([*QUARTILES.values()])
    lacking = np.where(masses > 0, present[:, None] / np.where(masses > 0, masses, 1.0) - 1, 0.0)
    lacking *= lacking > _ROUNDING
    blur = slack / np.where(masses > 0, masses, np.inf)
    shares = [wanted + 0 * lacking, wanted - (1 - wanted) * lacking - blur, wanted + wanted * lacking + blur]
    asked = np.hstack(shares if lacking.any() else shares[:1])
    is_within = (asked > 0) & (asked < 1)
    values = yield from distributions.quantiles(np.where(is_within, asked, 0.5), is_weighted)
    found = []
    for own, is_known, mass, is_short in zip(values.tolist(), is_within, masses[:, 0], lacking[:, 0] > 0, strict=True):
        told = [value if known and mass else None for value, known in zip(own, is_known, strict=True)]
        found.append(
            [Figure(told[at], told[at + 3], told[at + 6], True) if is_short else Figure(told[at]) for at in range(3)]
        )
    return found


def _by_pair(
    arms: int, difference: Callable[[list[int]], float | None], is_rough: Vector
) -> dict[tuple[int, int], Figure]:
    pairs = {pair: [1 + each for each in pair] for pair in itertools.combinations(range(arms), 2)}
    return {pair: Figure(difference(at), is_rough=bool(is_rough[at].any())) for pair, at in pairs.items()}


def _of_numbers(
    column: PooledColumn, cells: Matrix, quartiles: list[list[Figure]], lacks_a_site: bool
) -> ColumnFigures:
    mass, means, spread = column.moments.T
    means, is_rough = np.where(mass > 0, means, np.nan), column.is_rough + lacks_a_site
    variances = np.where(column.rows > 1, spread * column.rows / np.maximum(column.rows - 1, _ROUNDING), np.nan)

    def figures(values: Vector) -> list[Figure]:
        pairs = zip(values.tolist(), is_rough, strict=True)
        return [Figure(None if math.isnan(value) else value, is_rough=bool(rough)) for value, rough in pairs]

    numbers = {"mean": figures(means), "sd": figures(np.sqrt(variances))}
    numbers |= {name: [own[at] for own in quartiles] for at, name in enumerate(QUARTILES)}
    pairs = _by_pair(len(mass) - 1, lambda at: differences.of_numbers(means[at], variances[at]), is_rough)
    return ColumnFigures(column.name, _ranges(cells[:, UNNAMED]), _ranges(cells[:, MISSING]), pairs, numbers)


def _of_levels(column: PooledColumn, cells: Matrix, sizes: Matrix, withheld: float) -> ColumnFigures:
    names = dict(enumerate(column.levels or (), FIRST_LEVEL))
    if column.cells[LIKELY, UNNAMED].max() > _ROUNDING * sizes[HIGH, 0]:
        names[UNNAMED] = RARE_LEVELS
    present = cells[:, UNNAMED:].sum(axis=1)
    fewest: Vector = sizes[LOW] - cells[HIGH, MISSING] + withheld
    most: Vector = sizes[HIGH] - cells[LOW, MISSING]
    present[LOW], present[HIGH] = np.maximum(present[LOW], fewest), np.minimum(present[HIGH], most)
    present[LIKELY] = np.clip(present[LIKELY], present[LOW], present[HIGH])
    levels = {
        name: (_ranges(cells[:, at]), _percentages(cells[:, at], present))
        for at, name in names.items()
        if column.cells[HIGH, at, 0] > 0
    }
    likely = np.maximum(cells[LIKELY, list(names)], 0.0)
    is_rough = (cells[HIGH, UNNAMED:] - cells[LOW, UNNAMED:]).sum(axis=0) > _ROUNDING * sizes[HIGH, 0]
    pairs = _by_pair(sizes.shape[1] - 1, lambda at: differences.of_levels(*likely[:, at].T), 1.0 * is_rough)
    return ColumnFigures(column.name, _ranges(present), _ranges(cells[:, MISSING]), pairs, levels=levels)


def _percentages(counts: Matrix, present: Matrix) -> list[Figure]:
    """Of the rows that have a value."""
    found = []
    for (low, likely, high), (fewest, total, most) in zip(counts.T.tolist(), present.T.tolist(), strict=True):
        if total <= 0:
            found.append(Figure(None))
            continue
        greatest = min(high / fewest, 1.0) if fewest > 0 else 1.0
        found.append(Figure.within(100 * low / most, 100 * likely / total, 100 * greatest))
    return found
