"""Binomial regression with the complementary log-log link."""

import math

import numpy as np
from scipy.special import exprel

from starfed_core.base.arrays import Indices, Vector
from starfed_core.maths.families.binomial import Binomial


def _hazard(predictor: Vector) -> Vector:
    """Capped, so that a success far out has no loss and not NaN."""
    return np.asarray(np.exp(np.minimum(predictor, 600)))


class ComplementaryLogLog(Binomial):
    title = "the cloglog link"
    tail_step = 0.02

    @property
    def curvature_bound(self) -> float:
        return math.inf

    def typical_curvature(self, label_spread: float) -> float:
        return 0.5

    def value(self, predictor: Vector, label: Vector) -> Vector:
        hazard = _hazard(predictor)
        small, large = predictor + np.log(exprel(-np.minimum(hazard, 1))), np.log1p(-np.exp(-np.maximum(hazard, 1)))
        log_chance = np.where(hazard < 1, small, large)
        return np.asarray((1 - label) * hazard - label * log_chance)

    def slope(self, predictor: Vector, label: Vector) -> Vector:
        hazard = _hazard(predictor)
        return np.asarray((1 - label) * hazard - label / exprel(hazard))

    def curvature(self, predictor: Vector, label: Vector) -> Vector:
        hazard = _hazard(predictor)
        excess = np.where(hazard < 1e-5, hazard / 2 + hazard**2 / 12, 1 / exprel(-hazard) - 1)
        return np.asarray((1 - label) * hazard + label * excess / exprel(hazard))

    def expected_curvature(self, predictor: Vector) -> Vector:
        hazard = _hazard(predictor)
        return np.asarray(hazard / exprel(hazard))

    def mean(self, predictor: Vector) -> Vector:
        return np.asarray(-np.expm1(-_hazard(predictor)))

    def mean_slope(self, predictor: Vector) -> Vector:
        hazard = _hazard(predictor)
        return hazard * np.exp(-hazard)

    def link(self, mean: float) -> float:
        return math.log(-math.log1p(-mean))

    def classify(self, predictor: Vector) -> Indices:
        return (predictor > self.link(0.5)).astype(int)
