"""Negative binomial regression with the log link. The variance is `mean + mean^2 / theta`, as in MASS's glm.nb."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import betaln, digamma, expit

from starfed_core.base.arrays import Mask, Vector
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.families.base import Family
from starfed_core.maths.families.log_link import LogLink
from starfed_core.maths.loss import FitStatistics, Likelihood


@dataclass(frozen=True)
class NegativeBinomial(LogLink):
    """The loss is half the deviance at the present theta."""

    name = "negative_binomial"
    title = "the negative binomial loss"
    can_separate = True
    options = ("link", "theta")
    ratio = "rate ratio"

    theta: float = 1.0
    estimates_theta: bool = True

    @classmethod
    def of(cls, model: ModelSettings) -> Family:
        return cls(model.theta or 1.0, model.theta is None)

    def typical_curvature(self, label_spread: float) -> float:
        return max(label_spread * self.theta / (label_spread + self.theta), 1e-3)

    def typical_slope(self, label_spread: float) -> float:
        return self.typical_curvature(label_spread)

    def value(self, predictor: Vector, label: Vector) -> Vector:
        theta, shifted, positive = self.theta, predictor - math.log(self.theta), np.where(label > 0, label, 1)
        far = theta * (np.logaddexp(0, shifted) - np.log1p(label / theta))
        far += label * (np.logaddexp(0, -shifted) - np.log1p(theta / positive))
        # Near the label those differences would lose their digits.
        apart = predictor - np.log(positive)
        inside = np.clip(apart, -2, 2)
        near = theta * np.log1p(np.expm1(inside) * label / (label + theta))
        near += label * np.log1p(np.expm1(-inside) * theta / (positive + theta))
        return np.asarray(np.where((apart == inside) & (label > 0), near, far))

    def slope(self, predictor: Vector, label: Vector) -> Vector:
        shifted = predictor - math.log(self.theta)
        return np.asarray(self.theta * expit(shifted) - label * expit(-shifted))

    def curvature(self, predictor: Vector, label: Vector) -> Vector:
        shifted = predictor - math.log(self.theta)
        return np.asarray((label + self.theta) * expit(shifted) * expit(-shifted))

    def expected_curvature(self, predictor: Vector) -> Vector:
        return np.asarray(self.theta * expit(predictor - math.log(self.theta)))

    def half_deviance(self, predictor: Vector, label: Vector) -> Vector:
        return self.value(predictor, label)

    def exact_value(self, predictor: Vector, label: Vector) -> Vector:
        """The whole negative log-likelihood, so that fits with different thetas compare."""
        return self.value(predictor, label) + self._of_saturated(label)

    def shape_score(self, predictor: Vector, label: Vector) -> Vector:
        """The log-likelihood's slope in the logarithm of theta."""
        theta, mean = self.theta, np.exp(predictor)
        if theta < 1e3:
            beyond_logs = digamma(label + theta) - digamma(theta) - np.log1p(label / theta)
        else:  # the difference would cancel, and its series is exact to rounding
            beyond_logs = label / (2 * theta * (theta + label)) + (theta**-2 - (theta + label) ** -2.0) / 12
        apart = (label - mean) / (theta + mean)
        return np.asarray(theta * (beyond_logs + np.log1p(apart) - apart))

    def label_rules(self, label: Vector) -> Iterator[tuple[Mask, str]]:
        yield label >= 0, "a negative count"

    def likelihood_constants(self, label: Vector, weights: Vector, trials: Vector | None = None) -> tuple[float, float]:
        return 0.0, float(weights @ self._of_saturated(label))

    def _of_saturated(self, label: Vector) -> Vector:
        theta = self.theta
        ways = -betaln(theta, label + 1) - np.log(label + theta)
        return np.asarray(
            theta * np.log1p(label / theta) + label * np.log1p(theta / np.where(label > 0, label, 1)) - ways
        )

    def statistics(self, sums: Likelihood) -> FitStatistics:
        aic = 2 * (sums.rank + self.estimates_theta + sums.loss + sums.omitted_terms)
        return FitStatistics(2 * sums.loss, aic, 1.0, further_parameters=int(self.estimates_theta))

    def draw(self, predictor: Vector, rng: np.random.Generator) -> Vector:
        return rng.poisson(rng.gamma(self.theta, np.exp(predictor / 2) / self.theta)).astype(float)
