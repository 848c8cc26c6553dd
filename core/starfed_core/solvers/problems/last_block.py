"""The server's own term in a problem split by blocks, as a function of `u = sum of A_i x_i`."""

from abc import ABC, abstractmethod

import numpy as np

from starfed_core.base.arrays import Mask, Matrix, Vector, weighted_gram
from starfed_core.base.errors import InputError
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.families.base import Family
from starfed_core.maths.loss import LabelSummary
from starfed_core.maths.penalties import Penalty
from starfed_core.protocol.operations.blocks.holding import Cost
from starfed_core.solvers.problems.server_data import Constraint


class LastBlock(ABC):
    size: int
    lipschitz: float
    """Of f_m in the last block's own variable."""
    inverse_norm: float
    """The norm of the inverse of A_m."""

    @abstractmethod
    def value(self, image: Vector) -> float: ...

    @abstractmethod
    def gradient(self, image: Vector) -> Vector: ...

    @abstractmethod
    def weigh(self, change: Vector) -> Vector:
        """The gradient of half the squared distance, in the last block's variable, that this change of u causes."""


class Predictions(LastBlock):
    """The mean loss of the predictions, with the intercept minimised out. A_m is -sqrt(rows) times the identity."""

    def __init__(self, family: Family, labels: Vector, intercept: bool, offsets: Vector | None = None) -> None:
        self.size, self.lipschitz, self.inverse_norm = len(labels), family.curvature_bound, len(labels) ** -0.5
        exposure = family.exposure(np.ones(self.size), offsets)
        summary = LabelSummary(float(labels.mean()), float(labels.std()), self.size, exposure)
        self.label_center = family.start(summary, may_center=True).label_center if intercept else 0.0
        self.family, self.labels, self.has_intercept = family, labels - self.label_center, intercept
        self.typical_curvature = family.typical_curvature(summary.spread)
        self.offsets = 0.0 if offsets is None else offsets
        self._intercept = family.link(summary.mean - self.label_center) if intercept else 0.0

    def intercept(self, image: Vector) -> float:
        """For the centred labels. Newton's method inside a bracket, from the last answer."""
        low, high, reach, shifted = -np.inf, np.inf, 1.0, image + self.offsets
        for _ in range(200 if self.has_intercept else 0):
            predictor = shifted + self._intercept
            slope = self.family.slope(predictor, self.labels).sum()
            step = float(-slope / max(self.family.curvature(predictor, self.labels).sum(), 1e-300))
            if self.family.is_quadratic or abs(step) < 1e-8:
                self._intercept += step
                break
            low, high = (low, self._intercept) if slope > 0 else (self._intercept, high)
            if not abs(step) < 0.5:  # on an exponential tail Newton's steps are all about 1
                step, reach = -reach if slope > 0 else reach, 2 * reach
            trial = self._intercept + step
            self._intercept = trial if low < trial < high else 0.5 * (low + high)
        return float(self._intercept)

    def predictor(self, image: Vector) -> Vector:
        return image + self.offsets + self.intercept(image)

    def curvatures(self, image: Vector) -> Vector:
        """Each row's, in the mean loss."""
        return self.family.curvature(self.predictor(image), self.labels) / self.size

    def hessian_on(self, parts: list[Matrix], image: Vector) -> Matrix:
        """In the weights of some vectors, the rows of `parts`, with the intercept following."""
        curvatures = self.curvatures(image)
        hessian = weighted_gram(parts, curvatures)
        if self.has_intercept and curvatures.any():
            coupling = np.concatenate([part @ curvatures for part in parts])
            hessian -= np.outer(coupling, coupling / curvatures.sum())
        return hessian

    def value(self, image: Vector) -> float:
        return float(self.family.value(self.predictor(image), self.labels).mean())

    def gradient(self, image: Vector) -> Vector:
        return self.family.slope(self.predictor(image), self.labels) / self.size

    def weigh(self, change: Vector) -> Vector:
        return change / self.size


class Remainder(LastBlock):
    """`f_m(x_m)`, where `x_m = inverse(A_m) (b - u)` is what the constraint leaves."""

    def __init__(self, constraint: Constraint, model: ModelSettings) -> None:
        if constraint.matrix is None:
            raise InputError(
                "rapdual needs an invertible last block: put it in the constraint file as A, beside b; "
                'strongly convex blocks with no last one are solved by name = "ssnm"'
            )
        singular = np.linalg.svd(constraint.matrix, compute_uv=False)
        if singular[-1] <= 1e-12 * singular[0]:
            raise InputError("rapdual needs an invertible last block, but A in the constraint file is singular")
        self.size, self.inverse_norm = len(constraint.target), 1 / float(singular[-1])
        self._inverse, self._target = np.linalg.inv(constraint.matrix), constraint.target
        self.cost = Cost(_last_penalty(model, self.size), constraint.quadratic, constraint.linear)
        folded = self.cost.penalty.folded
        self.lipschitz = self.cost.spectrum[1] + model.l2 + (folded.lipschitz if folded else 0.0)
        if not self.lipschitz:
            raise InputError("the last block has no curvature: give it P in the constraint file, or set model.l2")

    def solution(self, image: Vector) -> Vector:
        return np.asarray(self._inverse @ (self._target - image))

    def value(self, image: Vector) -> float:
        return self.cost.value(self.solution(image))

    def gradient(self, image: Vector) -> Vector:
        x = self.solution(image)
        return np.asarray(-(self.cost.smooth_gradient(x) + self.cost.penalty.l2 * x) @ self._inverse)

    def weigh(self, change: Vector) -> Vector:
        return np.asarray((self._inverse @ change) @ self._inverse)


def _last_penalty(model: ModelSettings, size: int) -> Penalty:
    """The last block must be smooth and free, so it takes only the smooth part of the job's penalty."""
    smooth = ModelSettings(l2=model.l2) if model.penalty == "l1" or not model.smoothing else model
    everywhere: Mask = np.ones(size, dtype=bool)
    return Penalty.of(smooth.model_copy(update={"constraint": "none", "lower": None, "upper": None}), everywhere)
