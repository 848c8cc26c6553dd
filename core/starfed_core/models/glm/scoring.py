"""A regression's scores at a site: its squared error, its AUC, and histograms of its predictor."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from starfed_core.base.arrays import Indices, Matrix, Vector, dense_ranks
from starfed_core.maths.families.base import Family
from starfed_core.maths.scores.auc import auc_variance, concordant_weight
from starfed_core.maths.scores.bins import SCORE_BINS, bin_of, centre_of, in_groups
from starfed_core.maths.scores.calibration import LineSums
from starfed_core.models.scored_rows import GuardedScores
from starfed_core.protocol.operations.scoring import ScoreSums

_FEW_VALUES = 12
"""Of the predictor. With no more values than there are sums, the sums give the number of rows at each."""
_SATURATED = 15.0
"""Beyond it, chances are all alike."""

_ROUNDING = np.array([1 / 8, 1 / 16])
"""Of a row's weight. With all their digits, further sums over a class of a few rows could be solved for them."""


class _Part(NamedTuple):
    """The rows of one of two classes, where a proportion is in both; or all rows."""

    predictor: Vector
    labels: Vector
    weights: Vector


class RegressionScores(GuardedScores[Family]):
    @cached_property
    def _parts(self) -> list[_Part]:
        labels, weights, parts = self._data.labels, self._data.weights, list[_Part]()
        if not self._loss.has_classes:
            return [_Part(self._predictor, labels, weights)]
        for label, shares in enumerate((1 - labels, labels)):
            self._require(len(rows := np.flatnonzero(shares)), self._least, "rows of one outcome")
            parts.append(_Part(self._predictor[rows], np.full(len(rows), float(label)), (weights * shares)[rows]))
        return parts

    @cached_property
    def _bins(self) -> list[Indices]:
        return [in_groups(bin_of(each.predictor), self._least) for each in self._parts]

    @cached_property
    def _coarse_parts(self) -> list[_Part]:
        return [each._replace(predictor=centre_of(bins)) for each, bins in zip(self._parts, self._bins, strict=True)]

    def _line_sums(self, is_coarse: bool, line: Vector) -> LineSums:
        parts = self._coarse_parts if is_coarse else [_Part(self._predictor, self._data.labels, self._data.weights)]
        return LineSums(np.sum([LineSums.of_rows(self._loss, *each, line).numbers for each in parts], axis=0))

    def _shows_few(self, line: Vector) -> bool:
        if (family := self._loss).is_quadratic:  # its sums are those of the columns' products, which are judged
            return False
        cells = []
        for part in self._parts:
            moved = line[0] + line[1] * part.predictor
            means = family.mean(moved)
            terms = [means, family.curvature(moved, part.labels), np.abs(1 - means if family.has_classes else means**2)]
            if any(self._is_held_by_few(part.weights * each) for each in terms):
                return True
            moved = np.clip(moved, -_SATURATED, _SATURATED) if family.has_classes else moved
            cells.append(np.bincount(bin_of(moved), minlength=SCORE_BINS))
        counts = np.array(cells)
        has_small_cell = bool(((counts > 0) & (counts < self._least)).any())
        return has_small_cell and int(np.count_nonzero(counts.sum(axis=0))) <= _FEW_VALUES

    def lost_in_groups(self, placements: Matrix) -> Vector:
        """Where a class has few rows its groups are wide, and would flatter the AUC and narrow its interval."""
        if not self._loss.has_classes:
            return super().lost_in_groups(placements)
        lost = np.zeros((2, 3))
        for label, (intercept, slope, centre) in enumerate(placements.tolist()):
            own, grouped, other = self._parts[label], self._coarse_parts[label], self._parts[1 - label]
            if self._least < 2 or not len(own.weights) or self._shows_few(np.array([intercept, slope])):
                continue
            exact, shown = (self._loss.mean(intercept + slope * each.predictor) - centre for each in (own, grouped))
            sums = np.array([own.weights @ (exact - shown), own.weights @ (exact**2 - shown**2)])
            units = _ROUNDING * own.weights.mean()
            first, second = np.rint(sums / units) * units
            lost[label] = first, first * other.weights.sum(), second
        return lost.ravel()

    def _with_ranks(self, sums: ScoreSums, with_own: bool) -> ScoreSums:
        parts, family = self._coarse_parts if sums.coarse else self._parts, self._loss
        squares = sum(float(each.weights @ (family.mean(each.predictor) - each.labels) ** 2) for each in parts)
        if family.is_quadratic:
            return replace(sums, squared_error=squares)
        by_bin = zip(self._bins, parts, strict=True)
        histograms = np.array([np.bincount(bins, each.weights, SCORE_BINS) for bins, each in by_bin], dtype=float)
        sums = replace(sums, squared_error=squares, histograms=histograms.ravel())
        if not family.has_classes:
            return sums
        negatives, positives = _by_rank(parts)
        concordant = concordant_weight(negatives, positives)
        return replace(
            sums,
            pairs=float(negatives.sum() * positives.sum()),
            concordant=concordant,
            missed=concordant - concordant_weight(histograms[0], histograms[1]),
            own_variance=auc_variance(negatives, positives) if with_own else None,
        )


def _by_rank(parts: list[_Part]) -> Matrix:
    """Each class's weight at each predictor. Rows that are alike tie, however their sums were rounded."""
    if not len(predictor := np.concatenate([each.predictor for each in parts])):
        return np.zeros((len(parts), 0))
    ranks = dense_ranks(np.round(predictor / (np.abs(predictor).max() or 1.0), 12))
    by_part = zip(np.split(ranks, [len(parts[0].predictor)]), parts, strict=True)
    return np.array([np.bincount(own, each.weights, ranks.max() + 1) for own, each in by_part], dtype=float)
