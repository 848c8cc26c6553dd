"""Firth's bias reduction: minimise the loss less half the logarithm of the information's determinant.

The penalty's gradient needs every row's leverage, and so the pooled information first: a point costs two passes.
Its Hessian would need third moments. The part that needs none is exact for a saturated model, and BFGS pairs
learn the rest. The objective need not be convex, so the certificate shows a stationary point.
"""

import contextlib
import math
from collections import deque
from collections.abc import Iterable

import numpy as np

from starfed_core.base.arrays import Matrix, Vector, pack
from starfed_core.base.errors import Overflow
from starfed_core.maths.packed import PackedMatrix
from starfed_core.maths.rounding import is_level
from starfed_core.protocol.operations.of_models import FirthTerms
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import CERTIFIED
from starfed_core.solvers.certificate.verdict import Verdict
from starfed_core.solvers.driver.search import Search, Steps
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals, gather_totals

_PAIRS = 5
_TRUSTED_GAP = 1.0
"""In squared standard errors. Further out the curvature changes too fast to learn from."""


def search_with_firth(problem: Problem, start: Vector) -> Search[Totals]:
    return Search("Firth's correction, by Newton steps", _steps(problem, start), stall_limit=30)


def _penalised(problem: Problem, found: Totals) -> float:
    assert found.hessian is not None
    sign, logarithm = np.linalg.slogdet(found.hessian)
    return found.objective - float(logarithm) / (2 * problem.pooled.plan.total_weight) if sign > 0 else math.inf


def _inverse(matrix: Matrix) -> Matrix:
    scales = np.outer(*[np.sqrt(matrix.diagonal())] * 2)
    return np.asarray(np.linalg.pinv(matrix / scales, hermitian=True) / scales)


def _steps(problem: Problem, start: Vector) -> Steps[Totals]:
    found, weight = (yield from gather_totals(problem, start)), problem.pooled.plan.total_weight
    pairs: deque[tuple[Vector, Vector]] = deque(maxlen=_PAIRS)
    before: tuple[Vector, Vector] | None = None
    while True:
        assert found.hessian is not None
        problem.progress.point, x = found.point.copy, found.point
        terms = yield from problem.sites.summed(FirthTerms(x, PackedMatrix(pack(_inverse(found.hessian)))))
        gradient, inverse = found.gradient + terms.gradient, _inverse(found.hessian + terms.hessian.dense())
        if before and (x - before[0]) @ (gradient - before[1]) > 0:
            pairs.append((x - before[0], gradient - before[1]))
        # In squared standard errors, by the larger of the two curvatures' estimates.
        step = -_with_pairs(inverse, pairs, gradient)
        distance = weight * max(float(gradient @ inverse @ gradient), float(-gradient @ step))
        gap = problem.progress.gap = distance / 1e4
        problem.progress.objective = found.objective
        yield Verdict(found, gap, 1e4 / weight, "stationarity", CERTIFIED if gap <= problem.tolerance / 100 else None)
        before = (x, gradient) if distance < _TRUSTED_GAP else None
        if (lower := (yield from _descend(problem, found, step, distance < 1e-5))) is None:
            return
        found = lower


def _with_pairs(inverse: Matrix, pairs: Iterable[tuple[Vector, Vector]], gradient: Vector) -> Vector:
    for move, change in pairs:
        keep = np.eye(len(move)) - np.outer(move, change) / (move @ change)
        inverse = keep @ inverse @ keep.T + np.outer(move, move) / (move @ change)
    return inverse @ gradient


def _descend(problem: Problem, found: Totals, step: Vector, is_near: bool) -> Flow[Totals | None]:
    present = _penalised(problem, found)
    for length in 0.25 ** np.arange(15):
        with contextlib.suppress(Overflow):
            trial = yield from gather_totals(problem, found.point + length * step, inference=is_near)
            if (value := _penalised(problem, trial)) <= present or is_level(value, present):
                return trial
    return None
