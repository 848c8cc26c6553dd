"""A site's share of a regression's loss, and its derivatives."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from starfed_core.base.arrays import Matrix, Vector, pack
from starfed_core.maths.families.base import Family, Nonsmooth, Piecewise
from starfed_core.maths.families.bounded import Bounded
from starfed_core.maths.loss import LabelKind
from starfed_core.maths.packed import PackedMatrix
from starfed_core.maths.spectra import Operator, top_eigenvalue
from starfed_core.models.glm.cross_products import cross_products
from starfed_core.models.glm.scoring import RegressionScores
from starfed_core.models.observations import Observations, scaled_gram
from starfed_core.models.site_sums import ChunkedSums
from starfed_core.protocol.operations.first_reply import CrossedRows, CrossProducts
from starfed_core.protocol.operations.reports import ExactLoss, ExtremeRows, HeldOutSums, InferenceSums, NullSums
from starfed_core.protocol.operations.scoring import PredictedRows

_LEAST_CHANCE = 1e-5
"""As in glmnet, so that one row which a fold's fit gets wholly wrong does not decide the curve."""


class Regression(ChunkedSums[Family], CrossedRows, PredictedRows):
    def set_smoothing(self, smoothing: float) -> None:
        if not isinstance(self._loss, Piecewise | Bounded):
            super().set_smoothing(smoothing)
        elif smoothing != self._loss.smoothing:
            self._loss = replace(self._loss, smoothing=smoothing)
            self._slope = self._loss.slope_at(self._data.labels)

    @cached_property
    def _slope(self) -> Callable[[Vector], Vector]:
        """Of each row, from its predictor."""
        return self._loss.slope_at(self._data.labels)

    def _linear(self, data: Observations, x: Vector) -> Vector:
        return np.asarray(data.matrix @ x)

    def _predictor(self, data: Observations, x: Vector) -> Vector:
        linear = self._linear(data, x)
        return linear if data.offsets is None else linear + data.offsets

    def _pull_back(self, data: Observations, shares: Vector, by_row: Vector) -> Vector:
        return np.asarray(data.transposed @ (shares * by_row))

    def value(self, x: Vector) -> float:
        return float(self._shares @ self._loss.value(self._predictor(self._data, x), self._data.labels))

    def gradient(self, x: Vector) -> Vector:
        data = self._data
        return self._pull_back(data, self._shares, self._slope(self._predictor(data, x)))

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        data, predictor = self._data, self._predictor(self._data, x)
        gradient = self._pull_back(data, self._shares, self._slope(predictor))
        return float(self._shares @ self._loss.value(predictor, data.labels)), gradient

    def sampled_gradient(self, x: Vector, count: int, rng: np.random.Generator) -> tuple[Vector, int]:
        if (drawn := self._site.minimums.draw_batch(self.rows, count, rng)) is None:
            return self.gradient(x), self.rows
        batch, count = self._data.take(drawn), len(drawn)
        shares = batch.weights * (self.rows / count / self._plan.total_weight)
        return self._pull_back(batch, shares, self._loss.slope(self._predictor(batch, x), batch.labels)), count

    def _curvatures(self, data: Observations, x: Vector) -> Vector:
        return self._loss.curvature(self._predictor(data, x), data.labels)

    def hessian_times(self, x: Vector) -> Operator:
        data, curvatures = self._data, self._curvatures(self._data, x)
        return lambda direction: self._pull_back(data, self._shares, curvatures * self._linear(data, direction))

    def _chunk_hessian(self, chunk: Observations, x: Vector) -> Matrix:
        return scaled_gram(chunk.matrix, np.sqrt(chunk.weights * self._curvatures(chunk, x)))

    def _scores(self, chunk: Observations, x: Vector) -> tuple[Any, Vector]:
        return chunk.matrix, chunk.weights * self._loss.slope(self._predictor(chunk, x), chunk.labels)

    def diagonal(self, x: Vector) -> Vector:
        diagonal = np.zeros(self.size)
        for chunk in self._data.chunks(self._entries_per_row):
            squared = replace(chunk, matrix=chunk.matrix**2)
            diagonal += self._pull_back(squared, chunk.weights, self._curvatures(chunk, x))
        return diagonal / self._plan.total_weight

    def drift(self, old: Vector, new: Vector) -> float:
        change = whole = 0.0
        for chunk in self._data.chunks(self._entries_per_row):
            before, after = self._curvatures(chunk, old), self._curvatures(chunk, new)
            shares = chunk.weights / self._plan.total_weight
            change, whole = change + np.sum(shares @ np.abs(after - before)), whole + np.sum(shares @ after)
        return float(change) / max(float(whole), 1e-300)

    def lipschitz(self) -> float:
        data = self._data
        top = top_eigenvalue(lambda v: data.transposed @ (self._shares * (data.matrix @ v)), self._width)
        return top * self._loss.curvature_bound

    def curvature_bound_times(self, direction: Vector) -> Vector:
        return self._loss.curvature_bound * self._pull_back(
            self._data, self._shares, self._linear(self._data, direction)
        )

    def _pull_of_rows(self, data: Observations, x: Vector) -> tuple[Vector, Vector]:
        predictor, shape = self._predictor(data, x), (len(data.labels), self._classes)
        slopes, curvatures = self._loss.slope(predictor, data.labels), self._loss.curvature(predictor, data.labels)
        return np.abs(slopes).reshape(shape).max(axis=1), curvatures.reshape(shape).max(axis=1)

    @property
    def _classes(self) -> int:
        """How many numbers a row's predictor has."""
        return len(self._plan.classes) if self._loss.is_by_class else 1

    def row_moves(self, x: Vector, step: Vector) -> tuple[float, float]:
        data, (pulls, curvatures) = self._data, self._pull_of_rows(self._data, x)
        change, counts = self._linear(data, step), np.maximum(pulls, curvatures) > 0
        rises = (self._loss.slope(self._predictor(data, x), data.labels) * change).reshape(self.rows, self._classes)
        moves = np.abs(change) if change.ndim == 1 else np.ptp(change, axis=1)
        return moves[counts].max(initial=0), (rises.sum(axis=1)[pulls > 0] / pulls[pulls > 0]).max(initial=0)

    def exact_loss(self, x: Vector) -> ExactLoss | None:
        if not isinstance(family := self._loss, Nonsmooth):
            return None
        predictor, labels = self._predictor(self._data, x), self._data.labels
        value, slack = family.exact_value(predictor, labels), family.slack(predictor, labels)
        return ExactLoss(float(self._shares @ value), float(self._shares @ slack))

    def extreme_rows(self, x: Vector) -> ExtremeRows | None:
        if not (self._loss.can_separate or isinstance(self._loss, Bounded)):
            return None
        misfits, ends = [], []
        for chunk in self._data.chunks(self._entries_per_row):
            misfits.append(self._loss.misfits(self._linear(chunk, x), chunk.labels).any())
            curvatures = self._curvatures(chunk, x)
            ends += [curvatures.min(), curvatures.max()] if curvatures.size else []
        found = ExtremeRows.of(np.array(misfits), np.array(ends))
        if not isinstance(family := self._loss, Bounded):
            return found
        predictor = self._predictor(self._data, x)
        outside, smoothed = family.out_of_range(predictor), family.smoothed(predictor, self._data.labels)
        return replace(found, out_of_range=float(outside.any()), smoothed=float(smoothed.any()))

    def inference_sums(self, x: Vector) -> InferenceSums:
        data, family, predictor = self._data, self._loss, self._predictor(self._data, x)
        labels, weights = data.labels, data.weights
        trials = (weights if data.trials is None else data.trials) if self._plan.has_proportions else None
        saturated, omitted = family.likelihood_constants(labels, weights, trials) or (None, None)
        sums = replace(self._inference_sums(x), saturated_loss=saturated, omitted_terms=omitted)
        if parts := family.about_saturated(predictor, labels):
            sums = replace(sums, beyond_saturated=float(weights @ parts[0]), of_saturated=float(weights @ parts[1]))
        if (variances := family.expected_curvature(predictor)) is not None:
            information = scaled_gram(data.matrix, np.sqrt(self._shares * variances))
            sums = replace(sums, information=PackedMatrix(pack(information)))
        if family.needs_pearson:
            variances = family.curvature(predictor, labels) if variances is None else variances
            sums = replace(
                sums, pearson=float(weights @ (family.slope(predictor, labels) ** 2 / np.maximum(variances, 1e-300)))
            )
        return replace(sums, null=self.null_sums(self._plan.start_intercept))

    def null_sums(self, intercept: float) -> NullSums | None:
        data = self._data
        predictor = self._predictor(data, np.zeros(self.size)) + intercept
        return NullSums.of(self._loss, predictor, data.labels, data.weights, data.offsets is not None)

    def cross_products(self, most_error: float | None) -> CrossProducts | None:
        return cross_products(self._data, self._loss, most_error)

    def held_out_sums(self, x: Vector) -> HeldOutSums:
        data = self._site.held_out()
        sums = HeldOutSums.of(self._loss, self._predictor(data, x), data.labels, data.weights, self._site.minimums.cell)
        return replace(sums, unseen=data.unseen)

    def scored_at(self, points: Matrix) -> RegressionScores:
        return RegressionScores(self._site, self._loss, points)

    def _fold_sums(self, x: Vector) -> HeldOutSums:
        sums, data, family = super()._fold_sums(x), self._site.held_out(), self._loss
        predictor = self._predictor(data, x)
        if family.label_kind is LabelKind.TWO_CLASSES and not isinstance(family, Nonsmooth):
            predictor = np.clip(predictor, family.link(_LEAST_CHANCE), family.link(1 - _LEAST_CHANCE))
        if (halves := family.half_deviance(predictor, data.labels)) is None:
            return sums
        if family.is_by_class:
            halves = np.clip(halves, -np.log1p(-_LEAST_CHANCE), -np.log(_LEAST_CHANCE))
        return replace(sums, deviance=2 * float(data.weights @ halves))

    def keeps_curvature(self, x: Vector, reference: Vector, share: float) -> bool:
        now, before = self._curvatures(self._data, x), self._curvatures(self._data, reference)
        return not self._loss.is_by_class and bool((now >= share * before).all())
