"""What a family must say about itself. Where a default would be silently wrong for a new family, there is none."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from starfed_core.base.arrays import Indices, Mask, Vector
from starfed_core.base.errors import BadMessage
from starfed_core.job.data_table import Selection
from starfed_core.job.tables import ModelSettings


class LabelKind(Enum):
    NUMBER = auto()
    TWO_CLASSES = auto()
    """Coded 0 and 1."""
    MANY_CLASSES = auto()
    """Coded by position; the linear predictor then has a column for each class."""


Score = Literal["accuracy", "auc", "rmse", "concordance"]


@dataclass(frozen=True)
class LabelSummary:
    """Weighted, over all sites. The mean and the spread are 0 where the label has classes."""

    mean: float
    spread: float
    weight: float
    exposure: float


@dataclass(frozen=True)
class Start:
    intercept: float = 0.0
    label_center: float = 0.0
    """Taken off every label, so that residuals keep their digits where labels are far from zero."""


@dataclass(frozen=True)
class Likelihood:
    """Sums over all rows, at the fitted model."""

    rows: int
    rank: int
    loss: float
    log_weights: float
    saturated_loss: float
    omitted_terms: float
    """What the loss leaves out of the negative log-likelihood."""
    weight: float = 0.0
    pearson: float = 0.0

    @property
    def pearson_dispersion(self) -> float | None:
        return self.pearson / (self.rows - self.rank) if self.rows > self.rank else None


@dataclass(frozen=True)
class FitStatistics:
    deviance: float | None
    aic: float | None
    dispersion: float | None
    """None where the data leave nothing to estimate it from."""
    statistic: Literal["t", "z"] = "z"
    only_robust: bool = False
    """The loss is no likelihood, so only the sandwich gives standard errors."""
    further_parameters: int = 0
    """What the AIC counts beside the coefficients."""


@dataclass(frozen=True)
class Family(ABC):
    """One row's loss as a function of its linear predictor, and the statistics that go with it."""

    name: ClassVar[str]
    """As in `model.loss`."""
    title: ClassVar[str]
    """As in a sentence: "the Poisson loss"."""
    label_kind: ClassVar[LabelKind]
    scores: ClassVar[tuple[Score, ...]]
    """The held-out scores that make sense, beside the loss."""
    has_model_errors: ClassVar[bool] = True
    can_separate: ClassVar[bool]
    """Without a penalty the infimum may lie at infinity."""
    is_quadratic: ClassVar[bool] = False
    splits_by_columns: ClassVar[bool] = False
    can_be_private: ClassVar[bool] = False
    """Its curvature is bounded, and is greatest where the predictor is 0."""
    has_risk_sets: ClassVar[bool] = False
    """A row's loss depends on the other rows of its stratum, and there is no intercept."""
    takes_firth: ClassVar[bool] = False
    options: ClassVar[tuple[str, ...]] = ()
    """The keys of [model] that only some families read."""
    links: ClassVar[tuple[str, ...]] = ()
    """The first is the default."""
    ratio: ClassVar[str | None] = None
    """What the exponential of a coefficient is."""
    tail_step: ClassVar[float] = 1.0
    """Under separation, Newton's steps keep moving some predictor by at least about this much."""
    default_tolerance: ClassVar[float | None] = None
    alias_tolerance: ClassVar[float] = 1e-11
    """R's glm drops a column if no more than this share of its length is left beside those before it."""

    @classmethod
    def of(cls, model: ModelSettings) -> "Family":
        return cls()

    def with_shape(self, shape: float | None) -> "Family":
        """With the present estimate of its own parameter, if it has one."""
        return self

    @property
    def has_free_shape(self) -> bool:
        return False

    def shape_score(self, predictor: Vector, label: Vector) -> Vector:
        """The log-likelihood's slope in the logarithm of that parameter."""
        raise BadMessage(f"{self.title} has no parameter of its own")

    @property
    def needs_pearson(self) -> bool:
        return False

    @property
    def has_classes(self) -> bool:
        return self.label_kind is not LabelKind.NUMBER

    @property
    @abstractmethod
    def curvature_bound(self) -> float:
        """Over all predictors and labels; it may be infinite."""

    @abstractmethod
    def typical_curvature(self, label_spread: float) -> float:
        """A guess, which scales the first steps."""

    @abstractmethod
    def value(self, predictor: Vector, label: Vector) -> Vector: ...

    @abstractmethod
    def slope(self, predictor: Vector, label: Vector) -> Vector: ...

    @abstractmethod
    def curvature(self, predictor: Vector, label: Vector) -> Vector: ...

    @abstractmethod
    def mean(self, predictor: Vector) -> Vector:
        """The inverse of the link."""

    @abstractmethod
    def link(self, mean: float) -> float: ...

    @abstractmethod
    def start(self, labels: LabelSummary, may_center: bool) -> Start: ...

    @abstractmethod
    def statistics(self, sums: Likelihood) -> FitStatistics:
        """By the conventions of R's glm."""

    def typical_slope(self, label_spread: float) -> float:
        """Its order of magnitude is enough."""
        return label_spread or 1.0

    def exact_value(self, predictor: Vector, label: Vector) -> Vector:
        """The loss that is reported, where `value` only approximates it."""
        return self.value(predictor, label)

    def label_rules(self, label: Vector) -> Iterator[tuple[Mask, str]]:
        """For each rule on a numeric label: the rows that keep it, and what the others hold."""
        return iter(())

    def exposure(self, weights: Vector, offsets: Vector | None) -> float:
        """A site's part of `LabelSummary.exposure`."""
        return float(weights.sum())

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

    def takes_proportions(self, selection: Selection) -> bool:
        return False

    def classes_of(self, found: list[str], is_declared: bool) -> list[str] | None:
        """Where the family has a rule of its own for the label's classes."""
        return None

    def about_saturated(self, predictor: Vector, label: Vector) -> tuple[Vector, Vector] | None:
        """Where `likelihood_constants` would cancel the loss's digits: each row's loss beyond the saturated model's,
        and that model's whole negative log-likelihood."""
        return None

    def squared_error(self, loss: float, rows: int, weight: float) -> float:
        """Twice what the mean loss rises by, one standard error away from its minimum."""
        return 1 / weight

    def outputs(self, classes: int, is_penalised: bool) -> int:
        """How many vectors of coefficients there are."""
        return 1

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
