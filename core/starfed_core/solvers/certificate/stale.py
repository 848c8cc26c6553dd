"""Proven bounds from each site's latest reply, wherever that was made.

They hold for a sum over rows whose third derivative is at most `growth` times its second, with at most an l2 penalty.
A row whose predictor moves by t then keeps its curvature within a factor of exp(growth t), and no row at a site moves
further than the step's length in that site's X'X. docs/certificate.md has the argument.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.maths.packed import PackedMatrix
from starfed_core.maths.spectra import is_clearly_definite, whitener

LEAST_CONDITION = 1e-10
"""Of the Hessian's diagonal. With less curvature in some direction, rounding could undo the bounds."""
_ROOM = 0.5
"""Anything under 1 proves a minimum. A separation can give exactly 1, which rounding may take to either side."""
_FARTHEST = 100.0
"""A predictor's move whose exponential is still far from overflowing. No bound survives it."""
_MOST_ERROR_RATIO = 100.0
"""A robust error that is smaller than the usual by more, as for a level of one row, is 0 but for rounding."""


@dataclass(frozen=True)
class SiteExpansion:
    """A site's exact value and derivatives at one point."""

    point: Vector
    value: float
    gradient: Vector
    hessian: PackedMatrix

    def at(self, x: Vector) -> tuple[float, Vector]:
        """The quadratic's value and gradient."""
        pull = self.hessian.times(away := x - self.point)
        return self.value + float(away @ (self.gradient + 0.5 * pull)), self.gradient + pull

    def squared_distance(self, x: Vector) -> float:
        return squared_length(self.hessian, x - self.point)


def squared_length(matrix: PackedMatrix, move: Vector) -> float:
    return max(float(move @ matrix.times(move)), 0.0)


def squared_remainder(reach: float, squared_distance: float) -> float:
    """How wrong a site's extrapolated gradient can be, in the inverse Hessian. `reach` bounds its rows' moves."""
    if not reach < _FARTHEST:
        return math.inf
    excess = (
        reach / 2 * (1 + reach) if reach < 1e-3 else math.expm1(reach) / reach - 1
    )  # the series has no cancellation
    return excess**2 * squared_distance


@dataclass(frozen=True)
class StaleBound:
    hessians: Sequence[PackedMatrix]
    white: Matrix
    """Takes the sum of those, with the penalty's, to the identity."""
    reaches: Vector
    """By site: no row's predictor at the minimum is further from where the site last saw it, times `growth`."""
    distances: Vector
    """By site: from its point to the minimum, at most, in its own Hessian."""
    gap: float
    """At least the squared distance from the minimum in any Hessian on the way, and so at least twice F(x) - F*."""

    def error_of_standard_errors(self, terms: Matrix, squared_gradients: Matrix) -> float:
        """The share by which a standard error from the stale sums can differ from that at the minimum: the model's
        for any combination of coefficients, and the robust one for each row of `terms`. There is no penalty."""
        low, high = (_spectrum(self.white, self.hessians, np.exp(sign * self.reaches)) for sign in (-1, 1))
        of_inverse = max(1 / low[0] - 1, 1 - 1 / high[-1])
        # No row's score changes by more than its curvature times its move, and one of those is in `distances`.
        of_scores = math.sqrt(_spectrum(self.white, self.hessians, (np.exp(self.reaches) * self.distances) ** 2)[-1])
        meat, rows = self.white.T @ squared_gradients @ self.white, terms @ self.white
        largest, rows = math.sqrt(max(np.linalg.eigvalsh(meat)[-1], 0)), rows[rows.any(axis=1)]
        ratios = np.sqrt(np.maximum(((rows @ meat) * rows).sum(axis=1), 0) / (rows**2).sum(axis=1))
        least = max(float(ratios.min()), math.sqrt(max(meat.trace(), 0) / len(meat)) / _MOST_ERROR_RATIO)
        apart = (largest * of_inverse + of_scores * (1 + of_inverse)) / least if least else math.inf
        return apart / (1 - apart) if apart < 1 else math.inf

    def error_of_dispersion(self, pearson: float) -> float:
        """The same for the root of Pearson's statistic, which is given over all weight."""
        reach = float(self.reaches.max())
        moved = math.exp(reach) * float(np.linalg.norm(self.distances))
        return math.expm1(reach / 2) + moved / math.sqrt(pearson) if pearson > 0 else math.inf


def stale_bound(
    sites: Sequence[SiteExpansion], grams: Sequence[PackedMatrix], growth: float, l2: Vector, x: Vector
) -> StaleBound | None:
    """None unless it proves that a minimum exists. With no growth the `grams` are not read."""
    hessians = [each.hessian for each in sites]
    grams = grams if growth else hessians
    hessian = PackedMatrix.total(hessians).dense() + np.diag(l2)
    reaches = growth * np.sqrt([squared_length(gram, x - each.point) for each, gram in zip(sites, grams, strict=True)])
    if not (reaches.max() < _FARTHEST and is_clearly_definite(hessian, LEAST_CONDITION)):
        return None
    white, squares = whitener(hessian, 0.0), np.array([each.squared_distance(x) for each in sites])
    gradient = sum((each.at(x)[1] for each in sites), l2 * x)
    slope = float(np.linalg.norm(gradient @ white)) + math.sqrt(
        math.fsum(map(squared_remainder, reaches, squares, strict=True))
    )
    least = float(_spectrum(white, hessians, np.exp(-reaches), l2)[0])
    most = float(_spectrum(white, hessians, np.exp(reaches), l2)[-1])
    leverage = growth * math.sqrt(_spectrum(white, grams, np.ones(len(grams)))[-1])
    if not leverage * slope < _ROOM * least:
        return None
    distance = -math.log1p(-leverage * slope / least) / leverage if leverage else slope / least
    further = leverage * distance
    return StaleBound(
        hessians, white, reaches + further, np.sqrt(squares) + distance, most * math.exp(further) * distance**2
    )


def _spectrum(
    white: Matrix, parts: Sequence[PackedMatrix], factors: Iterable[float], l2: Vector | None = None
) -> Vector:
    matrix = PackedMatrix.total(parts, factors).dense() + (0.0 if l2 is None else np.diag(l2))
    return np.asarray(np.maximum(np.linalg.eigvalsh(white.T @ matrix @ white), 1e-300))
