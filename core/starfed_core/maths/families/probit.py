"""Probit regression."""

import math

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr, ndtri

from starfed_core.base.arrays import Vector
from starfed_core.maths.families.binomial import Binomial


def _mills(predictor: Vector) -> Vector:
    """The density over the distribution function."""
    return np.asarray(math.sqrt(2 / math.pi) / erfcx(-predictor / math.sqrt(2)))


class Probit(Binomial):
    title = "the probit link"
    tail_step = 0.02

    @property
    def curvature_bound(self) -> float:
        return 1.0

    def typical_curvature(self, label_spread: float) -> float:
        return 2 / math.pi

    def value(self, predictor: Vector, label: Vector) -> Vector:
        return np.asarray(-label * log_ndtr(predictor) - (1 - label) * log_ndtr(-predictor))

    def slope(self, predictor: Vector, label: Vector) -> Vector:
        return (1 - label) * _mills(-predictor) - label * _mills(predictor)

    def curvature(self, predictor: Vector, label: Vector) -> Vector:
        up, down = _mills(predictor), _mills(-predictor)
        return np.asarray(np.clip(label * up * (up + predictor) + (1 - label) * down * (down - predictor), 0, 1))

    def expected_curvature(self, predictor: Vector) -> Vector:
        return _mills(predictor) * _mills(-predictor)

    def mean(self, predictor: Vector) -> Vector:
        return np.asarray(ndtr(predictor))

    def mean_slope(self, predictor: Vector) -> Vector:
        return np.exp(-(predictor**2) / 2) / math.sqrt(2 * math.pi)

    def link(self, mean: float) -> float:
        return float(ndtri(mean))
