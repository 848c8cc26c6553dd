"""Sums over a site's rows that no method needs: for set-up, the certificate, inference and held-out scores."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from starfed_core.base.arrays import Mask, Matrix, Vector
from starfed_core.base.errors import BadMessage
from starfed_core.maths.families.base import Family
from starfed_core.maths.oracle import Oracle
from starfed_core.maths.packed import PackedMatrix
from starfed_core.maths.scores.bins import SCORE_BINS, bin_of
from starfed_core.maths.spread import is_held_by_few
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.message import Group, Message
from starfed_core.protocol.moments import ColumnMoments
from starfed_core.protocol.operation import Local, Query
from starfed_core.protocol.slots import Array, Length, Number, Triangle, sized

SATURATED, _NEARLY_SATURATED = 1e-6, 1e-3
"""Curvatures of rows that are fitted almost exactly."""


@dataclass(frozen=True)
class ExtremeRows(Message):
    """Each is 1 if the site has any such row, so a sum counts sites."""

    misfitted: Annotated[float, Number("misfits", Disclosure.EXTREME_ROWS)]
    saturated: Annotated[float, Number("saturated_rows", Disclosure.EXTREME_ROWS)]
    nearly_saturated: Annotated[float | None, Number("nearly_saturated_rows", Disclosure.EXTREME_ROWS)] = None
    """The first release does not say."""
    out_of_range: Annotated[float | None, Number("rows_out_of_range", Disclosure.EXTREME_ROWS)] = None
    smoothed: Annotated[float | None, Number("smoothed_rows", Disclosure.EXTREME_ROWS)] = None
    """These two only under a link that can leave the range of a chance."""

    @classmethod
    def of(cls, misfits: Mask, curvatures: Vector) -> ExtremeRows:
        least = curvatures.min(initial=np.inf) / max(curvatures.max(initial=0), 1)
        return cls(float(misfits.any()), float(least < SATURATED), float(least < _NEARLY_SATURATED))

    @property
    def least_curvature(self) -> float:
        """No row's is lower."""
        return 0.0 if self.saturated else _NEARLY_SATURATED if self.nearly_saturated == 0 else SATURATED


@dataclass(frozen=True)
class ExactLoss(Message):
    """For a loss that methods see smoothed."""

    value: Annotated[float, Number("unsmoothed", Disclosure.LOSS)]
    slack: Annotated[float, Number("slack", Disclosure.LOSS)]


@dataclass(frozen=True)
class NullSums(Message):
    """Of the model with nothing but one value of the intercept, and any offset."""

    half_deviance: Annotated[float, Number("null_loss", Disclosure.LIKELIHOOD_SUMS)]
    label_sums: Annotated[Vector, Array("label_sums", Disclosure.LIKELIHOOD_SUMS, Length.ANY)]
    """With many classes, the weight of each."""
    slope: Annotated[float | None, Number("null_slope", Disclosure.LIKELIHOOD_SUMS)] = None
    curvature: Annotated[float | None, Number("null_curvature", Disclosure.LIKELIHOOD_SUMS)] = None
    """These two only with an offset."""

    @classmethod
    def of(
        cls, family: Family, predictor: Vector, labels: Vector, weights: Vector, has_offset: bool
    ) -> NullSums | None:
        if (halves := family.half_deviance(predictor, labels)) is None:
            return None
        if predictor.ndim > 1:
            return cls(float(weights @ halves), np.bincount(labels.astype(int), weights, predictor.shape[1]) * 1.0)
        parts = (family.slope, family.curvature) if has_offset else ()
        return cls(
            float(weights @ halves),
            np.array([weights @ labels]),
            *(float(weights @ f(predictor, labels)) for f in parts),
        )


