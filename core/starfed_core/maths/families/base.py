"""Losses that are a sum over rows of a function of each row's linear predictor."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from starfed_core.base.arrays import Indices, Mask, Vector
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.loss import Loss


@dataclass(frozen=True)
class Family(Loss):
    """One row's loss as a function of its linear predictor, and the statistics that go with it."""

    @classmethod
    def of(cls, model: ModelSettings) -> Family:
        return cls()

    @property
    def needs_pearson(self) -> bool:
        return False

    @abstractmethod
    def value(self, predictor: Vector, label: Vector) -> Vector: ...

    @abstractmethod
    def slope(self, predictor: Vector, label: Vector) -> Vector: ...

    def slope_at(self, label: Vector) -> Callable[[Vector], Vector]:
        """`slope` for labels that stay the same, where what depends on them alone is worth keeping."""
        return lambda predictor: self.slope(predictor, label)

    @abstractmethod
    def curvature(self, predictor: Vector, label: Vector) -> Vector: ...

    @abstractmethod
    def mean(self, predictor: Vector) -> Vector:
        """The inverse of the link."""

    def mean_slope(self, predictor: Vector) -> Vector:
        """The derivative of `mean`; by default from a central difference, to about ten digits."""
        step = 1e-5 * np.maximum(np.abs(predictor), 1)
        slope: Vector = (self.mean(predictor + step) - self.mean(predictor - step)) / (2 * step)
        return slope

    @abstractmethod
    def link(self, mean: float) -> float: ...

    def exact_value(self, predictor: Vector, label: Vector) -> Vector:
        """The loss that is reported, where `value` only approximates it."""
        return self.value(predictor, label)

    def likelihood_constants(
        self, label: Vector, weights: Vector, trials: Vector | None = None
    ) -> tuple[float, float] | None:
        """A site's part of `saturated_loss` and `omitted_terms`, unless both are 0. `trials` go with proportions."""
        return None

    def expected_curvature(self, predictor: Vector) -> Vector | None:
        """Fisher's information, which R's standard errors rest on; None where it is `curvature`."""
        return None

    def half_deviance(self, predictor: Vector, label: Vector) -> Vector | None:
        """Of each row; None if the loss is no likelihood."""
        return None

    def null_deviance(self, at_start: float, start: float, label_sums: Vector, weight: float) -> float:
        """From the half deviance at one intercept. What the best one gains depends on the label's mean alone."""
        gain = self.half_deviance(np.array([start]), label_sums / weight)
        assert gain is not None
        return 2 * (at_start - weight * float(gain[0]))

    def about_saturated(self, predictor: Vector, label: Vector) -> tuple[Vector, Vector] | None:
        """Where `likelihood_constants` would cancel the loss's digits: each row's loss beyond the saturated model's,
        and that model's whole negative log-likelihood."""
        return None

    def is_inner_mean(self, mean: float) -> bool:
        """Whether some finite predictor gives it."""
        return True

    def working_line(self, mean: float, variance: float) -> tuple[float, float]:
        """Where the predictor is normal with this variance, and the label has this mean: the slope of the label's
        regression on the predictor, and the predictor's mean. Exact for least squares."""
        return 1.0, self.link(mean)

    def tilt(self, offsets: Vector) -> Vector | None:
        """Factors of the rows' weights that stand in for the offsets, if any can."""
        return None

    def misfits(self, predictor: Vector, label: Vector) -> Mask:
        """Rows whose loss does not fall to its infimum when the predictor is scaled up."""
        return np.ones(len(label), dtype=bool)

    def classify(self, predictor: Vector) -> Indices:
        """For a label with classes."""
        return (predictor > 0).astype(int)

    def predictions(self, predictor: Vector, classes: NDArray[Any]) -> dict[str, NDArray[Any]]:
        """The columns that `starfed predict` writes."""
        if not self.has_classes:
            return {"prediction": self.mean(predictor)}
        return {"prediction": classes[self.classify(predictor)], "probability": self.mean(predictor)}

    def draw(self, predictor: Vector, rng: np.random.Generator) -> Vector:
        """Labels that depend on the predictor, for synthetic benchmarks."""
        return predictor + rng.standard_normal(len(predictor))


@dataclass(frozen=True)
class Piecewise(Family):
    """A loss that is quadratic in a zone of size `smoothing` and linear outside it."""

    smoothing: float = 1.0


class Nonsmooth(Piecewise):
    """A loss with a kink. Methods see it smoothed, and its certificate is a duality gap that needs an l2 penalty."""

    @abstractmethod
    def slack(self, predictor: Vector, label: Vector) -> Vector:
        """Each row's share of the exact loss's duality gap, at the smoothed loss's dual point."""
