"""A site's values of one column, as counts in bins. Quantiles are worked out from these, and from nothing else."""

from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.protocol.documents import Document

MOST_DECIMALS = 6


def rounded_down(values: Vector, decimals: int | None) -> Vector:
    if decimals is None:
        return values
    nearest = np.rint(values * 10**decimals)
    is_above = nearest / 10**decimals > values
    return np.asarray((nearest - is_above) / 10**decimals)


class Histogram(Document):
    """A bin holds the values above its low end, up to its high end. One whose ends are equal holds that value."""

    lows: list[float] = []
    highs: list[float] = []
    masses: list[Annotated[float, Field(ge=0)]] = []
    """Rows, or their weights."""
    decimals: Annotated[int, Field(ge=0, le=MOST_DECIMALS)] | None = None
    """If the values have no more than so many. A bin's rows are then spread over such numbers only."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not len(self.lows) == len(self.highs) == len(self.masses):
            raise ValueError("its bins do not match its counts")
        if (np.diff(np.column_stack([self.lows, self.highs]).ravel()) < 0).any():
            raise ValueError("its bins are out of order")
        return self

    @cached_property
    def _arrays(self) -> tuple[Vector, Vector, Vector]:
        return np.array(self.lows), np.array(self.highs), np.array(self.masses)

    def mass_up_to(self, edges: Vector) -> Vector:
        if not self.masses:
            return np.zeros(len(edges))
        (lows, highs, masses), edges = self._arrays, rounded_down(edges, self.decimals)
        whole = highs.searchsorted(edges, "right")
        at = np.minimum(whole, len(masses) - 1)
        is_inside = (whole < len(masses)) & (edges > lows[at])
        covered: Vector = edges - lows[at]
        widths: Vector = highs[at] - lows[at]
        part = np.divide(covered, widths, out=np.zeros(len(edges)), where=is_inside)
        return np.asarray(np.append(0.0, masses.cumsum())[whole] + part * masses[at])

    def power_sums(self) -> list[Fraction]:
        lows, highs, masses = self._arrays
        if not (total := float(masses.sum())):
            return power_sums(0.0, 0.0, 0.0)
        steps = (highs > lows) * (0.0 if self.decimals is None else 10.0**-self.decimals)
        centres, within = (lows + highs + steps) / 2, np.maximum((highs - lows) ** 2 - steps**2, 0) / 12
        mean = float(masses @ centres) / total
        return power_sums(total, mean, float(masses @ ((centres - mean) ** 2 + within)))


def power_sums(mass: float, mean: float, squares: float) -> list[Fraction]:
    """Of the powers 0, 1 and 2. They are exact, so a column of large, close values keeps its spread."""
    first = Fraction(mass) * Fraction(mean)
    return [Fraction(mass), first, Fraction(squares) + first * Fraction(mean)]


def moments_of(sums: Sequence[Fraction]) -> Matrix:
    """From several `power_sums` in a row: a mass, a mean and a variance for each."""
    found = np.zeros((len(sums) // 3, 3))
    for own, mass, first, second in zip(found, sums[::3], sums[1::3], sums[2::3], strict=True):
        if mass > 0:
            own[:] = float(mass), float(first / mass), max(float(second / mass - (first / mass) ** 2), 0.0)
    return found
