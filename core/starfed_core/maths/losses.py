"""Losses of one row, as functions of its linear predictor."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit, logsumexp, softmax

from starfed_core.base.arrays import Mask, Matrix, Vector


@dataclass(frozen=True)
class Loss(ABC):
    """`width` is the size of the quadratic zone, for the losses that have one. Two-class labels are 0 and 1."""

    width: float = 1.0
    has_classes: ClassVar[bool] = False
    can_separate: ClassVar[bool] = False
    """Without a penalty the infimum may lie at infinity."""

    @property
    def curvature_bound(self) -> float:
        return 1.0

    @abstractmethod
    def value(self, predictor: Vector, label: Vector) -> Vector: ...

    @abstractmethod
    def slope(self, predictor: Vector, label: Vector) -> Vector: ...

    @abstractmethod
    def curvature(self, predictor: Vector, label: Vector) -> Vector: ...

    def mean(self, predictor: Vector) -> Vector:
        return predictor

    def link(self, mean: float) -> float:
        return mean

    def misfits(self, predictor: Vector, label: Vector) -> Mask:
        """Rows whose loss does not fall to its infimum when the predictor is scaled up."""
        return np.ones(len(label), dtype=bool)


class Squared(Loss):
    def value(self, predictor: Vector, label: Vector) -> Vector:
        return 0.5 * (predictor - label) ** 2

    def slope(self, predictor: Vector, label: Vector) -> Vector:
        return predictor - label

    def curvature(self, predictor: Vector, label: Vector) -> Vector:
        return np.ones(len(label))


class Huber(Loss):
    def value(self, predictor: Vector, label: Vector) -> Vector:
        slope = self.slope(predictor, label)
        return slope * (predictor - label - 0.5 * slope)

    def slope(self, predictor: Vector, label: Vector) -> Vector:
        return np.clip(predictor - label, -self.width, self.width)

    def curvature(self, predictor: Vector, label: Vector) -> Vector:
        return (np.abs(predictor - label) <= self.width).astype(float)


class Logistic(Loss):
    has_classes = True
    can_separate = True

    @property
    def curvature_bound(self) -> float:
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

    def misfits(self, predictor: Vector, label: Vector) -> Mask:
        return (2 * label - 1) * predictor <= 0


class Poisson(Loss):
    can_separate = True

    @property
    def curvature_bound(self) -> float:
        return math.inf

    def value(self, predictor: Vector, label: Vector) -> Vector:
        return np.exp(predictor) - label * predictor

    def slope(self, predictor: Vector, label: Vector) -> Vector:
        return np.exp(predictor) - label

    def curvature(self, predictor: Vector, label: Vector) -> Vector:
        return np.exp(predictor)

    def mean(self, predictor: Vector) -> Vector:
        return np.exp(predictor)

    def link(self, mean: float) -> float:
        return math.log(mean)


class Hinge(Loss):
    """The hinge under Nesterov's smoothing, at most `width / 2` below the true one."""

    has_classes = True

    @property
    def curvature_bound(self) -> float:
        return 1 / self.width

    def value(self, predictor: Vector, label: Vector) -> Vector:
        shortfall, dual = self._dual(predictor, label)
        return dual * (shortfall - 0.5 * self.width * dual)

    def slope(self, predictor: Vector, label: Vector) -> Vector:
        return (1 - 2 * label) * self._dual(predictor, label)[1]

    def curvature(self, predictor: Vector, label: Vector) -> Vector:
        shortfall, _ = self._dual(predictor, label)
        return ((shortfall > 0) & (shortfall <= self.width)) / self.width

    def link(self, mean: float) -> float:
        return 0.0

    def unsmoothed(self, predictor: Vector, label: Vector) -> tuple[Vector, Vector]:
        """The true hinge, and its share of the duality gap at the smoothed loss's dual point."""
        shortfall, dual = self._dual(predictor, label)
        exact = np.maximum(shortfall, 0)
        return exact, exact - dual * shortfall

    def _dual(self, predictor: Vector, label: Vector) -> tuple[Vector, Vector]:
        shortfall = 1 - (2 * label - 1) * predictor
        return shortfall, np.clip(shortfall / self.width, 0, 1)


class Multinomial(Loss):
    """The predictor has a column for each class, and the label is the class's number."""

    has_classes = True
    can_separate = True

    @property
    def curvature_bound(self) -> float:
        return 0.5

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

    def misfits(self, predictor: Matrix, label: Vector) -> Mask:
        own = predictor[np.arange(len(label)), label.astype(int)]
        return np.asarray((predictor >= own[:, None]).sum(axis=1) > 1)


LOSSES: dict[str, type[Loss]] = {
    "logistic": Logistic,
    "squared": Squared,
    "poisson": Poisson,
    "multinomial": Multinomial,
    "huber": Huber,
    "hinge": Hinge,
}
