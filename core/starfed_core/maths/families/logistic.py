"""Logistic regression."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import expit

from starfed_core.base.arrays import Vector
from starfed_core.base.needs import Need
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.families.base import Family
from starfed_core.maths.families.binomial import Binomial
from starfed_core.maths.families.bounded import LinearBinomial, LogBinomial
from starfed_core.maths.families.cloglog import ComplementaryLogLog
from starfed_core.maths.families.probit import Probit


class Logistic(Binomial):
    title = "the logistic loss"
    offers = Family.offers | {Need.COLUMNS, Need.CLIPPED_ROWS, Need.FIRTH}
    ratio = "odds ratio"
    curvature_growth = 1.0

    @classmethod
    def of(cls, model: ModelSettings) -> Family:
        others: dict[str | None, type[Binomial]] = {"probit": Probit, "cloglog": ComplementaryLogLog}
        others |= {"log": LogBinomial, "identity": LinearBinomial}
        return others.get(model.link, cls)(model.dispersion == "estimated")

    @property
    def curvature_bound(self) -> float:
        return 0.25

    def typical_curvature(self, label_spread: float) -> float:
        return 0.25

    def value(self, predictor: Vector, label: Vector) -> Vector:
        nearer = np.rint(label)
        against = (1 - 2 * nearer) * predictor
        losses: Vector = np.exp(-np.abs(against))
        losses = np.log1p(losses)
        losses += np.maximum(against, 0)
        return losses + (nearer - label) * predictor

    def slope(self, predictor: Vector, label: Vector) -> Vector:
        # expit(predictor) - label would round to 0 on well-fitted rows and hide a separation.
        sign = 1 - 2 * (nearer := np.rint(label))
        return np.asarray(sign * expit(sign * predictor) + (nearer - label))

    def slope_at(self, label: Vector) -> Callable[[Vector], Vector]:
        has_own_slope = type(self).slope is not Logistic.slope  # a subclass
        if has_own_slope or not ((label == 0) | (label == 1)).all():
            return super().slope_at(label)
        sign = 1 - 2 * label
        return lambda predictor: sign * expit(sign * predictor)

    def curvature(self, predictor: Vector, label: Vector) -> Vector:
        tail = np.exp(-np.abs(predictor))
        return np.asarray(tail / (1 + tail) ** 2)

    def mean(self, predictor: Vector) -> Vector:
        return np.asarray(expit(predictor))

    def mean_slope(self, predictor: Vector) -> Vector:
        return self.curvature(predictor, predictor)

    def link(self, mean: float) -> float:
        return math.log(mean / (1 - mean))
