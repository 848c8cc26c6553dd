"""Huber's robust regression, with a fixed threshold."""

from typing import Self

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.families.base import Piecewise
from starfed_core.maths.families.residual import ResidualLoss
from starfed_core.maths.loss import FitStatistics, Likelihood


class Huber(ResidualLoss, Piecewise):
    name = "huber"
    offers = frozenset()
    scored_as = "squared"
    title = "the Huber loss"

    @classmethod
    def of(cls, model: ModelSettings) -> Self:
        return cls(model.huber_delta)

    def value(self, predictor: Vector, label: Vector) -> Vector:
        slope = self.slope(predictor, label)
        return slope * (predictor - label - 0.5 * slope)

    def slope(self, predictor: Vector, label: Vector) -> Vector:
        return np.clip(predictor - label, -self.smoothing, self.smoothing)

    def curvature(self, predictor: Vector, label: Vector) -> Vector:
        return (np.abs(predictor - label) <= self.smoothing).astype(float)

    def statistics(self, sums: Likelihood) -> FitStatistics:
        return FitStatistics(None, None, 1.0, only_robust=True)
