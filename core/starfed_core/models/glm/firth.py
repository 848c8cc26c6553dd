"""Firth's bias reduction: minimise the loss less half the logarithm of the information's determinant.

The penalty's gradient needs every row's leverage, and so the pooled information first: a point costs two passes.
Its Hessian would need third moments. The part that needs none is exact for a saturated model, and BFGS pairs
learn the rest. The objective need not be convex, so the certificate shows a stationary point.
"""

import contextlib
import math
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from starfed_core.base.arrays import Matrix, Vector, pack
from starfed_core.base.errors import Overflow
from starfed_core.base.needs import Need
from starfed_core.job.tables import Job
from starfed_core.maths.packed import PackedMatrix
from starfed_core.maths.rounding import is_level
from starfed_core.models.glm.model import Glm
from starfed_core.models.glm.sums import Regression
from starfed_core.models.observations import scaled_gram
from starfed_core.models.site_sums import SiteRows
from starfed_core.protocol.operations.of_models import BiasedRows, FirthTerms
from starfed_core.protocol.operations.reports import RowOracle
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.certificate.verdict import Verdict, judge_stationary
from starfed_core.solvers.driver.search import Search, Steps, drive
from starfed_core.solvers.minimiser import Minimiser, Solution
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals, gather_totals

_PAIRS = 5
_TRUSTED_GAP = 1.0
"""In squared standard errors. Further out the curvature changes too fast to learn from."""
_LIKELY_LAST = 1e-5
"""Likewise. A Newton step squares it, so the next point is asked for the sums of inference too."""
_LENGTHS = 0.25 ** np.arange(15)
"""Each costs a pass, so they fall fast, to where a step is lost in rounding."""


class Firth(Glm):
    operations = (FirthTerms,)
    needs_matrices = True

    def refusals(self, job: Job) -> Iterator[str]:
        has_penalty, method = not all(each.is_unpenalised for each in job.models()), job.method
        if Need.FIRTH not in self.loss.offers or has_penalty or self.settings.dispersion == "estimated":
            yield "Firth's correction goes with the logit link, and with no other penalty or dispersion"
        is_other_method = method.name not in ("rgem", "newton", "relay") or method.steps == "paper"
        if is_other_method or method.curvature == "none" or method.model_dump().get("stochastic"):
            yield "Firth's correction needs curvature matrices and takes its own steps; leave out the method's keys"

    def site_sums(self, site: SiteRows) -> RowOracle:
        return _FirthSums(site, self.loss)

    def solve(self, minimiser: Minimiser) -> Flow[Solution]:
        return minimiser.minimise(_search, needs_rank=True)


class _FirthSums(Regression, BiasedRows):
    def bias_terms(self, x: Vector, inverse: Matrix) -> tuple[Vector, Matrix]:
        gradient, hessian, weight = np.zeros(self.size), np.zeros((self.size, self.size)), self._plan.total_weight
        for chunk in self._data.chunks(self.size):
            curvatures, rows = self._curvatures(chunk, x), chunk.matrix
            lengths = np.asarray((rows * (rows @ inverse)).sum(axis=1)).ravel()
            leverages = np.maximum(chunk.weights / weight * curvatures * lengths, 0)
            gradient += rows.T @ (leverages * (self._loss.mean(self._predictor(chunk, x)) - 0.5))
            hessian += scaled_gram(rows, np.sqrt(leverages * curvatures))
        return gradient / weight, hessian / weight


def _search(problem: Problem, start: Vector) -> Flow[Verdict[Totals]]:
    search = Search("Firth's correction, by Newton steps", _steps(problem, start), stall_limit=30)
    return drive(search, problem.rule, problem.progress)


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
        verdict = judge_stationary(found, distance, weight, problem.tolerance)
        problem.progress.objective, problem.progress.gap = found.objective, verdict.gap
        yield verdict
        before = (x, gradient) if distance < _TRUSTED_GAP else None
        if (lower := (yield from _descend(problem, found, step, distance < _LIKELY_LAST))) is None:
            return
        found = lower


def _with_pairs(inverse: Matrix, pairs: Iterable[tuple[Vector, Vector]], gradient: Vector) -> Vector:
    for move, change in pairs:
        keep = np.eye(len(move)) - np.outer(move, change) / (move @ change)
        inverse = keep @ inverse @ keep.T + np.outer(move, move) / (move @ change)
    return np.asarray(inverse @ gradient)


def _descend(problem: Problem, found: Totals, step: Vector, is_near: bool) -> Flow[Totals | None]:
    present = _penalised(problem, found)
    for length in _LENGTHS:
        with contextlib.suppress(Overflow):
            trial = yield from gather_totals(problem, found.point + length * step, inference=is_near)
            if (value := _penalised(problem, trial)) <= present or is_level(value, present):
                return trial
    return None
