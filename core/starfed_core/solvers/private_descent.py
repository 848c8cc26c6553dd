"""The method of a private fit: a fixed number of preconditioned heavy-ball steps on noisy gradients.

    P <- the noisy curvature, made positive and raised by the noise's size
    x <- prox step in P from x + momentum (x - x_before), along the noisy gradient at x

The more the noise counts, the shorter each row's gradient is clipped, and the shorter the steps are.
The curvature is released four times, since the first, at zero, overstates that of a rare outcome. The answer is one
more step from the last stage's mean point, along its mean gradient. Nothing here is random, so a run that resumes asks
the same questions, and is charged nothing for them.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from starfed_core.aggregation.noisy import NoisySums
from starfed_core.base.arrays import Matrix, Vector
from starfed_core.maths.packed import PackedMatrix
from starfed_core.maths.penalties import Penalty
from starfed_core.maths.prox import DenseMetric
from starfed_core.protocol.operations.noisy import (
    LEAST_CLIP,
    LENGTH_EDGES,
    NoisyGradient,
    NoisyMatrix,
    NoisyMoments,
    NoisyRelease,
)
from starfed_core.runtime.flow import Flow

_STAGES = ((0.05, 0.06, 6), (0.04, 0.06, 6), (0.04, 0.08, 6), (0.07, 0.60, 12))
"""The budget's shares for the curvature and for the gradients, and the number of steps."""
MOST_INFLATION = 10
"""Without matrices, the margins allow for columns so correlated that their variance inflation factors reach this."""
_STEPS_WITHOUT_MATRICES = 4
"""Times as many."""
_LENGTHS_SHARE = 0.1
"""Of a stage's share for gradients, what least squares spends on choosing its clip."""
_FULL_WEIGHTING = 0.4
"""A logistic clip that nearly every row reaches, since one of its two residuals is at least 1/2. A lower one would
shrink the signal as much as the noise."""
_MISFIT = 0.001
"""The change in a row's mean gradient that weighting is taken to cause where the model is wrong."""


@dataclass(frozen=True)
class PrivateProblem:
    """In units in which every entry of a row, and every label, lies in [-1, 1]. The first coordinate is the 1's."""

    sums: NoisySums
    rho: float
    longest_row: float
    curvature_bound: float
    is_quadratic: bool
    has_intercept: bool
    has_matrices: bool
    penalty: Penalty
    """For one row, on the free coordinates."""

    @property
    def free(self) -> slice:
        return slice(0 if self.has_intercept else 1, None)

    def noise(self, sensitivity: float, share: float) -> float:
        """Its standard deviation in the sum over sites."""
        return sensitivity * math.sqrt(len(self.sums.names) / (2 * self.rho * share))


@dataclass(frozen=True)
class PrivateAnswer:
    point: Vector
    covariance: Matrix
    """Of its distance from the exact fit."""
    undetermined: Matrix
    """Projects on the directions in which the noise swamps the curvature."""
    rows: float


