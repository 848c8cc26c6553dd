"""The scores of all sites' predictions, and of each site's.

The first visit brings all but the overall calibration. Its histograms show about where that lies, so that one more
visit, for the exact sums there, nearly always settles it. That visit also corrects the overall AUC for the groups.
"""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.base.errors import BadMessage, Overflow
from starfed_core.maths.families.base import Family
from starfed_core.maths.loss import Loss
from starfed_core.maths.rounding import no_worse
from starfed_core.maths.scores.auc import auc_variance, concordant_weight
from starfed_core.maths.scores.bins import SCORE_BINS, centre_of
from starfed_core.maths.scores.calibration import AS_PREDICTED, LINE_NUMBERS, Calibration, FittedLine, LineSums
from starfed_core.protocol.operations.scoring import (
    CalibrationReply,
    CalibrationSums,
    ScorePredictions,
    ScoreSums,
    SumCalibration,
)
from starfed_core.protocol.slots import sized
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.sites import Sites

_MOST_VISITS = 6
_NEAR, _NEAR_WITHOUT_BINS = 0.1, 0.01
"""In standard errors: a last step that needs no further visit. What it misses is about its square."""
_NEAR_SLOPE = 0.05
"""Where the predictor separates the outcomes, standard errors are huge and would excuse any step."""
_BELOW_ONE_DEVIATION, _NO_SPREAD = 0.1587, 1e-6

Figure = tuple[float, float | None]
"""An estimate, and its standard error if it has one."""


@dataclass
class Scores:
    """Of one site's rows, or of all."""

    rows: int
    figures: dict[str, Figure | None]
    """By statistic. None where the rows do not give it."""
    histograms: Matrix | None = None
    line: Vector | None = None
    """That of the calibration slope."""


@dataclass
class Scoring:
    sites: Sites
    loss: Loss
    points: Mapping[int, Vector]
    """For each site that is scored."""
    coarse: dict[int, int] = field(default_factory=dict)
    """By site that answers: how many sites behind it have sent coarse sums."""

    def run(self, by_site: bool, overall: bool) -> Flow[tuple[dict[str, Scores], Scores | None]]:
        replies = yield from self.sites.each_read(
            lambda site: ScorePredictions(self.points[site], by_site), self._checked, "evaluation", list(self.points)
        )
        self._note_coarse(replies)
        own = {
            self.sites.names[site]: self._of_site(each)
            for site, each in zip(self.points, replies, strict=True)
            if by_site and each.rows
        }
        if not overall:
            return own, None
        return own, (yield from self._of_all(ScoreSums.add(replies, self.sites.layout)))

    def _checked(self, site: int, reply: ScoreSums) -> ScoreSums:
        loss = self.loss
        if isinstance(loss, Family) and not loss.is_quadratic:
            sized("its histograms", reply.histograms, (1 + loss.has_classes) * SCORE_BINS)
        elif reply.histograms is not None:
            raise BadMessage("it has histograms that the model lacks")
        if reply.own_lines is not None:
            sized("its own calibration", reply.own_lines, 2 * len(Calibration.all_for(loss)))
        if reply.rows and reply.weight <= 0:
            raise BadMessage("its rows have no weight")
        return reply

    def _note_coarse(self, replies: Sequence[CalibrationSums]) -> None:
        for site, reply in zip(self.points, replies, strict=True):
            self.coarse[site] = max(self.coarse.get(site, 0), round(reply.coarse))

    def _scores(self, sums: ScoreSums, area: Figure | None) -> Scores:
        """Without the calibration."""
        histograms = None if sums.histograms is None else sums.histograms.reshape(-1, SCORE_BINS)
        mean_square, figures = max(sums.squared_error, 0.0) / sums.weight, dict[str, Figure | None]()
        if "concordance" in self.loss.scores:
            figures["concordance"] = (sums.concordant / sums.pairs, None) if sums.pairs > 0 else None
        elif self.loss.has_classes:
            figures |= {"auc": area, "brier": (mean_square, None)}
        else:
            figures["rmse"] = math.sqrt(mean_square), None
        return Scores(round(sums.rows), figures, histograms)

    def _of_site(self, sums: ScoreSums) -> Scores:
        assert sums.own_lines is not None
        scores = self._scores(sums, _area(sums.concordant, sums.pairs, sums.own_variance))
        pairs = sums.own_lines.reshape(-1, 2).tolist()
        for calibration, (estimate, error) in zip(Calibration.all_for(self.loss), pairs, strict=True):
            scores.figures[calibration.statistic] = (estimate, error) if error >= 0 else None
        return scores

    def _of_all(self, sums: ScoreSums) -> Flow[Scores]:
        scores = self._scores(sums, None)
        searches = [_Search(each, self.loss, scores, LineSums(sums.lines)) for each in Calibration.all_for(self.loss)]
        ranked = scores.histograms if self.loss.has_classes else None
        placements, lost = None if ranked is None else _placements(ranked, self.loss), np.zeros((2, 3))
        with contextlib.suppress(Overflow):
            for _ in range(_MOST_VISITS):
                wanted = [(each, line) for each in searches if (line := each.wanted) is not None]
                if not wanted and placements is None:
                    break
                lines = np.ravel([line for _, line in wanted] or AS_PREDICTED)
                reply, placements = (yield from self._sums_at(lines, placements)), None
                lost = lost if reply.lost is None else reply.lost.reshape(2, 3)
                for (search, line), numbers in zip(wanted, reply.lines.reshape(-1, LINE_NUMBERS), strict=False):
                    search.take(line, LineSums(numbers))
        if ranked is not None:
            scores.figures["auc"] = _area_of_all(ranked, sums.missed, lost)
        for search in searches:
            found = search.found
            scores.figures[search.calibration.statistic] = (found.estimate, found.error) if found else None
        return replace(scores, line=searches[-1].found.line if searches[-1].found else None)

    def _sums_at(self, lines: Vector, placements: Vector | None) -> Flow[CalibrationReply]:
        def ask(site: int) -> SumCalibration:
            return SumCalibration(self.points[site], lines, placements)

        replies = yield from self.sites.each_read(ask, lambda _, each: each, "evaluation", list(self.points))
        self._note_coarse(replies)
        return CalibrationReply.add(replies, self.sites.layout)


