"""How well a model predicts a site's rows. With folds, each row is predicted by the point for its fold."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.base.errors import BadMessage
from starfed_core.job.data_table import MOST_FOLDS
from starfed_core.maths.scores.bins import SCORE_BINS
from starfed_core.maths.scores.calibration import LINE_NUMBERS
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import Local, Query
from starfed_core.protocol.slots import MAIN, Array, Flag, Length, Number, sized

_SCORES = Disclosure.PREDICTION_SCORES
_MOST_LINES = 2
NO_ERROR = -1.0
"""In place of the standard error of an estimate that does not exist."""


@dataclass(frozen=True)
class CalibrationSums(Message):
    lines: Annotated[Vector, Array(MAIN, _SCORES, Length.ANY)]
    """The `LineSums` of each line, end to end."""
    coarse: Annotated[float, Number("coarse", _SCORES)]
    """1 if exact sums would show a few rows, so that these take each predictor to be that of its group."""


@dataclass(frozen=True)
class CalibrationReply(CalibrationSums):
    lost: Annotated[Vector | None, Array("lost", _SCORES, Length.ANY)] = None
    """For each class, what its groups take from the sum of its rows' placements; that times the weight of the site's
    other class; and what they take from the placements' squared deviations."""


@dataclass(frozen=True)
class ScoreSums(CalibrationSums):
    """Its one line leaves the predictions as they are. A figure that does not apply is 0."""

    rows: Annotated[float, Number("rows", _SCORES)]
    weight: Annotated[float, Number("weight", _SCORES)]
    squared_error: Annotated[float, Number("squared_error", _SCORES)] = 0.0
    pairs: Annotated[float, Number("pairs", _SCORES)] = 0.0
    concordant: Annotated[float, Number("concordant", _SCORES)] = 0.0
    """These two are weights of pairs within the site."""
    missed: Annotated[float, Number("missed", _SCORES)] = 0.0
    """The part of `concordant` that its histograms do not show."""
    histograms: Annotated[Vector | None, Array("histograms", _SCORES, Length.ANY)] = None
    """Weight by bin of the predictor: of each of two classes, or of all rows."""
    own_lines: Annotated[Vector | None, Array("own_lines", _SCORES, Length.ANY)] = None
    """For each `Calibration` on this site's rows alone: the estimate and its standard error."""
    own_variance: Annotated[float | None, Number("own_variance", _SCORES)] = None
    """Of its own AUC."""


class ScoredRows(ABC):
    """A site's rows with their predictions."""

    @abstractmethod
    def scores(self, with_own: bool) -> ScoreSums: ...

    @abstractmethod
    def calibration_sums(self, lines: Matrix) -> CalibrationSums: ...

    def lost_in_groups(self, placements: Matrix) -> Vector:
        raise BadMessage("its model has no AUC")


class PredictedRows(ABC):
    @abstractmethod
    def scored_at(self, points: Matrix) -> ScoredRows:
        """A point for each fold, or one for all rows."""


@dataclass(frozen=True)
class AtPoints:
    points: Annotated[Vector, Array(MAIN, length=Length.ANY)]
    """End to end."""

    def scored(self, local: Local) -> ScoredRows:
        size, most = local.holding.size, MOST_FOLDS if local.setup.selection.folds else 1
        if local.plan.compact or not size or len(self.points) % size or not 0 < len(self.points) <= most * size:
            raise BadMessage("its points are not those of the job's folds")
        return local.holds(PredictedRows).scored_at(self.points.reshape(-1, size))


@dataclass(frozen=True)
class ScorePredictions(AtPoints, Query[ScoreSums]):
    wire_name = "score_predictions"
    reply = ScoreSums
    with_own: Annotated[bool, Flag("own")] = False

    def answer(self, local: Local) -> ScoreSums:
        return self.scored(local).scores(self.with_own)

    def check(self, reply: ScoreSums) -> None:
        sized("the calibration's sums", reply.lines, LINE_NUMBERS)
        if (histograms := reply.histograms) is not None and (len(histograms) % SCORE_BINS or (histograms < 0).any()):
            raise BadMessage("its histograms are not those of the common bins")
        if self.with_own == (reply.own_lines is None):
            raise BadMessage("it does not say what was asked of its own scores")


@dataclass(frozen=True)
class SumCalibration(AtPoints, Query[CalibrationReply]):
    wire_name = "calibration"
    reply = CalibrationReply
    lines: Annotated[Vector, Array("lines", length=Length.ANY)]
    """An intercept and a slope for each."""
    placements: Annotated[Vector | None, Array("placements", length=Length.ANY)] = None
    """For each class: a line whose chance is about the share of the other class below a row, and that share's mean."""

    def answer(self, local: Local) -> CalibrationReply:
        if len(self.lines) not in range(2, 2 * _MOST_LINES + 1, 2):
            raise BadMessage(f"it asks about no line, or more than {_MOST_LINES}")
        rows, lost = self.scored(local), None
        if self.placements is not None:
            lost = rows.lost_in_groups(sized("the placements", self.placements, 6).reshape(2, 3))
        sums = rows.calibration_sums(np.reshape(self.lines, (-1, 2)))
        return CalibrationReply(sums.lines, sums.coarse, lost)

    def check(self, reply: CalibrationReply) -> None:
        sized("the calibration's sums", reply.lines, len(self.lines) // 2 * LINE_NUMBERS)
        if self.placements is not None or reply.lost is not None:
            sized("what its groups lose", reply.lost, 6)
