"""What losses of the residual, predictor less label, have in common."""

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.maths.families.base import Family
from starfed_core.maths.loss import LabelKind, LabelSummary, Start


class ResidualLoss(Family):
    label_kind = LabelKind.NUMBER
    scores = ("rmse",)
    can_separate = False

    @property
    def curvature_bound(self) -> float:
        return 1.0

    def typical_curvature(self, label_spread: float) -> float:
        return 1.0

    def squared_error(self, loss: float, rows: int, weight: float) -> float:
        return 2 * loss / rows

    def mean(self, predictor: Vector) -> Vector:
        return predictor

    def mean_slope(self, predictor: Vector) -> Vector:
        return np.ones(predictor.shape)

    def link(self, mean: float) -> float:
        return mean

    def start(self, labels: LabelSummary, may_center: bool) -> Start:
        return Start(label_center=labels.mean) if may_center else Start(labels.mean)
