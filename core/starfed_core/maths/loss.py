"""What set-up, the methods and the certificate know of a model's loss. A default that could mislead is left out."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import ClassVar, Literal

import numpy as np

from starfed_core.base.arrays import Mask, Vector
from starfed_core.base.needs import Need
from starfed_core.base.version import Edition
from starfed_core.job.data_table import Selection


class LabelKind(Enum):
    NUMBER = auto()
    TWO_CLASSES = auto()
    """Coded 0 and 1."""
    MANY_CLASSES = auto()
    """Coded by position."""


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
class Loss(ABC):
    name: ClassVar[str]
    """As in `model.loss`."""
    title: ClassVar[str]
    """As in a sentence: "the Poisson loss"."""
    label_kind: ClassVar[LabelKind]
    scores: ClassVar[tuple[Score, ...]]
    """The held-out scores that make sense, beside the loss."""
    can_separate: ClassVar[bool]
    """Without a penalty the infimum may lie at infinity."""
    is_quadratic: ClassVar[bool] = False
    offers: ClassVar[frozenset[Need]] = frozenset({Need.MODEL_ERRORS})
    is_by_class: ClassVar[bool] = False
    """Each class has coefficients of its own. Otherwise the classes have an order, by default that of their codes."""
    ignores_shifts: ClassVar[bool] = False
    """Adding a constant to all predictors changes nothing, so there is no intercept."""
    options: ClassVar[tuple[str, ...]] = ()
    """The keys of [model] that only some families read."""
    links: ClassVar[tuple[str, ...]] = ()
    """The first is the default."""
    edition: ClassVar[Edition] = Edition.FIRST
    """The oldest whose sites know it, where the job's keys do not show that."""
    scored_as: ClassVar[str | None] = None
    """The loss by which a stored model's predictions are validated, if not its own."""
    ratio: ClassVar[str | None] = None
    """What the exponential of a coefficient is."""
    difference: ClassVar[str | None] = None
    """What a coefficient itself is, where that has a name."""
    tail_step: ClassVar[float] = 1.0
    """Under separation, Newton's steps keep moving some predictor by at least about this much."""
    starts_from_products: ClassVar[bool] = False
    """Sums of products of the columns and the label give a good start; see `Family.working_line`."""
    curvature_growth: ClassVar[float | None] = None
    """Where a row's curvature is Fisher's information, and its third derivative is at most this many times that."""
    default_tolerance: ClassVar[float | None] = None
    alias_tolerance: ClassVar[float] = 1e-11
    """R's glm drops a column if no more than this share of its length is left beside those before it."""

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
    def start(self, labels: LabelSummary, may_center: bool) -> Start: ...

    @abstractmethod
    def statistics(self, sums: Likelihood) -> FitStatistics:
        """By the conventions of R's glm."""

    def typical_slope(self, label_spread: float) -> float:
        """Its order of magnitude is enough."""
        return label_spread or 1.0

    def label_rules(self, label: Vector) -> Iterator[tuple[Mask, str]]:
        """For each rule on a numeric label: the rows that keep it, and what the others hold."""
        return iter(())

    def exposure(self, weights: Vector, offsets: Vector | None) -> float:
        """A site's part of `LabelSummary.exposure`."""
        return float(weights.sum())

    def takes_proportions(self, selection: Selection) -> bool:
        return False

    def classes_of(self, found: list[str], is_declared: bool) -> list[str] | None:
        """Where the family has a rule of its own for the label's classes."""
        return None

    def squared_error(self, loss: float, rows: int, weight: float) -> float:
        """Twice what the mean loss rises by, one standard error away from its minimum."""
        return 1 / weight

    def outputs(self, classes: int, is_penalised: bool) -> int:
        """How many vectors of coefficients there are."""
        return 1

    def blocks(self, classes: int) -> dict[str, int]:
        """By name, the sizes of its blocks of parameters beside the coefficients. No penalty applies to them."""
        return {}

    def separating_outcomes(self, outcomes: int) -> Mask:
        """A level whose rows all have one of these has no finite coefficient. For a count, that is only zero."""
        return np.arange(outcomes) < (outcomes if self.has_classes else 1)
