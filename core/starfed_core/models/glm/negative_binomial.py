"""Estimating the negative binomial's theta between fits of the coefficients.

The two are nearly orthogonal, so taking turns converges fast, and a secant step on the turns makes that faster. One
pass gives the score at many values. The run ends only where the score, at the certified coefficients, is near zero.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.job.tables import Job
from starfed_core.maths.families.negative_binomial import NegativeBinomial
from starfed_core.models.base import Fields, with_figures
from starfed_core.models.glm.model import Glm
from starfed_core.models.glm.sums import Regression
from starfed_core.models.site_sums import SiteRows
from starfed_core.protocol.operations.of_models import ScoreShapes, ShapedRows
from starfed_core.protocol.operations.reports import RowOracle
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import CERTIFIED, STALLED, Ending
from starfed_core.solvers.certificate.verdict import judge_with_shape
from starfed_core.solvers.minimiser import Minimiser, Solution

_AWAY = np.array([1e-3, 0.03, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 9])
_GRID = np.concatenate([-_AWAY[::-1], [0.0], _AWAY])
"""In the parameter's logarithm, about its present value."""
_MOST_TURNS = 50
_LARGEST = 1e6
"""Times the counts' variance. With a larger theta the model is Poisson's to six digits."""
_NEAR_MOVE, _SECANT_SLOPES = 0.5, (-1.5, -0.2)
"""Where the two are orthogonal the slope of the turns is -1. A far one, or a long move, is no guide for a secant."""
NOT_OVERDISPERSED = Ending(
    "failed",
    "the counts vary no more than Poisson counts would, so theta has no finite estimate; "
    'use loss = "poisson", which is the same model',
)


class FreeTheta(Glm):
    loss: NegativeBinomial
    operations = (ScoreShapes,)
    _standard_error: float | None = None

    def refusals(self, job: Job) -> Iterator[str]:
        if self.settings.objective != "mean":
            yield "the worst-site objective needs a given model.theta"

    def site_sums(self, site: SiteRows) -> RowOracle:
        return _ThetaSums(site, replace(self.loss, theta=site.plan.shape or self.loss.theta))

    def solve(self, minimiser: Minimiser) -> Flow[Solution]:
        tuning, turns, middle = minimiser.setup.progress.tuning, list[tuple[float, float]](), len(_AWAY)
        while True:
            theta = tuning.get("shape") or 1.0
            solution = yield from minimiser.minimise(shaped=(theta, replace(self.loss, theta=theta)))
            problem, verdict = solution.problem, solution.verdict
            if verdict.ending is not CERTIFIED or problem.loss is None:
                return solution
            asked = ScoreShapes(verdict.point, theta * np.exp(_GRID))
            scores = (yield from problem.sites.summed(asked, "certificate")).scores
            score, information = scores[middle], (scores[middle - 1] - scores[middle + 1]) / (2 * _AWAY[0])
            if judge_with_shape(verdict, score, information, problem.tolerance).ending:
                self._standard_error = theta / math.sqrt(information)
                return solution
            here, largest = math.log(theta), math.log(_LARGEST * max(problem.pooled.label_spread**2, 1))
            if score > 0 and (here >= largest or math.isclose(here, largest)):
                return solution.ended(NOT_OVERDISPERSED)
            if len(turns) >= _MOST_TURNS:
                return solution.ended(STALLED)
            turns.append((here, _root(scores)))
            tuning["shape"] = math.exp(min(here + _step(turns), largest))

    def report(self, solution: Solution) -> Flow[Fields]:
        return with_figures((yield from super().report(solution)), theta_standard_error=self._standard_error)


class _ThetaSums(Regression, ShapedRows):
    _loss: NegativeBinomial

    def shape_scores(self, x: Vector, shapes: Vector) -> Vector:
        data, predictor = self._data, self._predictor(self._data, x)
        families = (replace(self._loss, theta=abs(shape) or 1.0) for shape in shapes.tolist())
        return np.array([data.weights @ family.shape_score(predictor, data.labels) for family in families])


def _step(turns: list[tuple[float, float]]) -> float:
    """Each turn has theta's logarithm, and the move from there to the score's root."""
    here, move = turns[-1]
    if len(turns) < 2 or abs(move) >= _NEAR_MOVE or here == turns[-2][0]:
        return move
    slope = (move - turns[-2][1]) / (here - turns[-2][0])
    return -move / slope if _SECANT_SLOPES[0] < slope < _SECANT_SLOPES[1] else move


def _root(scores: Vector) -> float:
    """The nearest one uphill, by a cubic through the four scores around it; or the grid's end."""
    middle, way = len(_AWAY), 1 if scores[len(_AWAY)] > 0 else -1
    crossings = np.flatnonzero(way * scores[middle::way] <= 0)
    if not len(crossings):
        return float(way * _AWAY[-1])
    low = min(middle + way * crossings[0], middle + way * (crossings[0] - 1))
    around = slice(max(low - 1, 0), low + 3)
    curve = np.polynomial.Polynomial.fit(_GRID[around], scores[around], len(_GRID[around]) - 1)
    inside = [root.real for root in curve.roots() if not root.imag and _GRID[low] <= root.real <= _GRID[low + 1]]
    return float(inside[0] if inside else _GRID[low : low + 2].mean())
