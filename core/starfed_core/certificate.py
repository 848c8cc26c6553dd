"""The only way to `converged`: an estimate of F(x) - F* from every agent's exact gradient at x itself."""

import math
from dataclasses import dataclass

import numpy as np

from starfed_core.arrays import Vector
from starfed_core.metrics import DenseMetric, DiagonalMetric
from starfed_core.penalties import Penalty
from starfed_core.problem import Problem
from starfed_core.separation import SEPARATED, existence
from starfed_core.survey import Survey, survey
from starfed_core.sweep import CERTIFIED, Ending, Flow

CURVATURE_FLOOR = 1e-8
"""With neither a matrix nor an l2 penalty, curvature is assumed to be at least this times the Hessian's diagonal."""

STALLED = Ending("incomplete", "the method stopped making progress before it reached the tolerance")


@dataclass
class Verdict:
    survey: Survey
    gap: float
    """Relative to `scale`."""
    scale: float
    kind: str
    ending: Ending | None = None

    @property
    def objective(self) -> float:
        return self.survey.objective

    @property
    def point(self) -> Vector:
        return self.survey.point


def gap_scale(objective: float, at_origin: float, at_natural_start: float) -> float:
    """A lower bound on F(0) - F*. A label far from zero would inflate that and loosen the tolerance with it,
    so the gain from the intercept alone is left out."""
    beyond_intercept = max(at_natural_start - objective, 1e-3 * abs(objective))
    return max(min(at_origin - objective, beyond_intercept), 1e-12 * abs(objective), 1e-300)


def curvature_floor(penalty: Penalty, diagonal: Vector) -> tuple[Vector, str]:
    """Curvature to add to the l2 penalty's so that the sum lies below F's, and the name of that argument."""
    floor, free = CURVATURE_FLOOR * diagonal, ~penalty.penalised
    l2 = float(penalty.l2.max())
    if l2 and free.any():
        # The Schur complement of the intercept, with its coupling bounded by the diagonal.
        floor[free] = diagonal[free] / (1 + 2 * diagonal[~free].sum() / l2)
    proven = bool((floor[~free] <= l2).all()) and not penalty.folded
    floor[~free] = np.maximum(floor[~free] - l2, 1e-6 * floor[~free])
    return floor, "strong convexity" if proven else "gradient"


def bound_without_matrix(penalty: Penalty, gradient: Vector, x: Vector, diagonal: Vector) -> tuple[float, str]:
    floor, kind = curvature_floor(penalty, diagonal)
    return 2 * DiagonalMetric(floor).decrease(penalty, gradient, x)[0], kind


def examine(problem: Problem, x: Vector, inference: bool = False) -> Flow[Verdict]:
    found = yield from survey(problem, x, phase="certificate", inference=inference)
    return (yield from judge(problem, found))


def judge(problem: Problem, found: Survey) -> Flow[Verdict]:
    """Twice the fall of the local quadratic model: near a minimum twice the gap, and on a logistic tail the gap."""
    assert problem.references is not None
    penalty, x, gradient = problem.penalty, found.point, found.gradient
    bend: Vector = np.zeros(len(x))
    if penalty.folded:
        gradient, bend = gradient + penalty.folded.gradient(x), penalty.folded.convex_curvature(x)
    diagonal = np.where(found.diagonal > 0, found.diagonal, 1e-8 * problem.units)
    # The smoothed hinge needs a true duality gap, which only the l2 penalty gives.
    if found.hessians is not None and problem.loss_name != "hinge":
        metric = DenseMetric(found.hessian + np.diag(bend), units=problem.units)
        fall, step = metric.decrease(penalty, gradient, x)
        gap, kind = 2 * fall, "curvature"
    else:
        known = found.hessians is not None or found.diagonals is not None
        proven_alone = penalty.strong_convexity and (not known or problem.loss_name == "hinge")
        gap, kind = bound_without_matrix(penalty, gradient, x, 1e-30 * diagonal if proven_alone else diagonal)
        gap = gap if known or proven_alone else math.inf
        step = DiagonalMetric(diagonal + bend).decrease(penalty, gradient, x)[1]
    scale = gap_scale(found.objective, *problem.references)
    verdict = Verdict(found, gap / scale, scale, "stationarity" if penalty.folded else kind)
    problem.progress.objective, problem.progress.gap = found.objective, min(verdict.gap, 1.0)
    if problem.can_separate and found.facts.get("misfits") == 0:
        verdict.ending = SEPARATED
    elif problem.can_separate and verdict.gap <= max(problem.tolerance, 1e-9 * problem.shape.matrices):
        verdict.ending = yield from existence(problem, found, step)
        if verdict.ending is CERTIFIED and verdict.gap > problem.tolerance:
            verdict.ending = None
    elif verdict.gap <= problem.tolerance and problem.shape.kind != "stream":
        verdict.ending = CERTIFIED
    return verdict


class Watch:
    """Notices when certificates stop improving."""

    def __init__(self, allowed: int = 12) -> None:
        self._allowed, self._strikes = allowed, 0
        self._objective = self._gap = math.inf

    def stalled(self, objective: float = math.inf, gap: float = math.inf) -> bool:
        improved = objective + 1e-14 * abs(objective) < self._objective or gap < 0.7 * self._gap
        self._strikes = 0 if improved else self._strikes + 1
        self._objective, self._gap = min(objective, self._objective), gap if gap < 0.7 * self._gap else self._gap
        return self._strikes >= self._allowed

    @property
    def is_improving(self) -> bool:
        return not self._strikes

    def settle(self, verdict: Verdict) -> bool:
        """Whether this verdict ends the run, by itself or as a stall."""
        if verdict.ending is None and self.stalled(verdict.objective, verdict.gap):
            verdict.ending = STALLED
        return verdict.ending is not None


def no_worse(objective: float, before: float) -> bool:
    return objective <= before + 1e-14 * abs(before)
