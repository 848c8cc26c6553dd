"""Scores for many points in one pass, and the cross-validated curve that those of the folds give."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import InputError
from starfed_core.maths.loss import Loss
from starfed_core.maths.scores.bins import SCORE_BINS
from starfed_core.protocol.ledger import Layout
from starfed_core.protocol.operations.folds import PointScores, ScorePoints
from starfed_core.protocol.operations.reports import HeldOutSums
from starfed_core.results.holdout import Scores
from starfed_core.results.path import MEASURES
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.sites import Sites
from starfed_core.solvers.path.together import MOST_WAITING

_MOST_POINTS, _MOST_HISTOGRAMS = 2_000, 256
"""In one reply."""


def score_points(
    sites: Sites, loss: Loss, points: Sequence[tuple[int, Vector]], with_histograms: bool
) -> Flow[list[HeldOutSums]]:
    """Each point with its fold. A sum's `withheld` counts the sites that keep their part."""
    room = limits.MATRIX_BYTES // (min(len(sites), MOST_WAITING) * 16 * SCORE_BINS)
    step, sums = min(room, _MOST_HISTOGRAMS) if with_histograms else _MOST_POINTS, list[PointScores]()

    def add(reply: PointScores) -> None:
        sums[:] = [PointScores.add([*sums, replace(reply, unseen=None)], sites.layout)]

    found = []
    for start in range(0, len(points), step):
        folds, vectors = zip(*points[start : start + step], strict=True)
        asked = ScorePoints(np.concatenate(vectors), np.array(folds, dtype=float), with_histograms)
        yield from sites.each_in_order(asked, add, "evaluation")
        found += sums.pop().each(has_events="concordance" in loss.scores)
    return found


def over_folds(folds: Sequence[HeldOutSums], loss: Loss, metric: str) -> tuple[Scores, float, float]:
    """The scores of all rows together; and the mean of the folds' measures with its standard error, as glmnet has
    them. A fold in which the measure has no value, such as the AUC with one class, is left out."""
    known = [(value, _weight(each, metric)) for each in folds if (value := _measure(each, loss, metric)) is not None]
    if len(known) < 2:
        raise InputError(f"fewer than two folds have a {MEASURES[metric]}; use fewer folds, or another path.metric")
    values, weights = np.array(known).T
    mean = float(np.average(values, weights=weights))
    error = math.sqrt(np.average((values - mean) ** 2, weights=weights) / (len(values) - 1))
    return Scores.of(HeldOutSums.add(folds, Layout(len(folds), 0)), loss), mean, error


def _weight(fold: HeldOutSums, metric: str) -> float:
    return fold.events if metric == "loss" and fold.events is not None else fold.weight


def _measure(fold: HeldOutSums, loss: Loss, metric: str) -> float | None:
    if (weight := _weight(fold, metric)) <= 0:
        return None
    by_row = {"loss": fold.deviance or 0.0, "accuracy": weight - fold.correct, "rmse": fold.squared_error}
    return by_row[metric] / weight if metric in by_row else getattr(Scores.of(fold, loss), metric)
