"""A Cox model's scores at a site. Each fold's fit has a baseline of its own, so the folds are strata."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.maths.loss import Loss
from starfed_core.maths.scores.bins import bin_of, centre_of, in_groups
from starfed_core.maths.scores.calibration import LineSums
from starfed_core.models.cox.concordance import concordance
from starfed_core.models.cox.likelihood import PartialLikelihood
from starfed_core.models.cox.risk_sets import RiskSets
from starfed_core.models.scored_rows import GuardedScores
from starfed_core.models.site_sums import SiteRows
from starfed_core.protocol.operations.scoring import ScoreSums


class CoxScores(GuardedScores[Loss]):
    def __init__(self, site: SiteRows, loss: Loss, points: Matrix, uses_efron: bool) -> None:
        super().__init__(site, loss, points)
        data, folds = site.data, self._folds
        assert data.spans is not None
        strata = np.unique(data.spans.strata.astype(int) * len(points) + folds, return_inverse=True)[1]
        self._sets = RiskSets(replace(data.spans, strata=strata), data.labels == 1, data.weights, uses_efron)
        self._predictor -= (np.bincount(strata, self._predictor) / np.bincount(strata))[strata]
        self._require(len(self._sets.events), self._minimums.subset, "events")

    @cached_property
    def _coarse_predictor(self) -> Vector:
        return centre_of(in_groups(bin_of(self._predictor), self._least))

    def _line_sums(self, is_coarse: bool, line: Vector) -> LineSums:
        predictor = self._coarse_predictor if is_coarse else self._predictor
        at = PartialLikelihood(self._sets, line[1] * predictor)
        gradient = np.array([0.0, at.slopes() @ predictor])
        hessian = np.diag([0.0, at.information(predictor[:, None])[0, 0]])
        return LineSums.of(at.loss, gradient, hessian, hessian, float(self._data.weights[self._sets.events].sum()))

    def _shows_few(self, line: Vector) -> bool:
        moved = line[1] * self._predictor
        return self._is_held_by_few(self._data.weights * np.exp(moved - moved.max(initial=0)))

    def _with_ranks(self, sums: ScoreSums, with_own: bool) -> ScoreSums:
        concordant, pairs = concordance(self._sets, self._coarse_predictor if sums.coarse else self._predictor)
        return replace(sums, concordant=concordant, pairs=pairs)
