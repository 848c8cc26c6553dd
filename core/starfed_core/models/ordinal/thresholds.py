"""The thresholds in the fit's coordinates.

The intercept stands for the first, so that columns can be centred and ranked as in any other model. The further block
holds the others, less their values for classes of equal size; zero is then a model with every threshold in order.
"""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from starfed_core.base.arrays import Mask, Matrix, Vector
from starfed_core.results.parameters import Parameters

BLOCK = "threshold"


def for_equal_classes(classes: int) -> Vector:
    return np.asarray(logit(np.arange(1, classes) / classes))


def class_chances(thresholds: Vector, predictor: Vector) -> Matrix:
    """As a product, since a difference of two chances near 1 would lose its digits."""
    ends = np.concatenate([[-np.inf], thresholds, [np.inf]])
    beyond = ends - predictor[:, None]
    return np.asarray(expit(beyond[:, 1:]) * expit(-beyond[:, :-1]) * -np.expm1(-np.diff(ends)))


def chances_by_threshold(thresholds: Vector, predictor: Vector) -> NDArray[np.float64]:
    """The derivatives of `class_chances`, by row, class and threshold."""
    beyond, count = thresholds - predictor[:, None], len(thresholds)
    densities = expit(beyond) * expit(-beyond)
    signs = np.eye(count + 1, count) - np.eye(count + 1, count, -1)
    return np.asarray(densities[:, None, :] * signs)


class WithThresholds(Parameters):
    """The first threshold takes the intercept's place, and the others follow the coefficients."""

    @property
    def _places(self) -> Mask:
        count = self.plan.design.width
        return np.array([True] + [False] * count + [True] * self.plan.further)

    def linear(self, x: Matrix) -> Matrix:
        found = super().linear(x)
        intercept, found[0] = found[0].copy(), 0.0
        found[self._places] -= intercept
        return found

    def values(self, x: Vector) -> Vector:
        found = self.linear(x)
        found[self._places] += for_equal_classes(len(self.plan.classes))
        return found

    def names(self) -> list[str]:
        first, *others = self._threshold_names()
        return [first, *super().names()[1:], *others]

    def stored(self, x: Vector) -> dict[str, Any]:
        thresholds = dict(zip(self._threshold_names(), self.values(x)[self._places].tolist(), strict=True))
        return super().stored(x) | {"intercept": 0.0, "parameters": {BLOCK: thresholds}}

    def _threshold_names(self) -> list[str]:
        return [f"{lower}|{upper}" for lower, upper in itertools.pairwise(self.plan.classes)]
