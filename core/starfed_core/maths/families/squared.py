"""Least squares."""

import math

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.needs import Need
from starfed_core.maths.families.base import Family
from starfed_core.maths.families.residual import ResidualLoss
from starfed_core.maths.loss import FitStatistics, Likelihood


class Squared(ResidualLoss):
    name = "squared"
    title = "the squared loss"
    is_quadratic = starts_from_products = True
    curvature_growth = 0.0
    offers = Family.offers | {Need.COLUMNS, Need.CLIPPED_ROWS}
    options = ("link", "dispersion")
    links = ("identity",)
    alias_tolerance = 1e-7  # as in R's lm

    def value(self, predictor: Vector, label: Vector) -> Vector:
        return 0.5 * (predictor - label) ** 2

    def slope(self, predictor: Vector, label: Vector) -> Vector:
        return predictor - label

    def curvature(self, predictor: Vector, label: Vector) -> Vector:
        return np.ones(len(label))

    def half_deviance(self, predictor: Vector, label: Vector) -> Vector:
        return self.value(predictor, label)

    def statistics(self, sums: Likelihood) -> FitStatistics:
        dispersion = 2 * sums.loss / (sums.rows - sums.rank) if sums.rows > sums.rank else None
        if sums.loss <= 0:  # an exact fit has no finite likelihood
            return FitStatistics(None, None, dispersion, "t")
        log_likelihood = 0.5 * (sums.log_weights - sums.rows * (1 + math.log(4 * math.pi * sums.loss / sums.rows)))
        return FitStatistics(2 * sums.loss, 2 * (sums.rank + 1 - log_likelihood), dispersion, "t", further_parameters=1)
