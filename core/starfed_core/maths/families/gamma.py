"""Gamma regression with the log link."""

import math
from collections.abc import Iterator

import numpy as np

from starfed_core.base.arrays import Mask, Vector
from starfed_core.maths.families.log_link import LogLink
from starfed_core.maths.loss import FitStatistics, Likelihood


class Gamma(LogLink):
    """The loss is half the deviance, which does not depend on the label's unit."""

    name = "gamma"
    title = "the Gamma loss"
    can_separate = False
    options = ("link", "dispersion")
    ratio = "ratio of means"

    @property
    def needs_pearson(self) -> bool:
        return True

    def typical_curvature(self, label_spread: float) -> float:
        return 1.0

    def typical_slope(self, label_spread: float) -> float:
        return 1.0

    def value(self, predictor: Vector, label: Vector) -> Vector:
        apart = np.log(label) - predictor
        return np.asarray(np.expm1(apart) - apart)

    def slope(self, predictor: Vector, label: Vector) -> Vector:
        return np.asarray(-np.expm1(np.log(label) - predictor))

    def curvature(self, predictor: Vector, label: Vector) -> Vector:
        return np.asarray(np.exp(np.log(label) - predictor))

    def expected_curvature(self, predictor: Vector) -> Vector:
        return np.ones(len(predictor))

    def half_deviance(self, predictor: Vector, label: Vector) -> Vector:
        return self.value(predictor, label)

    def label_rules(self, label: Vector) -> Iterator[tuple[Mask, str]]:
        yield label > 0, "a label that is not above 0, which the Gamma loss cannot take"

    def likelihood_constants(self, label: Vector, weights: Vector, trials: Vector | None = None) -> tuple[float, float]:
        return 0.0, float(weights @ np.log(label))

    def squared_error(self, loss: float, rows: int, weight: float) -> float:
        return 2 * loss / rows

    def statistics(self, sums: Likelihood) -> FitStatistics:
        """R's AIC takes the dispersion from the deviance, and its standard errors from Pearson's statistic."""
        if sums.loss <= 0:
            return FitStatistics(0.0, None, sums.pearson_dispersion, "t")
        shape = sums.weight / (2 * sums.loss)
        constant = shape * math.log(shape) - shape - math.lgamma(shape)
        log_likelihood = sums.weight * constant - shape * sums.loss - sums.omitted_terms
        aic = 2 * (sums.rank + 1 - log_likelihood)
        return FitStatistics(2 * sums.loss, aic, sums.pearson_dispersion, "t", further_parameters=1)

    def draw(self, predictor: Vector, rng: np.random.Generator) -> Vector:
        return rng.gamma(2.0, np.exp(predictor / 2) / 2)
