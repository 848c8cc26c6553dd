"""Multinomial logistic regression."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from starfed_core.base.arrays import Indices, Mask, Matrix, Vector
from starfed_core.maths.families.likelihood import FixedDispersion
from starfed_core.maths.loss import LabelKind, LabelSummary, Start


class Multinomial(FixedDispersion):
    name = "multinomial"
    title = "the multinomial loss"
    label_kind = LabelKind.MANY_CLASSES
    scores = ("accuracy",)
    can_separate = is_by_class = True
    ratio = "relative risk ratio"

    @property
    def curvature_bound(self) -> float:
        return 0.5

    def typical_curvature(self, label_spread: float) -> float:
        return 0.25

    def value(self, predictor: Matrix, label: Vector) -> Vector:
        return np.asarray(logsumexp(predictor, axis=1) - predictor[np.arange(len(label)), label.astype(int)])

    def slope(self, predictor: Matrix, label: Vector) -> Matrix:
        slope, own = self.mean(predictor), (np.arange(len(label)), label.astype(int))
        slope[own] = 0
        slope[own] = -slope.sum(axis=1)
        return slope

    def curvature(self, predictor: Matrix, label: Vector) -> Matrix:
        """The diagonal of each row's Hessian."""
        probability = self.mean(predictor)
        return probability * (1 - probability)

    def mean(self, predictor: Matrix) -> Matrix:
        return np.asarray(softmax(predictor, axis=1))

    def link(self, mean: float) -> float:
        return 0.0

    def start(self, labels: LabelSummary, may_center: bool) -> Start:
        return Start()

    def half_deviance(self, predictor: Matrix, label: Vector) -> Vector:
        return self.value(predictor, label)

    def outputs(self, classes: int, is_penalised: bool) -> int:
        """Without a penalty the first class is fixed at zero; with one, all classes are treated alike."""
        return classes if is_penalised else classes - 1

    def misfits(self, predictor: Matrix, label: Vector) -> Mask:
        own = predictor[np.arange(len(label)), label.astype(int)]
        return np.asarray((predictor >= own[:, None]).sum(axis=1) > 1)

    def classify(self, predictor: Matrix) -> Indices:
        return np.asarray(predictor.argmax(axis=1))

    def predictions(self, predictor: Matrix, classes: NDArray[Any]) -> dict[str, NDArray[Any]]:
        by_class = zip(classes, self.mean(predictor).T, strict=True)
        return {"prediction": classes[self.classify(predictor)]} | {f"probability[{c}]": p for c, p in by_class}
