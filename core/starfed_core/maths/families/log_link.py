"""What the families with a log link have in common."""

import math

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.maths.families.base import Family
from starfed_core.maths.loss import LabelKind, LabelSummary, Start


class LogLink(Family):
    label_kind = LabelKind.NUMBER
    scores = ("rmse",)
    links = ("log",)
    starts_from_products = True

    @property
    def curvature_bound(self) -> float:
        return math.inf

    def mean(self, predictor: Vector) -> Vector:
        return np.exp(predictor)

    def mean_slope(self, predictor: Vector) -> Vector:
        return np.exp(predictor)

    def link(self, mean: float) -> float:
        return math.log(mean)

    def start(self, labels: LabelSummary, may_center: bool) -> Start:
        return Start(self.link(labels.mean * labels.weight / (labels.exposure or labels.weight)))

    def is_inner_mean(self, mean: float) -> bool:
        return mean > 0

    def working_line(self, mean: float, variance: float) -> tuple[float, float]:
        return mean, self.link(mean) - variance / 2

    def tilt(self, offsets: Vector) -> Vector:
        return np.exp(offsets)

    def exposure(self, weights: Vector, offsets: Vector | None) -> float:
        return float(weights.sum() if offsets is None else weights @ np.exp(offsets))
