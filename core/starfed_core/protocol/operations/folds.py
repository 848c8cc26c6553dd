"""Sums over a site's rows without each of its folds, and scores on the rows that a fit has left out."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Matrix, Vector
from starfed_core.base.errors import BadMessage
from starfed_core.job.data_table import MOST_FOLDS
from starfed_core.maths.scores.bins import SCORE_BINS
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import Local, Query
from starfed_core.protocol.operations.reports import HeldOutSums, RowOracle
from starfed_core.protocol.slots import MAIN, Array, Flag, Length, Number, sized

NO_FOLD = -1
"""In place of a fold's number: all training rows are summed, and the job's held-out rows are scored."""
_FIGURES = ("rows", "weight", "loss", "correct", "squared_error", "withheld", "events", "pairs", "deviance")


class FoldedRows(RowOracle):
    """A sum over rows that may be dealt into folds."""

    @property
    @abstractmethod
    def weight(self) -> float:
        """Of its rows, as a share of the plan's total."""

    @abstractmethod
    def without_fold(self, fold: int) -> FoldedRows:
        """The sum over the other folds, whose held-out rows are that fold's."""

    @abstractmethod
    def scores(self, points: Matrix) -> list[HeldOutSums]:
        """`held_out_sums` at each point."""

    def keeps_curvature(self, x: Vector, reference: Vector, share: float) -> bool:
        """Whether the Hessian at x is surely at least this share of that at the reference."""
        return False


def rows_without(local: Local, fold: int) -> FoldedRows:
    rows = local.holds(FoldedRows)
    return rows if fold == NO_FOLD else rows.without_fold(fold)


def points_by_fold(points: Vector, folds: Vector, size: int) -> tuple[Matrix, dict[int, list[int]]]:
    """A request's points as rows, and the positions of each fold's."""
    positions: dict[int, list[int]] = {}
    for at, fold in enumerate(folds.tolist()):
        positions.setdefault(int(fold), []).append(at)
    return sized("the points", points, len(folds) * size).reshape(len(folds), size), positions


@dataclass(frozen=True)
class TrainingMoments(Message):
    """For each fold, of the rows outside it and by their shares of all weight."""

    weights: Annotated[Vector, Array("training_weights", Disclosure.FOLD_SUMS, Length.ANY)]
    values: Annotated[Vector | None, Array("training_values", Disclosure.MOMENTS, Length.ANY)] = None
    squares: Annotated[Vector | None, Array("training_squares", Disclosure.MOMENTS, Length.ANY)] = None
    """Of the design's columns, where the model standardises them."""

    @classmethod
    def of(cls, local: Local, folds: int) -> TrainingMoments:
        if not 0 < folds <= MOST_FOLDS:
            raise BadMessage(f"it asks about {folds} folds")
        weights, sums = [], []
        for fold in range(folds):
            weights.append((rows := rows_without(local, fold)).weight)
            sums += [rows.weighted_sums()] if local.plan.scale else []
        return cls(np.array(weights), *(np.concatenate(each) for each in zip(*sums, strict=True)))

    def check(self, folds: int) -> None:
        sized("the folds' weights", self.weights, folds)
        if self.values is not None and len(sized("the folds' squares", self.squares, len(self.values))) % folds:
            raise BadMessage("its moments are not those of the folds")


@dataclass(frozen=True)
class SumFolds(Query[TrainingMoments]):
    wire_name = "fold_moments"
    reply = TrainingMoments
    folds: Annotated[float, Number("folds")]

    def answer(self, local: Local) -> TrainingMoments:
        return TrainingMoments.of(local, int(self.folds))

    def check(self, reply: TrainingMoments) -> None:
        reply.check(int(self.folds))


@dataclass(frozen=True)
class PointScores(Message):
    """`HeldOutSums` for each of several points, end to end. A figure that does not apply is 0."""

    figures: Annotated[Vector, Array(MAIN, Disclosure.HELD_OUT_SUMS, Length.ANY)]
    histograms: Annotated[Vector | None, Array("histograms", Disclosure.HELD_OUT_SUMS, Length.ANY)] = None
    unseen: Annotated[Vector | None, Array("unseen", Disclosure.HELD_OUT_SUMS, Length.ANY)] = None

    @classmethod
    def of(cls, parts: Sequence[HeldOutSums], with_histograms: bool) -> PointScores:
        figures = np.array([getattr(each, name) or 0.0 for each in parts for name in _FIGURES], dtype=float)
        histograms = [own for each in parts for own in (each.positives, each.negatives)]
        unseen = next((each.unseen for each in parts if each.unseen is not None), None)
        return cls(figures, np.concatenate(histograms) if with_histograms else None, unseen)

    def each(self, has_events: bool = False) -> list[HeldOutSums]:
        rows, parts = self.figures.reshape(-1, len(_FIGURES)).tolist(), []
        shape = (len(rows), 2, SCORE_BINS)
        histograms = np.broadcast_to(0.0, shape) if self.histograms is None else self.histograms.reshape(shape)
        for row, (positives, negatives) in zip(rows, histograms, strict=True):
            figures: dict[str, Any] = dict(zip(_FIGURES, row, strict=True))
            figures |= {} if has_events else {"events": None, "pairs": None}
            parts.append(HeldOutSums(**figures, positives=positives, negatives=negatives, unseen=self.unseen))
        return parts


@dataclass(frozen=True)
class ScorePoints(Query[PointScores]):
    """Each point on the rows of its fold. Where the job has no folds, each on its held-out rows."""

    wire_name = "score_points"
    reply = PointScores
    points: Annotated[Vector, Array(MAIN, length=Length.ANY)]
    """End to end, each with all coordinates."""
    folds: Annotated[Vector, Array("folds", length=Length.ANY)]
    with_histograms: Annotated[bool, Flag("histograms")] = False

    def answer(self, local: Local) -> PointScores:
        points, positions = points_by_fold(self.points, self.folds, local.plan.size)
        if not 0 < len(points) * 2 * SCORE_BINS <= limits.MESSAGE_NUMBERS:
            raise BadMessage("it asks for no score, or for more than a message holds")
        if (NO_FOLD in positions) == bool(local.setup.selection.folds):
            raise BadMessage("it scores other rows than the job's path chooses by")
        found: dict[int, HeldOutSums] = {}
        for fold, own in positions.items():
            found.update(zip(own, rows_without(local, fold).scores(points[own]), strict=True))
        return PointScores.of([found[at] for at in range(len(points))], self.with_histograms)

    def check(self, reply: PointScores) -> None:
        sized("the scores", reply.figures, len(self.folds) * len(_FIGURES))
        if self.with_histograms or reply.histograms is not None:
            sized("the histograms", reply.histograms, len(self.folds) * 2 * SCORE_BINS)
