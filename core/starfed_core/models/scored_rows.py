"""What the scores of every model share at a site: each row's predictor, and the choice between exact and coarse sums.

The predictor is the server's to choose, and a steep one leaves a single row in a sum. Such a sum is taken instead with
each row at the predictor of its group, which the site's histograms may show.
"""

from abc import abstractmethod
from dataclasses import replace
from functools import partial

import numpy as np

from starfed_core.base.arrays import Indices, Matrix, Vector
from starfed_core.base.errors import BadMessage, InputError, Overflow
from starfed_core.maths.families.base import Piecewise
from starfed_core.maths.loss import Loss
from starfed_core.maths.scores.calibration import AS_PREDICTED, Calibration, FittedLine, LineSums
from starfed_core.maths.spread import FEW_ROWS, ONE_ROW
from starfed_core.models.site_sums import SiteRows
from starfed_core.protocol.operations.scoring import NO_ERROR, CalibrationSums, ScoredRows, ScoreSums


class GuardedScores[OwnLoss: Loss](ScoredRows):
    def __init__(self, site: SiteRows, loss: OwnLoss, points: Matrix) -> None:
        self._data, self._loss, self._minimums = site.data, loss, site.minimums
        self._rows, self._least = len(site.data.labels), site.minimums.group
        self._folds: Indices = site.folds.numbers() if site.folds else np.zeros(self._rows, int)
        if self._folds.max(initial=0) >= len(points) or (site.plan.classes and (site.data.labels < 0).any()):
            raise BadMessage("it lacks one of this site's folds or classes")
        if site.plan.outputs > 1 or isinstance(loss, Piecewise):
            raise BadMessage("its model has no such scores")
        self._predictor = np.zeros(self._rows) if site.data.offsets is None else np.array(site.data.offsets, float)
        for fold in np.unique(self._folds).tolist():
            self._predictor += np.where(self._folds == fold, site.data.matrix @ points[fold], 0.0)
        if not np.isfinite(self._predictor).all():
            raise Overflow
        self._require(self._rows, self._minimums.subset, "rows")

    @abstractmethod
    def _line_sums(self, is_coarse: bool, line: Vector) -> LineSums: ...

    @abstractmethod
    def _shows_few(self, line: Vector) -> bool:
        """Whether the exact sums at this line would."""

    @abstractmethod
    def _with_ranks(self, sums: ScoreSums, with_own: bool) -> ScoreSums:
        """With the figures that are the model's own."""

    def calibration_sums(self, lines: Matrix) -> CalibrationSums:
        are_coarse = [self._least > 1 and self._shows_few(line) for line in lines]
        sums = [self._line_sums(is_coarse, line).numbers for is_coarse, line in zip(are_coarse, lines, strict=True)]
        return CalibrationSums(np.concatenate(sums), float(any(are_coarse)))

    def scores(self, with_own: bool) -> ScoreSums:
        plain = self.calibration_sums(np.array([AS_PREDICTED]))
        sums = ScoreSums(plain.lines, plain.coarse, self._rows, float(self._data.weights.sum()))
        if with_own:
            found = (self._own_line(each, bool(plain.coarse)) for each in Calibration.all_for(self._loss))
            pairs = [(each.estimate, each.error) if each else (0.0, NO_ERROR) for each in found]
            sums = replace(sums, own_lines=np.ravel(pairs))
        return self._with_ranks(sums, with_own)

    def _own_line(self, calibration: Calibration, is_coarse: bool) -> FittedLine | None:
        found = calibration.fit(partial(self._line_sums, is_coarse), np.array(AS_PREDICTED), self._loss, self._rows)
        is_telling = found is not None and not is_coarse and self._least > 1 and self._shows_few(found.line)
        return None if is_telling else found

    def _is_held_by_few(self, terms: Vector) -> bool:
        """Of a sum of terms that are not negative."""
        if not len(terms) or not (total := float(terms.sum())):
            return False
        largest = np.partition(terms, -min(self._least - 1, len(terms)))[1 - self._least :]
        return not (largest.max() < ONE_ROW * total and largest.sum() < FEW_ROWS * total)

    @staticmethod
    def _require(count: int, least: int, what: str) -> None:
        """Also where the other rules are left to a total over sites, since the groups are made here."""
        if 0 < count < least:
            raise InputError(f"it has fewer than {least} {what}, which is too few to score a model on")
