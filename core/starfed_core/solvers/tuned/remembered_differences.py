"""Self-tuning RapDual by columns. The server remembers every difference A_i d that a site has returned, and takes
Newton steps over all of them at once. A block is exhausted after as many passes as it has columns.

Under an l1 penalty or bounds a step may be clipped at a site, and F may rise. The next steps keep to the smaller face.
If they end no lower than the best point, the sites go back there and take a share of their own prox steps, which
always descends. No theorem covers the rest.
"""

import copy
import itertools
import math
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from starfed_core.base import limits
from starfed_core.base.arrays import Matrix, Vector, total
from starfed_core.maths.gap_bounds import gap_scale
from starfed_core.maths.prox import DenseMetric
from starfed_core.maths.rounding import is_level, no_worse
from starfed_core.protocol.operations.blocks.directions import (
    MOST_DIRECTIONS,
    Move,
    ProposedDirection,
    ProposeDirection,
)
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.certificate.by_blocks import BlockTotals, examine_blocks, squared_error, stated_curvature
from starfed_core.solvers.certificate.stall import StallDetector
from starfed_core.solvers.driver.search import Search, Steps
from starfed_core.solvers.problems.block_sum import BlockProblem
from starfed_core.solvers.problems.last_block import Predictions
from starfed_core.solvers.tuned.remembered_images import RememberedImages

_LEAST_DAMPING, _FIRST_DAMPING = 1e-13, 1e-5
"""Against the mean curvature."""
_LONGEST_EXCURSION = 6
_PASSES_BETWEEN_VERDICTS, _PASSES_WITHOUT_GAIN = 64, 8
_WORK_PER_STEP = 4e9
"""Multiplications for the server's Hessian."""


def search_remembered_differences(problem: BlockProblem) -> Search[BlockTotals]:
    return Search("remembered differences", _RememberedDifferences(problem).steps(), stall_limit=8)


def _room(rows: int, agents: int) -> int:
    """How many images the server keeps for each site."""
    in_all = min(limits.MATRIX_BYTES / 2 / (8 * rows), math.sqrt(_WORK_PER_STEP / rows), limits.NARROW)
    return min(max(int(in_all / agents), 4), MOST_DIRECTIONS)