class PrivateDescent:
    def __init__(self, problem: PrivateProblem) -> None:
        self._problem = problem
        self._spread: Matrix | None = None
        """The rows' mean products, by which a step's effect on their predictors is judged."""

    def run(self) -> Flow[PrivateAnswer]:
        problem, rows, unseen = self._problem, 0.0, 0.0
        x: Vector = np.zeros(len(problem.penalty.l2))
        seen: list[tuple[Matrix, float]] = []
        for curvature_share, share, steps in _STAGES:
            seen = [*(seen if problem.is_quadratic else []), (yield from self._curvature(x, curvature_share))]
            gram, size = _pooled(seen)
            rows = rows if rows and not problem.is_quadratic else max(float(gram[0, 0]), 1.0)
            penalty = replace(problem.penalty, l1=rows * problem.penalty.l1, l2=rows * problem.penalty.l2)
            values, vectors = np.linalg.eigh(problem.curvature_bound * gram[problem.free, problem.free])
            values, size = np.maximum(values, 0), size * problem.curvature_bound
            if self._spread is None:
                self._spread = (vectors * values) @ vectors.T / (rows * problem.curvature_bound)
            if problem.is_quadratic:
                counts = yield from self._ask(NoisyMoments(self._whole(x), _LENGTHS_SHARE * share, of_lengths=True))
                clip = _residual_clip(counts, rows, unseen := problem.noise(1.0, _LENGTHS_SHARE * share))
                share *= 1 - _LENGTHS_SHARE
            else:
                clip = self._weighting_clip(rows)
            count = steps * (1 if problem.has_matrices else _STEPS_WITHOUT_MATRICES)
            ridge = max(size, self._steadying_ridge(x, count, problem.noise(clip * problem.longest_row, share)))
            metric = DenseMetric((vectors * (values + ridge)) @ vectors.T)
            points, gradients = yield from self._steps(x, metric, penalty, share / count, count, clip)
            mean, slope = (each[count // 4 :].mean(axis=0) for each in (points, gradients))
            x = self._within_reach(mean, metric.step(penalty, slope, mean, self._caution))
        # The margins take no credit for a short clip: what it saves in noise is the allowance for its bias.
        noise = problem.noise(max(clip, 1.0) * problem.longest_row, share * (count - count // 4) / count)
        noise = math.hypot(noise, unseen)  # a few far rows may be clipped and not be counted
        values = np.maximum(values - size / 2, 0) / (1 if problem.has_matrices else MOST_INFLATION)
        least = (vectors * values) @ vectors.T + np.diag(penalty.l2)
        left = slope + least @ (x - mean) + penalty.l2 * mean
        left = np.sign(left) * np.maximum(np.abs(left) - penalty.l1, 0)
        widest = max(3 * self._usual_coefficient, 2 * float(np.abs(x).max()))
        covariance, undetermined = _uncertainty(least, noise, left, widest)
        # Where the noise is small, what the steps have left undone counts too.
        undone = x - mean
        return PrivateAnswer(x, covariance + np.outer(undone, undone), undetermined, rows)

    @property
    def _usual_coefficient(self) -> float:
        """Three times this takes a prediction over most of its range, as a column goes from its middle to a bound."""
        return 1 / 3 if self._problem.is_quadratic else 1.0

    @property
    def _caution(self) -> float:
        """Without the matrix, correlated columns may make the curvature as many times greater as a row has entries."""
        return 1.0 if self._problem.has_matrices else max(self._problem.longest_row**2 / 2, 1.0)

    @property
    def _momentum(self) -> float:
        return 0.5 if self._problem.has_matrices else 0.75

    def _steadying_ridge(self, x: Vector, count: int, noise: float) -> float:
        """Where there is no curvature the steps are a random walk. This keeps it to the size of a coefficient."""
        allowed = max(self._usual_coefficient, 2 * math.sqrt(x @ x / len(x)))
        return count * noise / ((1 - self._momentum) * self._caution * allowed)

    def _weighting_clip(self, rows: float) -> float:
        """Rows then weigh between the clip and 1, which adds up to `1 / clip - 1` times the pull of the penalty and of
        the model's misfit. That is kept below the noise."""
        problem = self._problem
        pull = rows * (_MISFIT + float(np.max(problem.penalty.l1 + problem.penalty.l2)))
        return max(pull / (pull + problem.noise(problem.longest_row, 1.0)), _FULL_WEIGHTING)

    def _steps(
        self, x: Vector, metric: DenseMetric, penalty: Penalty, share: float, count: int, clip: float
    ) -> Flow[tuple[Matrix, Matrix]]:
        before, points, gradients, momentum = x, [], [], self._momentum
        for _ in range(count):
            points.append(x)
            gradients.append((yield from self._ask(NoisyGradient(self._whole(x), share, clip)))[self._problem.free])
            plain = metric.step(penalty, gradients[-1], x, self._caution)
            if (plain - x) @ metric.times(x - before) < 0:  # it has overshot
                before = x
            ahead = metric.step(penalty, gradients[-1], x + momentum * (x - before), self._caution)
            x, before = self._within_reach(x, ahead), x
        return np.array(points), np.array(gradients)

    def _within_reach(self, x: Vector, target: Vector) -> Vector:
        """Curvature changes by a factor of up to e for each unit that a predictor moves."""
        assert self._spread is not None
        move = math.sqrt(max(float((target - x) @ self._spread @ (target - x)), 0.0))
        return target if move <= 1 else x + (target - x) / move

    def _curvature(self, x: Vector, share: float) -> Flow[tuple[Matrix, float]]:
        """With the size that the noise may have in any direction."""
        problem, point = self._problem, self._whole(x)
        if problem.has_matrices:
            gram = PackedMatrix((yield from self._ask(NoisyMatrix(point, share)))).dense()
            return gram, math.sqrt(len(x)) * problem.noise(problem.longest_row**2, share)
        sums, squares = np.split((yield from self._ask(NoisyMoments(point, share))), 2)
        size = 2 * problem.noise(math.sqrt(2) * problem.longest_row, share)
        sums[0] = squares[0] = count = max((sums[0] + squares[0]) / 2, size)
        centred = squares - sums**2 / count
        spread = np.maximum(centred, 0)
        return np.outer(sums, sums) / count + np.diag(spread), size

    def _whole(self, x: Vector) -> Vector:
        return x if self._problem.has_intercept else np.append(0.0, x)

    def _ask(self, release: NoisyRelease) -> Flow[Vector]:
        return (yield from self._problem.sums.total(release, "training")).values.copy()


def _residual_clip(counts: Vector, rows: float, noise: float) -> float:
    """The shortest that cuts off no more than the counts' noise could hide, and that leaves half of the rows whole."""
    middles = np.sqrt(LENGTH_EDGES[1:] * LENGTH_EDGES[:-1])
    for clip, shorter in pairwise(LENGTH_EDGES):
        if counts @ np.maximum(middles - shorter, 0) > 2 * noise or counts[middles > shorter].sum() > rows / 2:
            return float(clip)
    return LEAST_CLIP


def _pooled(seen: list[tuple[Matrix, float]]) -> tuple[Matrix, float]:
    """Several noisy copies of one matrix."""
    weights = np.array([size**-2 for _, size in seen])
    return np.average([gram for gram, _ in seen], axis=0, weights=weights), float(weights.sum() ** -0.5)


def _uncertainty(curvature: Matrix, noise: float, left: Vector, widest: float) -> tuple[Matrix, Matrix]:
    """The exact fit is where the true gradient is 0, and that is known to be `left`, give or take the noise.
    Where there is no curvature to speak of, a coefficient is taken to have a standard deviation of `widest`."""
    values, vectors = np.linalg.eigh(curvature)
    spread = noise**2 + (vectors.T @ left) ** 2 / 2
    variances = 1 / (values**2 / spread + widest**-2)
    return (vectors * variances) @ vectors.T, (vectors * (variances > widest**2 / 2)) @ vectors.T
