"""The binomial's log and identity links, under which only some predictors give a chance between 0 and 1.

Beyond those the loss goes on as a convex parabola, so any method can start anywhere and needs no constraint. If the
minimum of that loss has every row in range, it is the likelihood's. If not, then by convexity the likelihood has its
maximum on the boundary. Where the loss would rise without end, the parabola begins `smoothing` short of the boundary.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from starfed_core.base.arrays import Indices, Mask, Vector
from starfed_core.base.version import Edition
from starfed_core.maths.families.binomial import Binomial
from starfed_core.maths.loss import LabelSummary, Start

ZONES = (2.0**-5, 2.0**-10, 2.0**-15, 2.0**-20, 2.0**-25)
"""Values of `smoothing`, in the order of a fit. A chance that is within the last of 0 or 1 lies on the boundary."""


class _Curve(NamedTuple):
    value: Vector
    slope: Vector
    curvature: Vector

    def continued(self, distance: Vector) -> _Curve:
        slope = self.slope + self.curvature * distance
        return _Curve(self.value + (self.slope + slope) * distance / 2, slope, self.curvature)


@dataclass(frozen=True)
class Bounded(Binomial):
    edition = Edition.THIRD
    smoothing: float = ZONES[-1]

    @abstractmethod
    def _of_success(self, predictor: Vector) -> _Curve: ...

    @abstractmethod
    def _of_failure(self, predictor: Vector) -> _Curve: ...

    @abstractmethod
    def _room(self, predictor: Vector) -> tuple[Vector, Vector]:
        """How far each predictor is above that of the chance 0, and below that of 1."""

    @property
    def curvature_bound(self) -> float:
        return math.inf

    def start(self, labels: LabelSummary, may_center: bool) -> Start:
        return Start(self.link(0.5))

    def value(self, predictor: Vector, label: Vector) -> Vector:
        return label * self._of_success(predictor).value + (1 - label) * self._of_failure(predictor).value

    def slope(self, predictor: Vector, label: Vector) -> Vector:
        return label * self._of_success(predictor).slope + (1 - label) * self._of_failure(predictor).slope

    def curvature(self, predictor: Vector, label: Vector) -> Vector:
        return label * self._of_success(predictor).curvature + (1 - label) * self._of_failure(predictor).curvature

    def out_of_range(self, predictor: Vector) -> Mask:
        return np.asarray(np.minimum(*self._room(predictor)) < ZONES[-1])

    def smoothed(self, predictor: Vector, label: Vector) -> Mask:
        """The rows whose loss a narrower zone would change."""
        above, below = self._room(predictor)
        return np.asarray(((above < self.smoothing) & (label > 0)) | ((below < self.smoothing) & (label < 1)))

    def misfits(self, predictor: Vector, label: Vector) -> Mask:
        return np.ones(len(label), dtype=bool)

    def classify(self, predictor: Vector) -> Indices:
        return (predictor > self.link(0.5)).astype(int)


class LogBinomial(Bounded):
    title = "the log link"
    ratio = "risk ratio"

    def typical_curvature(self, label_spread: float) -> float:
        return 0.5

    def _of_success(self, predictor: Vector) -> _Curve:
        beyond = np.maximum(predictor, 0)
        return _Curve(beyond**2 / 2 - predictor, beyond - 1, 1.0 * (predictor > 0))

    def _of_failure(self, predictor: Vector) -> _Curve:
        inside = np.minimum(predictor, -self.smoothing)
        odds = _odds(inside)
        return _Curve(np.log1p(odds), odds, odds * (1 + odds)).continued(predictor - inside)

    def _room(self, predictor: Vector) -> tuple[Vector, Vector]:
        return np.full(len(predictor), np.inf), -predictor

    def expected_curvature(self, predictor: Vector) -> Vector:
        return _odds(np.minimum(predictor, -ZONES[-1]))

    def mean(self, predictor: Vector) -> Vector:
        return np.exp(predictor)

    def mean_slope(self, predictor: Vector) -> Vector:
        return np.exp(predictor)

    def link(self, mean: float) -> float:
        return math.log(mean)

    def working_line(self, mean: float, variance: float) -> tuple[float, float]:
        return mean, self.link(mean) - variance / 2

    def separating_outcomes(self, outcomes: int) -> Mask:
        return np.arange(outcomes) == 0


class LinearBinomial(Bounded):
    title = "the identity link"
    can_separate = False
    difference = "risk difference"

    def typical_curvature(self, label_spread: float) -> float:
        return 4.0

    def _of_success(self, predictor: Vector) -> _Curve:
        inside = np.clip(predictor, self.smoothing, 1)
        return _Curve(-np.log(inside), -1 / inside, 1 / inside**2).continued(predictor - inside)

    def _of_failure(self, predictor: Vector) -> _Curve:
        value, slope, curvature = self._of_success(1 - predictor)
        return _Curve(value, -slope, curvature)

    def _room(self, predictor: Vector) -> tuple[Vector, Vector]:
        return predictor, 1 - predictor

    def expected_curvature(self, predictor: Vector) -> Vector:
        chance = np.clip(predictor, ZONES[-1], 1 - ZONES[-1])
        return np.asarray(1 / (chance * (1 - chance)))

    def mean(self, predictor: Vector) -> Vector:
        return predictor

    def mean_slope(self, predictor: Vector) -> Vector:
        return np.ones(predictor.shape)

    def link(self, mean: float) -> float:
        return mean

    def working_line(self, mean: float, variance: float) -> tuple[float, float]:
        return 1.0, mean


def _odds(log_chance: Vector) -> Vector:
    return np.asarray(np.exp(log_chance) / -np.expm1(log_chance))
