"""A site's share of a regression's loss, and its derivatives."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from starfed_agent.data.design import matrix_moments
from starfed_agent.data.row_minimums import RowMinimums
from starfed_agent.oracles.observations import Observations, scaled_gram
from starfed_core.base.arrays import Mask, Matrix, Vector, pack, total
from starfed_core.maths.families.base import Family, LabelKind, Nonsmooth, Piecewise
from starfed_core.maths.packed import PackedMatrix
from starfed_core.maths.spectra import Operator, top_eigenvalue
from starfed_core.protocol.documents import Plan
from starfed_core.protocol.moments import ColumnMoments
from starfed_core.protocol.operations.reports import (
    ExactLoss,
    ExtremeRows,
    HeldOutSums,
    InferenceSums,
    NullSums,
    RowOracle,
)

_FITTED_EXACTLY = 1e-5


class Regression(RowOracle):
    """The sum of weight times loss over this site's rows, divided by the weight of all sites."""

    def __init__(
        self,
        data: Observations,
        family: Family,
        plan: Plan,
        held_out: Callable[[], Observations],
        row_minimums: RowMinimums,
    ) -> None:
        self._row_minimums = row_minimums
        self._data, self._family, self._plan, self._held_out = data, family, plan, held_out
        self._shares = data.weights / plan.total_weight
        self.rows, self._width = data.matrix.shape
        self.size = self._width * plan.outputs
        self._entries_per_row = data.matrix.size / max(self.rows, 1)

    def set_smoothing(self, smoothing: float) -> None:
        if not isinstance(self._family, Piecewise):
            super().set_smoothing(smoothing)
        elif smoothing != self._family.smoothing:
            self._family = replace(self._family, smoothing=smoothing)

    def _linear(self, data: Observations, x: Vector) -> Vector:
        return np.asarray(data.matrix @ x)

    def _predictor(self, data: Observations, x: Vector) -> Vector:
        linear = self._linear(data, x)
        return linear if data.offsets is None else linear + data.offsets

    def _pull_back(self, data: Observations, shares: Vector, by_row: Vector) -> Vector:
        return np.asarray(data.transposed @ (shares * by_row))

    def value(self, x: Vector) -> float:
        return float(self._shares @ self._family.value(self._predictor(self._data, x), self._data.labels))

    def gradient(self, x: Vector) -> Vector:
        data = self._data
        return self._pull_back(data, self._shares, self._family.slope(self._predictor(data, x), data.labels))

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        data, predictor = self._data, self._predictor(self._data, x)
        gradient = self._pull_back(data, self._shares, self._family.slope(predictor, data.labels))
        return float(self._shares @ self._family.value(predictor, data.labels)), gradient

    def sampled_gradient(self, x: Vector, count: int, rng: np.random.Generator) -> tuple[Vector, int]:
        if (drawn := self._row_minimums.draw_batch(self.rows, count, rng)) is None:
            return self.gradient(x), self.rows
        batch, count = self._data.take(drawn), len(drawn)
        shares = batch.weights * (self.rows / count / self._plan.total_weight)
        return self._pull_back(batch, shares, self._family.slope(self._predictor(batch, x), batch.labels)), count

    def _curvatures(self, data: Observations, x: Vector) -> Vector:
        return self._family.curvature(self._predictor(data, x), data.labels)

    def hessian_times(self, x: Vector) -> Operator:
        data, curvatures = self._data, self._curvatures(self._data, x)
        return lambda direction: self._pull_back(data, self._shares, curvatures * self._linear(data, direction))

    def hessian(self, x: Vector) -> Matrix:
        return self._summed(lambda chunk: self._chunk_hessian(chunk, x)) / self._plan.total_weight

    def hessian_on(self, x: Vector, chosen: Mask) -> Matrix:
        columns = chosen.reshape(self._width, -1).any(axis=1)
        if not columns.any():
            return np.zeros((0, 0))
        data, whole = replace(self._data, matrix=self._data.matrix[:, columns]), np.repeat(columns, self._plan.outputs)
        hessian = type(self)(data, self._family, self._plan, self._held_out, self._row_minimums).hessian(x[whole])
        return hessian[np.ix_(chosen[whole], chosen[whole])]

    def _chunk_hessian(self, chunk: Observations, x: Vector) -> Matrix:
        return scaled_gram(chunk.matrix, np.sqrt(chunk.weights * self._curvatures(chunk, x)))

    def _scores(self, chunk: Observations, x: Vector) -> tuple[Any, Vector]:
        """Each row's score is a row of the matrix times its factor."""
        return chunk.matrix, chunk.weights * self._family.slope(self._predictor(chunk, x), chunk.labels)

    def _summed(self, matrix_of: Callable[[Observations], Matrix]) -> Matrix:
        chunks = self._data.chunks(self._entries_per_row if self._plan.outputs == 1 else self.size)
        return sum(map(matrix_of, chunks), np.zeros((self.size, self.size)))

    def diagonal(self, x: Vector) -> Vector:
        diagonal = np.zeros(self.size)
        for chunk in self._data.chunks(self._entries_per_row):
            squared = replace(chunk, matrix=chunk.matrix**2)
            diagonal += self._pull_back(squared, chunk.weights, self._curvatures(chunk, x))
        return diagonal / self._plan.total_weight

    def drift(self, old: Vector, new: Vector) -> float:
        before, after = self._curvatures(self._data, old), self._curvatures(self._data, new)
        return float(np.sum(self._shares @ np.abs(after - before)) / max(np.sum(self._shares @ after), 1e-300))

    def lipschitz(self) -> float:
        data = self._data
        top = top_eigenvalue(lambda v: data.transposed @ (self._shares * (data.matrix @ v)), self._width)
        return top * self._family.curvature_bound

    def curvature_bound_times(self, direction: Vector) -> Vector:
        return self._family.curvature_bound * self._pull_back(
            self._data, self._shares, self._linear(self._data, direction)
        )

    def _pull_of_rows(self, data: Observations, x: Vector) -> tuple[Vector, Vector]:
        """The size of each row's slope and of its curvature; with several classes, the largest."""
        predictor, shape = self._predictor(data, x), (len(data.labels), self._classes)
        slopes, curvatures = self._family.slope(predictor, data.labels), self._family.curvature(predictor, data.labels)
        return np.abs(slopes).reshape(shape).max(axis=1), curvatures.reshape(shape).max(axis=1)

    @property
    def _classes(self) -> int:
        """How many numbers a row's predictor has."""
        return len(self._plan.classes) if self._family.label_kind is LabelKind.MANY_CLASSES else 1

    def gram(self, x: Vector | None) -> Matrix:
        data, gram = self._data, np.zeros((self._width, self._width))
        if x is not None:
            slopes, curvatures = self._pull_of_rows(data, x)
            counts = self._row_minimums.at_least(np.maximum(slopes, curvatures), _FITTED_EXACTLY)
            data = replace(data, weights=data.weights * curvatures * counts)
        for chunk in data.chunks(self._entries_per_row):
            gram += scaled_gram(chunk.matrix, np.sqrt(chunk.weights / self._plan.total_weight))
        return gram

    def row_moves(self, x: Vector, step: Vector) -> tuple[float, float]:
        data, (pulls, curvatures) = self._data, self._pull_of_rows(self._data, x)
        change, counts = self._linear(data, step), np.maximum(pulls, curvatures) > 0
        rises = (self._family.slope(self._predictor(data, x), data.labels) * change).reshape(self.rows, self._classes)
        moves = np.abs(change) if change.ndim == 1 else np.ptp(change, axis=1)
        return moves[counts].max(initial=0), (rises.sum(axis=1)[pulls > 0] / pulls[pulls > 0]).max(initial=0)

    def weighted_sums(self) -> tuple[Vector, Vector]:
        squares = total([(chunk.matrix**2).T @ chunk.weights for chunk in self._data.chunks(self._entries_per_row)])
        return self._data.transposed @ self._shares, squares / self._plan.total_weight

    def design_moments(self) -> ColumnMoments:
        return matrix_moments(self._data.matrix).take(slice(self._plan.intercept, None)).message()

    def exact_loss(self, x: Vector) -> ExactLoss | None:
        if not isinstance(family := self._family, Nonsmooth):
            return None
        predictor, labels = self._predictor(self._data, x), self._data.labels
        value, slack = family.exact_value(predictor, labels), family.slack(predictor, labels)
        return ExactLoss(float(self._shares @ value), float(self._shares @ slack))

    def extreme_rows(self, x: Vector) -> ExtremeRows | None:
        if not self._family.can_separate:
            return None
        misfits = self._family.misfits(self._linear(self._data, x), self._data.labels)
        return ExtremeRows.of(misfits, self._curvatures(self._data, x))

    def inference_sums(self, x: Vector) -> InferenceSums:
        data, family, predictor = self._data, self._family, self._predictor(self._data, x)
        labels, weights = data.labels, data.weights
        if data.clusters is None:
            squared = self._summed(lambda chunk: scaled_gram(*self._scores(chunk, x)))
        else:
            squared = data.squared_scores(*self._scores(data, x))
        trials = (weights if data.trials is None else data.trials) if self._plan.has_proportions else None
        constants = family.likelihood_constants(labels, weights, trials) or (None, None)
        sums = InferenceSums(float(self.rows), float(np.log(weights).sum()), PackedMatrix(pack(squared)), *constants)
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
        return NullSums.of(self._family, predictor, data.labels, data.weights, data.offsets is not None)

    def shape_scores(self, x: Vector, shapes: Vector) -> Vector:
        data, predictor = self._data, self._predictor(self._data, x)
        families = (self._family.with_shape(abs(shape)) for shape in shapes.tolist())
        return np.array([data.weights @ family.shape_score(predictor, data.labels) for family in families])

    def bias_terms(self, x: Vector, inverse: Matrix) -> tuple[Vector, Matrix]:
        if not self._family.takes_firth:
            return super().bias_terms(x, inverse)
        gradient, hessian, weight = np.zeros(self.size), np.zeros((self.size, self.size)), self._plan.total_weight
        for chunk in self._data.chunks(self.size):
            curvatures, rows = self._curvatures(chunk, x), chunk.matrix
            lengths = np.asarray((rows * (rows @ inverse)).sum(axis=1)).ravel()
            leverages = np.maximum(chunk.weights / weight * curvatures * lengths, 0)
            gradient += rows.T @ (leverages * (self._family.mean(self._predictor(chunk, x)) - 0.5))
            hessian += scaled_gram(rows, np.sqrt(leverages * curvatures))
        return gradient / weight, hessian / weight

    def held_out_sums(self, x: Vector) -> HeldOutSums:
        data = self._held_out()
        sums = HeldOutSums.of(
            self._family, self._predictor(data, x), data.labels, data.weights, self._row_minimums.histogram_bin
        )
        return replace(sums, unseen=data.unseen)