@dataclass(frozen=True)
class InferenceSums(Message):
    rows: Annotated[float, Number("rows", Disclosure.ROW_COUNT)]
    log_weights: Annotated[float, Number("log_weights", Disclosure.LIKELIHOOD_SUMS)]
    squared_gradients: Annotated[PackedMatrix, Triangle("meat", Disclosure.SQUARED_GRADIENTS)]
    saturated_loss: Annotated[float | None, Number("saturated", Disclosure.LIKELIHOOD_SUMS)] = None
    omitted_terms: Annotated[float | None, Number("log_factorials", Disclosure.LIKELIHOOD_SUMS)] = None
    beyond_saturated: Annotated[float | None, Number("beyond_saturated", Disclosure.LIKELIHOOD_SUMS)] = None
    of_saturated: Annotated[float | None, Number("of_saturated", Disclosure.LIKELIHOOD_SUMS)] = None
    """These two say the same as the last two and keep their digits. The first release lacks them, and the rest."""
    pearson: Annotated[float | None, Number("pearson", Disclosure.LIKELIHOOD_SUMS)] = None
    information: Annotated[PackedMatrix | None, Triangle("information", Disclosure.CURVATURE_MATRIX)] = None
    """Fisher's, where it is not the Hessian."""
    null: Annotated[NullSums | None, Group(NullSums)] = None


@dataclass(frozen=True)
class HeldOutSums(Message):
    rows: Annotated[float, Number("rows", Disclosure.HELD_OUT_SUMS)]
    weight: Annotated[float, Number("weight", Disclosure.HELD_OUT_SUMS)]
    loss: Annotated[float, Number("loss", Disclosure.HELD_OUT_SUMS)]
    correct: Annotated[float, Number("correct", Disclosure.HELD_OUT_SUMS)]
    squared_error: Annotated[float, Number("squared_error", Disclosure.HELD_OUT_SUMS)]
    positives: Annotated[Vector, Array("positives", Disclosure.HELD_OUT_SUMS, Length.ANY)]
    negatives: Annotated[Vector, Array("negatives", Disclosure.HELD_OUT_SUMS, Length.ANY)]
    unseen: Annotated[Vector | None, Array("unseen", Disclosure.HELD_OUT_SUMS, Length.ANY)] = None
    """For each term and then the label: 1 if many rows were left out for a level that training did not see."""
    withheld: Annotated[float | None, Number("withheld", Disclosure.HELD_OUT_SUMS)] = None
    """1 if the site's rules keep its sums, which are then given as 0."""

    events: Annotated[float | None, Number("events", Disclosure.HELD_OUT_SUMS)] = None
    pairs: Annotated[float | None, Number("pairs", Disclosure.HELD_OUT_SUMS)] = None
    """Of a survival model, for which `correct` counts the concordant ones."""
    deviance: Annotated[float | None, Number("deviance", Disclosure.HELD_OUT_SUMS)] = None
    """Only of a fold."""

    def emptied(self) -> HeldOutSums:
        survival = None if self.events is None else 0.0
        return HeldOutSums(0, 0, 0, 0, 0, np.zeros(SCORE_BINS), np.zeros(SCORE_BINS), events=survival, pairs=survival)

    @classmethod
    def of(cls, family: Family, predictor: Vector, labels: Vector, weights: Vector, least: int = 0) -> HeldOutSums:
        """`least` is the fewest rows that a bin of a histogram, or a loss, may show."""
        scores, no_histogram = family.scores, np.zeros(SCORE_BINS)
        ranks = "auc" in scores and not any(0 < np.count_nonzero(each) < least for each in (labels, 1 - labels))
        residuals = None if family.has_classes or least < 2 else np.sqrt(weights) * (family.mean(predictor) - labels)
        return cls(
            withheld=1.0 if residuals is not None and is_held_by_few(np.abs(residuals), least) else None,
            rows=len(labels),
            weight=float(weights.sum()),
            loss=float(weights @ family.exact_value(predictor, labels)),
            correct=float(weights @ _agreement(family, predictor, labels)) if "accuracy" in scores else 0.0,
            squared_error=float(weights @ (family.mean(predictor) - labels) ** 2) if "rmse" in scores else 0.0,
            positives=score_histogram(predictor, weights * labels, least) if ranks else no_histogram,
            negatives=score_histogram(predictor, weights * (1 - labels), least) if ranks else no_histogram,
        )


