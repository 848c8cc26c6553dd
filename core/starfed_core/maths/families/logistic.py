"""Logistic regression."""

import math

import numpy as np
from scipy.special import expit

from starfed_core.base.arrays import Mask, Vector
from starfed_core.maths.families.base import LabelKind, LabelSummary, Start
from starfed_core.maths.families.likelihood import FixedDispersion


class Logistic(FixedDispersion):
    name = "logistic"
    title = "the logistic loss"
    label_kind = LabelKind.TWO_CLASSES
    scores = ("accuracy", "rmse", "auc")
    can_separate = True
    splits_by_columns = True
    can_be_private = True

    @property
    def curvature_bound(self) -> float:
        return 0.25

    def typical_curvature(self, label_spread: float) -> float:
        return 0.25

    def value(self, predictor: Vector, label: Vector) -> Vector:
        against = (1 - 2 * label) * predictor
        return np.maximum(against, 0) + np.log1p(np.exp(-np.abs(against)))

    def slope(self, predictor: Vector, label: Vector) -> Vector:
        # expit(predictor) - label would round to 0 on well-fitted rows and hide a separation.
        sign = 1 - 2 * label
        return np.asarray(sign * expit(sign * predictor))

    def curvature(self, predictor: Vector, label: Vector) -> Vector:
        tail = np.exp(-np.abs(predictor))
        return np.asarray(tail / (1 + tail) ** 2)

    def mean(self, predictor: Vector) -> Vector:
        return np.asarray(expit(predictor))

    def link(self, mean: float) -> float:
        return math.log(mean / (1 - mean))

    def start(self, labels: LabelSummary, may_center: bool) -> Start:
        return Start()

    def misfits(self, predictor: Vector, label: Vector) -> Mask:
        return (2 * label - 1) * predictor <= 0

    def draw(self, predictor: Vector, rng: np.random.Generator) -> Vector:
        return (rng.random(len(predictor)) < self.mean(predictor)).astype(float)
