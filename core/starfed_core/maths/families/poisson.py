"""Poisson regression with the log link."""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln, xlogy

from starfed_core.base.arrays import Mask, Vector
from starfed_core.base.needs import Need
from starfed_core.maths.families.base import Family
from starfed_core.maths.families.likelihood import FixedDispersion
from starfed_core.maths.families.log_link import LogLink


class Poisson(LogLink, FixedDispersion):
    name = "poisson"
    title = "the Poisson loss"
    can_separate = True
    offers = Family.offers | {Need.COLUMNS}
    options = ("link", "dispersion")
    ratio = "rate ratio"
    curvature_growth = 1.0

    def typical_curvature(self, label_spread: float) -> float:
        return max(label_spread, 1e-3)

    def value(self, predictor: Vector, label: Vector) -> Vector:
        return np.exp(predictor) - label * predictor

    def slope(self, predictor: Vector, label: Vector) -> Vector:
        return np.exp(predictor) - label

    def curvature(self, predictor: Vector, label: Vector) -> Vector:
        return np.exp(predictor)

    def label_rules(self, label: Vector) -> Iterator[tuple[Mask, str]]:
        yield label >= 0, "a negative count"

    def likelihood_constants(self, label: Vector, weights: Vector, trials: Vector | None = None) -> tuple[float, float]:
        return float(weights @ (label - xlogy(label, label))), float(weights @ gammaln(label + 1))

    def about_saturated(self, predictor: Vector, label: Vector) -> tuple[Vector, Vector]:
        count = np.where(label > 0, label, 1.0)
        apart = predictor - np.log(count)
        beyond = np.where(label > 0, count * (np.expm1(apart) - apart), np.exp(predictor))
        stirling = 0.5 * np.log(2 * np.pi * count) + 1 / (12 * count)
        return beyond, np.where(label > 1e4, stirling, label - xlogy(label, label) + gammaln(label + 1))

    def half_deviance(self, predictor: Vector, label: Vector) -> Vector:
        return self.about_saturated(predictor, label)[0]

    def draw(self, predictor: Vector, rng: np.random.Generator) -> Vector:
        # Halved, so that a predictor that suits the other families gives counts of an ordinary size.
        return rng.poisson(np.exp(predictor / 2)).astype(float)