def _agreement(family: Family, predictor: Vector, labels: Vector) -> Vector:
    """For proportions, the share of the trials that are in the predicted class."""
    misses = np.abs(family.classify(predictor) - labels)
    return np.asarray(np.maximum(1 - misses, 0))


def score_histogram(predictor: Vector, weights: Vector, least: int = 0) -> Vector:
    """Weight by bin of the linear predictor."""
    if least > 1 and len(order := np.flatnonzero(weights)):
        order = order[np.argsort(predictor[order])]
        group = np.minimum(np.arange(len(order)) // least, max(len(order) // least, 1) - 1)
        predictor, weights = (
            np.bincount(group, predictor[order]) / np.bincount(group),
            np.bincount(group, weights[order]) * 1.0,
        )
    return np.bincount(bin_of(predictor), weights, SCORE_BINS).astype(float)


class RowOracle(Oracle):
    """A function that is a sum over rows."""

    @abstractmethod
    def hessian_on(self, x: Vector, chosen: Mask) -> Matrix:
        """The Hessian's rows and columns of these coordinates, among which are all where x is not 0."""

    @abstractmethod
    def gram(self, x: Vector | None) -> Matrix:
        """Of the design's columns, by the rows' shares of all weight. Given x, also by their curvatures there, and
        without the rows that it fits almost exactly."""

    @abstractmethod
    def unweighted_gram(self) -> Matrix:
        """X'X, which bounds how far a step moves any row's predictor."""

    @abstractmethod
    def row_moves(self, x: Vector, step: Vector) -> tuple[float, float]:
        """Over the rows that still count at x: the most that the step changes a predictor, and the most that it
        changes one for the worse."""

    @abstractmethod
    def weighted_sums(self) -> tuple[Vector, Vector]:
        """Of the design's columns and of their squares, by the rows' shares of all weight."""

    @abstractmethod
    def design_moments(self) -> ColumnMoments: ...

    @abstractmethod
    def extreme_rows(self, x: Vector) -> ExtremeRows | None:
        """None unless the family can separate, or has a boundary."""

    @abstractmethod
    def inference_sums(self, x: Vector) -> InferenceSums: ...

    def curvature_bound_times(self, direction: Vector) -> Vector:
        """By a matrix that lies above the Hessian at every point."""
        raise BadMessage("its model's curvature has no bound")

    def exact_loss(self, x: Vector) -> ExactLoss | None:
        """None unless the loss is smoothed."""
        return None

    def null_sums(self, intercept: float) -> NullSums | None:
        """None if the loss has no deviance."""
        return None

    @abstractmethod
    def held_out_sums(self, x: Vector) -> HeldOutSums:
        """x has all coordinates, since held-out rows may use columns that the training rows lack."""


def rows_of(local: Local) -> RowOracle:
    return local.holds(RowOracle)


@dataclass(frozen=True)
class DesignMoments(Query[ColumnMoments]):
    """Of the design's columns, where interactions keep them from following from the description."""

    wire_name, selected_by = "report", "moments"
    reply = ColumnMoments
    zeros: Annotated[Vector, Array("moments", length=Length.ANY)]

    def answer(self, local: Local) -> ColumnMoments:
        return rows_of(local).design_moments()


@dataclass(frozen=True)
class ScoreHeldOut(Query[HeldOutSums]):
    wire_name, selected_by = "report", "evaluation"
    reply = HeldOutSums
    point: Annotated[Vector, Array("evaluation", length=Length.ANY)]

    def answer(self, local: Local) -> HeldOutSums:
        return rows_of(local).held_out_sums(sized("the point", self.point, local.plan.size))

    def check(self, reply: HeldOutSums) -> None:
        for histogram in (reply.positives, reply.negatives):
            sized("a histogram", histogram, SCORE_BINS)