def _placements(histograms: Matrix, family: Loss) -> Vector | None:
    """Each class's predictors are taken to be about normal. The groups may have hidden most of one class's spread."""
    if not isinstance(family, Family) or not (totals := histograms.sum(axis=1)).all():
        return None
    predictor = centre_of(np.arange(SCORE_BINS))
    means = histograms @ predictor / totals
    spreads = np.sqrt(np.sum(histograms * (predictor - means[:, None]) ** 2, axis=1) / totals)
    if spreads.max() < _NO_SPREAD:
        return None
    low, high = family.link(_BELOW_ONE_DEVIATION), family.link(1 - _BELOW_ONE_DEVIATION)
    slopes = (high - low) / 2 / np.maximum(spreads, spreads.max() / 2)
    area = concordant_weight(histograms[0], histograms[1]) / totals.prod()
    return np.column_stack([(high + low) / 2 - slopes * means, slopes, [area, 1 - area]])[::-1].ravel()


def _area_of_all(histograms: Matrix, missed: float, lost: Matrix) -> Figure | None:
    """Pairs within a site count exactly. Those between sites come from the histograms, with what the groups lose."""
    (negatives, positives), totals = histograms, histograms.sum(axis=1)
    between = lost[:, 0] * totals[::-1] - lost[:, 1]
    concordant = concordant_weight(negatives, positives) + missed + float(between[1] - between[0])
    return _area(concordant, float(totals.prod()), auc_variance(negatives, positives, lost[:, 2]))


def _area(concordant: float, pairs: float, variance: float | None) -> Figure | None:
    if pairs <= 0:
        return None
    return min(max(concordant / pairs, 0.0), 1.0), None if variance is None else math.sqrt(max(variance, 0.0))


class _Search:
    """For one calibration over all sites. Between visits it goes by the histograms, corrected by the exact sums."""

    def __init__(self, calibration: Calibration, loss: Loss, scores: Scores, sums: LineSums) -> None:
        self.calibration, self._loss, self._scores = calibration, loss, scores
        self._line, self._sums = np.array(AS_PREDICTED), sums
        self.found: FittedLine | None = None
        self.wanted: Vector | None = None
        """The line whose sums it needs next."""
        self._aim()

    def take(self, line: Vector, sums: LineSums) -> None:
        if no_worse(sums.value, self._sums.value) or self._loss.is_quadratic:
            self._line, self._sums = line, sums
            self._aim()
        else:
            self.wanted = (self._line + line) / 2

    def _aim(self) -> None:
        start, rows = self._line, self._scores.rows
        missed = LineSums(self._sums.numbers - self._binned(start).numbers)

        def corrected(line: Vector) -> LineSums:
            return LineSums(self._binned(line).numbers + missed.after(line - start).numbers)

        best = None if self._scores.histograms is None else self.calibration.fit(corrected, start, self._loss, rows)
        near = _NEAR if best else _NEAR_WITHOUT_BINS
        best = best or self.calibration.fit(lambda line: self._sums.after(line - start), start, self._loss, rows)
        self.found = self.wanted = None
        if best is None:
            return
        move, free = best.line - start, self.calibration.free
        unit_error = np.linalg.inv(self._sums.information[np.ix_(free, free)])[-1, -1]
        squared = float(move @ self._sums.information @ move) * unit_error
        is_near = squared <= (near * best.error) ** 2 and abs(move[1]) < _NEAR_SLOPE
        self.found, self.wanted = (best, None) if is_near else (None, best.line)

    def _binned(self, line: Vector) -> LineSums:
        """A histogram without classes takes the latest predictions for its labels."""
        family, histograms, total = self._loss, self._scores.histograms, np.zeros(LINE_NUMBERS)
        if histograms is None or not isinstance(family, Family):
            return LineSums(total)
        for label, weights in enumerate(histograms):
            predictor = centre_of(bins := np.flatnonzero(weights))
            fitted = family.mean(self._line[0] + self._line[1] * predictor)
            labels = np.full(len(bins), float(label)) if family.has_classes else fitted
            total += LineSums.of_rows(family, predictor, labels, weights[bins], line).numbers
        return LineSums(total)
