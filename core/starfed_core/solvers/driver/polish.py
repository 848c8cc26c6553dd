"""The Newton step that a certificate has measured, taken for nothing. It about doubles the answer's correct digits."""

import math
from dataclasses import replace

import numpy as np

from starfed_core.maths.families.base import Piecewise
from starfed_core.maths.prox import DenseMetric
from starfed_core.runtime.outcome import CERTIFIED
from starfed_core.solvers.certificate.verdict import Verdict
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals

_MOST_MOVE = 0.05
"""Of any row's predictor. Its curvature then hardly changes, so the step can only narrow the certified gap."""


def polished(problem: Problem, verdict: Verdict[Totals]) -> Verdict[Totals]:
    found, pooled = verdict.totals, problem.pooled
    is_smooth = problem.loss is not None and not isinstance(problem.loss, Piecewise) and problem.objective.is_sum
    if verdict.ending is not CERTIFIED or verdict.kind != "curvature" or found.hessian is None or not is_smooth:
        return verdict
    if problem.follows_paper or problem.penalty.is_constrained or not pooled.bounds_each_row:
        return verdict
    step = DenseMetric(found.hessian, units=problem.units).decrease(problem.penalty, found.gradient, found.point)[1]
    reach = math.sqrt(sum(pooled.rows)) * np.abs(step) @ np.sqrt(pooled.second_moments)
    return replace(verdict, totals=replace(found, point=found.point + step)) if reach < _MOST_MOVE else verdict
