"""The support vector machine."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from starfed_core.base.arrays import Vector
from starfed_core.maths.families.base import Nonsmooth
from starfed_core.maths.loss import FitStatistics, LabelKind, LabelSummary, Likelihood, Start


class Hinge(Nonsmooth):
    """The hinge under Nesterov's smoothing, at most `smoothing / 2` below the true one."""

    name = "hinge"
    title = "the hinge loss"
    label_kind = LabelKind.TWO_CLASSES
    scores = ("accuracy", "auc")
    can_separate = False
    default_tolerance = 1e-6

    @property
    def curvature_bound(self) -> float:
        return 1 / self.smoothing

    def typical_curvature(self, label_spread: float) -> float:
        return 0.25

    def value(self, predictor: Vector, label: Vector) -> Vector:
        shortfall, dual = self._dual(predictor, label)
        return dual * (shortfall - 0.5 * self.smoothing * dual)

    def slope(self, predictor: Vector, label: Vector) -> Vector:
        return (1 - 2 * label) * self._dual(predictor, label)[1]

    def curvature(self, predictor: Vector, label: Vector) -> Vector:
        shortfall, _ = self._dual(predictor, label)
        return ((shortfall > 0) & (shortfall <= self.smoothing)) / self.smoothing

    def exact_value(self, predictor: Vector, label: Vector) -> Vector:
        return np.maximum(self._dual(predictor, label)[0], 0)

    def slack(self, predictor: Vector, label: Vector) -> Vector:
        shortfall, dual = self._dual(predictor, label)
        return np.maximum(shortfall, 0) - dual * shortfall

    def _dual(self, predictor: Vector, label: Vector) -> tuple[Vector, Vector]:
        shortfall = 1 - (2 * label - 1) * predictor
        return shortfall, np.clip(shortfall / self.smoothing, 0, 1)

    def mean(self, predictor: Vector) -> Vector:
        return predictor

    def link(self, mean: float) -> float:
        return 0.0

    def start(self, labels: LabelSummary, may_center: bool) -> Start:
        return Start()

    def statistics(self, sums: Likelihood) -> FitStatistics:
        return FitStatistics(None, None, None)

    def predictions(self, predictor: Vector, classes: NDArray[Any]) -> dict[str, NDArray[Any]]:
        return {"prediction": classes[self.classify(predictor)], "score": predictor}