class _RememberedDifferences:
    def __init__(self, problem: BlockProblem) -> None:
        assert isinstance(problem.last, Predictions)
        self._problem, self._last, agents = problem, problem.last, len(problem.sites)
        self._memories = [RememberedImages(self._last.size, _room(self._last.size, agents)) for _ in range(agents)]
        self._step = int(problem.rng.integers(2**40))  # sites tell steps apart by number, also across a resume
        self._damping = _FIRST_DAMPING if problem.penalty.has_l1 or problem.penalty.has_bounds else _LEAST_DAMPING

    def steps(self) -> Steps[BlockTotals]:
        problem, last, progress = self._problem, self._last, self._problem.progress
        progress.point, progress.infeasibility = lambda: problem.image, lambda: 0.0
        moves, best_image, best = [Move()] * len(self._memories), problem.image, math.inf
        expected, excursion, gains = best_image, 0, StallDetector()
        for passes in itertools.count(1):
            replies = yield from self._ask(moves, expected, is_at_best=not excursion)
            image, is_clipped = problem.image, any(reply.is_clipped for reply in replies)
            objective = math.fsum(reply.cost for reply in replies) + last.value(image)
            has_forgotten, has_gone_back = any(reply.has_forgotten for reply in replies), moves[0].goes_back
            is_safe = has_forgotten or moves[0].weights is None
            if not (is_safe or no_worse(objective, best) or (is_level(objective, best) and not is_clipped)):
                excursion += 1
                if is_clipped and excursion <= _LONGEST_EXCURSION and math.isfinite(objective):
                    moves, expected = self._newton_moves(replies, image)
                else:
                    moves, expected = [Move(goes_back=True)] * len(moves), best_image
                    self._damping = max(30 * self._damping, 1e-9)
                continue
            best, best_image, excursion = objective, image, 0
            at_origin = math.fsum(reply.cost_at_origin for reply in replies) + last.value(0 * image)
            scale = gap_scale(objective, at_origin, at_origin, squared_error(problem, objective))
            gap = sum(reply.gap for reply in replies) / scale
            progress.objective, progress.gap = objective, min(gap, 1.0)
            gains.record(objective, gap)
            is_near = gap <= problem.rule.tolerance and not is_clipped
            if is_near or passes % _PASSES_BETWEEN_VERDICTS == 0 or gains.fruitless >= _PASSES_WITHOUT_GAIN:
                yield (yield from examine_blocks(problem, is_strict=True))
                image, gains.fruitless = problem.image, 0
            if not (is_clipped or is_safe):
                self._damping = max(self._damping / 10, _LEAST_DAMPING)
            moves, expected = (self._own_moves if has_gone_back else self._newton_moves)(replies, image)

    def _ask(self, moves: list[Move], expected: Vector, is_at_best: bool) -> Flow[list[ProposedDirection]]:
        problem, ledger, self._step = self._problem, self._problem.ledger, self._step + 1
        dual, curvature = self._last.gradient(expected), self._mean_curvature(expected)
        for memory, move in zip(self._memories, moves, strict=True):
            memory.plan(move.weights)

        def ask(agent: int) -> ProposeDirection:
            kept = self._memories[agent].kept
            return ProposeDirection(
                **vars(moves[agent]),
                dual=dual,
                curvature=curvature,
                stated_curvature=stated_curvature(problem, is_strict=True),
                step=self._step,
                is_at_best=is_at_best,
                kept=None if kept is None else kept.ravel(),
                recovery=ledger.recovery(agent),
                base=ledger.base[agent],
            )

        def read(agent: int, reply: ProposedDirection) -> ProposedDirection:
            self._memories[agent].check(reply)
            ledger.apply(agent, reply)
            self._memories[agent].take(reply)
            return replace(reply, vector=np.zeros(0), new_image=None)  # the ledger and the memory have them

        return problem.sites.each_read(ask, read)

    def _mean_curvature(self, image: Vector) -> float:
        return max(float(self._last.curvatures(image).mean()), 1e-12 * self._problem.typical_curvature)

    def _combined(self, weights: list[Vector]) -> Vector:
        return total([own @ memory.images for own, memory in zip(weights, self._memories, strict=True)])

    def _newton_moves(self, replies: list[ProposedDirection], image: Vector) -> tuple[list[Move], Vector]:
        """Damped Newton steps on the sites' faces, where F is known exactly, and the image that they lead to."""
        last, parts = self._last, [memory.images for memory in self._memories]
        face = block_diag(*map(_face, replies))
        slope, bending = np.concatenate([reply.slope for reply in replies]), block_diag(*map(_bending, replies))
        bending += self._damping * self._mean_curvature(image) * np.eye(len(slope))
        ends, y, first = np.cumsum([len(part) for part in parts])[:-1], np.zeros(len(slope)), None
        for _ in range((1 if last.family.is_quadratic else 8) * bool(len(y))):
            dual, cost_slope = last.gradient(image), slope + bending @ y
            gradient = face @ np.concatenate([part @ dual for part in parts]) + cost_slope
            hessian = face @ last.hessian_on(parts, image) @ face.T + bending
            hessian.flat[:: len(y) + 1] += 1e-14 * np.abs(hessian.diagonal()).max()  # the intercept's part may cancel
            step = -DenseMetric(hessian).solve(0 * y, gradient)
            change = self._combined(np.split(step @ face, ends))
            length = self._descending_length(image, change, cost_slope @ step, step @ bending @ step)
            y, image, decrement = y + length * step, image + length * change, -float(gradient @ step)
            first = decrement if first is None else first
            if not length or decrement <= 1e-2 * first or decrement <= 1e-6 * abs(last.value(image)):
                break
        return [Move(weights) for weights in np.split(y @ face, ends)], image

    def _descending_length(self, image: Vector, change: Vector, slope: float, bending: float) -> float:
        before = self._last.value(image)
        for length in 0.5 ** np.arange(50):
            after = copy.copy(self._last).value(image + length * change) + length * (slope + 0.5 * length * bending)
            if after < before or is_level(after, before):
                return float(length)
        return 0.0

    def _own_moves(self, replies: list[ProposedDirection], image: Vector) -> tuple[list[Move], Vector]:
        """A site's cost is convex, or has a convex majorant, so along its prox step it lies under the chord."""
        change = self._combined([reply.own_step for reply in replies])
        share = self._descending_length(image, change, math.fsum(reply.own_change for reply in replies), 0.0)
        return [Move(own_share=share)] * len(replies), image + share * change


def _face(reply: ProposedDirection) -> Matrix:
    count = len(reply.own_step)
    return np.eye(count) if reply.face is None else reply.face.reshape(len(reply.slope), count)


def _bending(reply: ProposedDirection) -> Matrix:
    return np.zeros((len(reply.slope),) * 2) if reply.bending is None else reply.bending.dense()
