"""Objectives: how the sites' sums combine into one loss."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import logsumexp, softmax

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.job.tables import ModelSettings


class Objective(ABC):
    is_sum: ClassVar[bool]
    """The sites' values, gradients and curvatures simply add up, so no single site's part is needed."""

    @abstractmethod
    def combine(self, values: Vector, shares: Vector) -> tuple[float, Vector]:
        """The loss from the sites' values, and its derivative in each. `shares` are their shares of all weight."""

    def coupling(self, gradients: list[Vector], weights: Vector, shares: Vector) -> Matrix | float:
        """What the Hessian holds beyond the sites' own, weighted by the derivatives from `combine`."""
        return 0.0


class MeanLoss(Objective):
    is_sum = True

    def combine(self, values: Vector, shares: Vector) -> tuple[float, Vector]:
        return math.fsum(values), np.ones(len(values))


@dataclass(frozen=True)
class WorstSite(Objective):
    """A smooth maximum of the sites' mean losses."""

    sharpness: float
    is_sum = False

    def combine(self, values: Vector, shares: Vector) -> tuple[float, Vector]:
        present = shares > 0
        scores, weights = self.sharpness * values[present] / shares[present], np.zeros(len(values))
        weights[present] = softmax(scores) / shares[present]
        return float(logsumexp(scores) - math.log(present.sum())) / self.sharpness, weights

    def coupling(self, gradients: list[Vector], weights: Vector, shares: Vector) -> Matrix:
        apart = np.array(gradients) / np.where(shares > 0, shares, 1)[:, None] - weights @ np.array(gradients)
        return np.asarray(apart.T * (self.sharpness * weights * shares) @ apart)


def objective_of(model: ModelSettings) -> Objective:
    return MeanLoss() if model.objective == "mean" else WorstSite(model.sharpness)
