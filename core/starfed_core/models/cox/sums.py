"""A site's share of a Cox model's loss, and its derivatives. Risk sets never reach beyond the site."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from starfed_core.base.arrays import Indices, Mask, Matrix, Vector, pack
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.loss import Loss
from starfed_core.maths.packed import PackedMatrix
from starfed_core.maths.scores.bins import SCORE_BINS
from starfed_core.maths.spectra import Operator
from starfed_core.models.cox.concordance import concordance
from starfed_core.models.cox.likelihood import PartialLikelihood
from starfed_core.models.cox.risk_sets import RiskSets
from starfed_core.models.cox.scoring import CoxScores
from starfed_core.models.site_sums import SiteRows, SiteSums
from starfed_core.protocol.operations.of_models import SurvivalRows, SurvivalSums, TimeTrend
from starfed_core.protocol.operations.reports import ExtremeRows, HeldOutSums, InferenceSums
from starfed_core.protocol.operations.scoring import PredictedRows

_FLAT = 1e-13
"""Of a column's squares: what rounding leaves of one that is constant within every risk set."""


class CoxRegression(SiteSums[Loss], SurvivalRows, PredictedRows):
    def __init__(self, site: SiteRows, loss: Loss, settings: ModelSettings) -> None:
        super().__init__(site, loss)
        if (spans := site.data.spans) is None:
            raise BadMessage("a Cox model without times")
        self._settings, self._share, data = settings, 1 / site.plan.total_weight, site.data
        # In the order of time, every sum over risk sets reads memory in sequence.
        order = np.argsort(spans.stops)[::-1]
        spans, weights = spans.take(order), data.weights if (data.weights == 1).all() else data.weights[order]
        self._sets = RiskSets(spans, (data.labels == 1)[order], weights, settings.ties == "efron")
        self._offsets = None if data.offsets is None else data.offsets[order]
        self._clusters = None if data.clusters is None else data.clusters[order]
        self._columns = _centred(_dense_in_order(data.matrix, order), spans.strata)
        self._latest: tuple[Vector, PartialLikelihood] | None = None

    def _over(self, site: SiteRows) -> Self:
        return type(self)(site, self._loss, self._settings)

    def _predictor(self, x: Vector) -> Vector:
        return np.asarray(self._columns @ x + (0.0 if self._offsets is None else self._offsets))

    def _at(self, x: Vector) -> PartialLikelihood:
        """A visit asks several things at one point."""
        if self._latest is None or not np.array_equal(x, self._latest[0]):
            self._latest = None
            self._latest = x.copy(), PartialLikelihood(self._sets, self._predictor(x))
        return self._latest[1]

    def value(self, x: Vector) -> float:
        return self._share * self._at(x).loss

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        at = self._at(x)
        return self._share * at.loss, self._share * (at.slopes() @ self._columns)

    def hessian(self, x: Vector) -> Matrix:
        return self.hessian_on(x, np.ones(self.size, dtype=bool))

    def hessian_on(self, x: Vector, chosen: Mask) -> Matrix:
        information = self._at(x).information(self._columns if chosen.all() else self._columns[:, chosen])
        np.fill_diagonal(information, np.maximum(information.diagonal(), 0))
        return self._share * information

    def hessian_times(self, x: Vector) -> Operator:
        at = self._at(x)
        return lambda direction: self._share * (at.curvature_times(self._columns @ direction) @ self._columns)

    def diagonal(self, x: Vector) -> Vector:
        return self._share * np.maximum(self._at(x).diagonal(self._columns), 0)

    def drift(self, old: Vector, new: Vector) -> float:
        before, after = self._at(old).expected, self._at(new).expected
        return float(np.abs(after - before).sum() / max(after.sum(), 1e-300))

    def gram(self, x: Vector | None) -> Matrix:
        """Of the columns less their means in each risk set, since only that much of them counts. No row is fitted
        by itself, so at a point there is nothing to leave out and nothing to learn."""
        if x is not None:
            return np.zeros((self.size, self.size))
        information = self.hessian(np.zeros(self.size))
        squares = np.array([self._at(np.zeros(self.size)).expected @ column**2 for column in self._columns.T])
        is_flat = information.diagonal() <= _FLAT * self._share * squares
        return np.asarray(information * np.outer(~is_flat, ~is_flat))

    def row_moves(self, x: Vector, step: Vector) -> tuple[float, float]:
        return 2 * float(np.abs(self._columns @ step).max(initial=0)), 0.0

    def extreme_rows(self, x: Vector) -> ExtremeRows:
        """Single rows bound nothing here, so the server must look at the curvature."""
        return ExtremeRows(1.0, 1.0, 1.0)

    def inference_sums(self, x: Vector) -> InferenceSums:
        data, scores = replace(self._data, clusters=self._clusters), self._at(x).score_residuals(self._columns)
        squared = scores.T @ scores if data.clusters is None else data.squared_scores(scores, np.ones(self.rows))
        return InferenceSums(float(self.rows), 0.0, PackedMatrix(pack(squared)))

    def survival_sums(self, x: Vector, with_trend: bool) -> SurvivalSums:
        sets, self._latest = self._sets, None
        pairs = concordance(sets, self._predictor(x))
        sums = SurvivalSums(len(sets.events), self._at(np.zeros(self.size)).loss, *pairs)
        if not with_trend:
            return sums
        uses_log = self._settings.time_transform == "log"
        if uses_log and (sets.times <= 0).any():
            raise InputError('an event at a time of 0 or less has no logarithm; use model.time_transform = "identity"')
        times, at = np.log(sets.times) if uses_log else sets.times, self._at(x)
        matrices = (PackedMatrix(pack(each)) for each in at.informations(self._columns, times, times**2))
        return replace(sums, trend=TimeTrend(-at.slopes(times) @ self._columns, *matrices))

    def held_out_sums(self, x: Vector) -> HeldOutSums:
        data = self._site.held_out()
        tested, no_histogram = self._over(replace(self._site, data=data)), np.zeros(SCORE_BINS)
        concordant, pairs = concordance(tested._sets, tested._predictor(x))
        sums = HeldOutSums(
            tested.rows, float(data.weights.sum()), tested._at(x).loss, concordant, 0, no_histogram, no_histogram
        )
        return replace(sums, unseen=data.unseen, events=len(tested._sets.events), pairs=pairs)

    def scored_at(self, points: Matrix) -> CoxScores:
        return CoxScores(self._site, self._loss, points, self._settings.ties == "efron")

    def _fold_sums(self, x: Vector) -> HeldOutSums:
        """A fold's own risk sets are small, so its deviance is what it adds to that of the other rows (Verweij and van
        Houwelingen, "Cross-validation in survival analysis"). As in glmnet, a fold weighs as much as its events."""
        site, fold = self._site, self._site.held_out()
        assert site.folds is not None
        sums, whole = self.held_out_sums(x), self._over(replace(site, data=site.folds.data))
        added = whole._at(x).loss - self._at(x).loss
        return replace(sums, deviance=2 * added, events=float(fold.weights @ (fold.labels == 1)))


def _dense_in_order(matrix: Any, order: Indices) -> Matrix:
    if not isinstance(matrix, np.ndarray):
        return np.asarray(rows.toarray(order="F") if sparse.issparse(rows := matrix[order]) else rows)
    columns = np.empty(matrix.shape, order="F")
    for at in range(matrix.shape[1]):
        columns[:, at] = matrix[order, at]
    return columns


def _centred(columns: Matrix, strata: Indices) -> Matrix:
    """In place. Within each stratum, and first on one of its rows, so that what is constant there is exactly 0."""
    if len(columns) and not strata.any():
        columns -= columns[0].copy()
        columns -= columns.mean(axis=0)
        return columns
    _, first, groups, sizes = np.unique(strata, return_index=True, return_inverse=True, return_counts=True)
    for column in columns.T:
        column -= column[first][groups]
        column -= (np.bincount(groups, column) / sizes)[groups]
    return columns
