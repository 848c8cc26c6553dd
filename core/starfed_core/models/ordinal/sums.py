"""A site's share of the ordinal loss.

A row's chance is expit(u) expit(-l) (1 - exp(-g)), where u and l are its class's upper and lower threshold less its
predictor, and g = u - l. So its loss is two logistic losses and a barrier, each of one linear form in the parameters.
It is therefore convex, and the logistic model's test for separation holds, with the barrier as a third row.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit

from starfed_core.base.arrays import Mask, Matrix, Vector
from starfed_core.base.errors import BadMessage
from starfed_core.maths.loss import Loss
from starfed_core.maths.scores.bins import SCORE_BINS
from starfed_core.maths.spectra import Operator
from starfed_core.models.observations import Observations, scaled_gram
from starfed_core.models.ordinal.thresholds import class_chances, for_equal_classes
from starfed_core.models.site_sums import ChunkedSums, SiteRows
from starfed_core.protocol.operations.reports import ExtremeRows, HeldOutSums, InferenceSums, NullSums

_ENDS = np.array([[np.inf], [-np.inf], [np.inf]])
"""The forms of a threshold that the first or the last class lacks, at which they add nothing."""


class OrdinalSums(ChunkedSums[Loss]):
    """Arrays with three rows are for u, l and g."""

    def __init__(self, site: SiteRows, loss: Loss) -> None:
        super().__init__(site, loss)
        self._classes = len(site.plan.classes)
        if self._classes < 2 or site.plan.blocks != loss.blocks(self._classes) or site.plan.outputs != 1:
            raise BadMessage("its plan does not fit an ordinal model")

    def _thresholds(self, x: Vector) -> Vector:
        """All NaN unless they are in order, which a method takes for a step too long."""
        own = x[self._width :]
        shifts = np.append(0.0, own)
        found = for_equal_classes(self._classes) + shifts
        return found if (np.diff(found) > 0).all() else np.full(len(found), np.nan)

    def _has_forms(self, data: Observations) -> Mask:
        upper, lower = data.labels < self._classes - 1, data.labels > 0
        return np.array([upper, lower, upper & lower])

    def _forms(self, data: Observations, thresholds: Vector, predictor: Vector) -> Matrix:
        padded, own = np.concatenate([[0.0], thresholds, [0.0]]), data.labels.astype(int)
        upper, lower = padded[own + 1], padded[own]
        forms = [upper - predictor, lower - predictor, upper - lower]
        return np.array(forms)

    def _predictor(self, data: Observations, x: Vector) -> Vector:
        return np.asarray(data.matrix @ x[: self._width] + (0.0 if data.offsets is None else data.offsets))

    def _at(self, data: Observations, x: Vector) -> Matrix:
        return np.where(self._has_forms(data), self._forms(data, self._thresholds(x), self._predictor(data, x)), _ENDS)

    def _along(self, direction: Vector) -> Matrix:
        data, width = self._data, self._width
        moves = self._forms(data, np.append(0.0, direction[width:]), data.matrix @ direction[:width])
        return np.asarray(moves * self._has_forms(data))

    def _by_threshold(self, data: Observations, upper: Vector, lower: Vector) -> Any:
        """Each row's two numbers, in the columns of its thresholds in the further block."""
        own, rows = data.labels.astype(int), np.tile(np.arange(len(upper)), 2)
        entries = np.append(upper, lower), (rows, np.append(own + 1, own))
        return sparse.csr_array(entries, (len(own), self._classes + 1))[:, 2:-1]

    def _summed_by_threshold(self, data: Observations, upper: Vector, lower: Vector) -> Vector:
        own, count = data.labels.astype(int), self._classes + 1
        return np.asarray(np.bincount(own + 1, upper, count) + np.bincount(own, lower, count), dtype=float)[2:-1]

    def _pull_back(self, by_form: Matrix) -> Vector:
        (upper, lower, gap), data = self._shares * by_form, self._data
        return np.append(
            -(data.transposed @ (upper + lower)), self._summed_by_threshold(data, upper + gap, lower - gap)
        )

    def value(self, x: Vector) -> float:
        return float(self._shares @ _losses(self._at(self._data, x)))

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        forms = self._at(self._data, x)
        return float(self._shares @ _losses(forms)), self._pull_back(_slopes(forms))

    def hessian_times(self, x: Vector) -> Operator:
        curvatures = _curvatures(self._at(self._data, x))
        return lambda direction: self._pull_back(curvatures * self._along(direction))

    def _chunk_hessian(self, chunk: Observations, x: Vector) -> Matrix:
        upper, lower, gap = chunk.weights * _curvatures(self._at(chunk, x))
        cross = -(self._by_threshold(chunk, upper, lower).T @ chunk.matrix)
        cross = cross.toarray() if sparse.issparse(cross) else cross
        own = scaled_gram(self._by_threshold(chunk, np.ones(len(gap)), -np.ones(len(gap))), np.sqrt(gap))
        own += np.diag(self._summed_by_threshold(chunk, upper, lower))
        return np.block([[scaled_gram(chunk.matrix, np.sqrt(upper + lower)), cross.T], [cross, own]])

    def diagonal(self, x: Vector) -> Vector:
        diagonal = np.zeros(self.size)
        for chunk in self._data.chunks(self._entries_per_row):
            upper, lower, gap = chunk.weights * _curvatures(self._at(chunk, x))
            of_thresholds = self._summed_by_threshold(chunk, upper + gap, lower + gap)
            diagonal += np.append((chunk.matrix**2).T @ (upper + lower), of_thresholds)
        return diagonal / self._plan.total_weight

    def _scores(self, chunk: Observations, x: Vector) -> tuple[Any, Vector]:
        upper, lower, gap = _slopes(self._at(chunk, x))
        of_columns = sparse.diags_array(-upper - lower) @ chunk.matrix
        of_thresholds = self._by_threshold(chunk, upper + gap, lower - gap)
        if sparse.issparse(of_columns):
            return sparse.hstack([of_columns, of_thresholds], format="csr"), chunk.weights
        return np.hstack([of_columns, of_thresholds.toarray()]), chunk.weights

    def _pull_of_rows(self, data: Observations, x: Vector) -> tuple[Vector, Vector]:
        forms = self._at(data, x)
        return np.abs(_slopes(forms)[:2]).max(axis=0), _curvatures(forms)[:2].max(axis=0)

    def row_moves(self, x: Vector, step: Vector) -> tuple[float, float]:
        forms, moves = self._at(self._data, x), self._along(step)
        moves[2] /= -np.expm1(-forms[2])  # the barrier's slope changes by its own size over this much
        slopes = _slopes(forms)
        return np.abs(moves)[slopes != 0].max(initial=0), (np.sign(slopes) * moves).max(initial=0)

    def extreme_rows(self, x: Vector) -> ExtremeRows:
        data, has_forms = self._data, self._has_forms(self._data)[:2]
        upper, lower, _ = self._at(replace(data, offsets=None), x)
        return ExtremeRows.of((upper <= 0) | (lower >= 0), _curvatures(self._at(data, x))[:2][has_forms])

    def inference_sums(self, x: Vector) -> InferenceSums:
        """The null model's deviance follows from the classes' weights."""
        by_class = np.bincount(self._data.labels.astype(int), self._data.weights, self._classes) * 1.0
        return replace(self._inference_sums(x), null=NullSums(0.0, by_class))

    def held_out_sums(self, x: Vector) -> HeldOutSums:
        data, no_histogram = self._site.held_out(), np.zeros(SCORE_BINS)
        is_right = class_chances(self._thresholds(x), self._predictor(data, x)).argmax(axis=1) == data.labels
        weight, loss = float(data.weights.sum()), float(data.weights @ _losses(self._at(data, x)))
        return HeldOutSums(
            len(is_right), weight, loss, float(data.weights @ is_right), 0.0, no_histogram, no_histogram, data.unseen
        )


def _losses(forms: Matrix) -> Vector:
    upper, lower, gap = forms
    return np.asarray(np.logaddexp(0, -upper) + np.logaddexp(0, lower) - np.log(-np.expm1(-gap)))


def _slopes(forms: Matrix) -> Matrix:
    upper, lower, gap = forms
    return np.array([-expit(-upper), expit(lower), np.exp(-gap) / np.expm1(-gap)])


def _curvatures(forms: Matrix) -> Matrix:
    tails = np.exp(-np.abs(forms))
    roots = [1 + tails[0], 1 + tails[1], np.expm1(-forms[2])]
    squares = np.array(roots) ** 2
    return np.asarray(tails / squares)
