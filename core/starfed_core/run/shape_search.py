"""Estimating a family's own parameter, such as the negative binomial's theta, between fits of the coefficients.

The two are nearly orthogonal, so taking turns converges fast, and a secant step on the turns makes that faster. One
pass gives the score at many values. The run ends only where the score, at the certified coefficients, is near zero.
"""

import math

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.protocol.operations.of_models import ScoreShapes
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import CERTIFIED, STALLED, Ending
from starfed_core.solvers.problems.finite_sum import Problem

_AWAY = np.array([1e-3, 0.03, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 9])
_GRID = np.concatenate([-_AWAY[::-1], [0.0], _AWAY])
"""In the parameter's logarithm, about its present value."""
_MOST_TURNS, _LARGEST = 50, 1e6
NOT_OVERDISPERSED = Ending(
    "failed",
    "the counts vary no more than Poisson counts would, so theta has no finite estimate; "
    'use loss = "poisson", which is the same model',
)


class ShapeSearch:
    def __init__(self, value: float) -> None:
        self.value, self.standard_error = value, math.nan
        self._turns: list[tuple[float, float]] = []

    def begin(self) -> None:
        self._turns = []

    def turn(self, problem: Problem, x: Vector) -> Flow[Ending | None]:
        """None if `value` has changed, and the coefficients must be fitted again."""
        here, middle = math.log(self.value), len(_AWAY)
        scores = (yield from problem.sites.summed(ScoreShapes(x, self.value * np.exp(_GRID)), "certificate")).scores
        score, information = scores[middle], (scores[middle - 1] - scores[middle + 1]) / (2 * _AWAY[0])
        if information > 0 and abs(score) <= min(10 * math.sqrt(problem.tolerance * information), 0.01 * information):
            self.standard_error = self.value / math.sqrt(information)
            return CERTIFIED
        largest = math.log(_LARGEST * max(problem.pooled.label_spread**2, 1))
        if score > 0 and here >= largest - 1e-9:
            return NOT_OVERDISPERSED
        if len(self._turns) >= _MOST_TURNS:
            return STALLED
        step = move = _root(scores)
        if self._turns and abs(move) < 0.5 and here != self._turns[-1][0]:
            slope = (move - self._turns[-1][1]) / (here - self._turns[-1][0])
            step = -move / slope if -1.5 < slope < -0.2 else move
        self._turns.append((here, move))
        self.value = math.exp(min(here + step, largest))
        return None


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
