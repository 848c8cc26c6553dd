"""The evidence for a certificate, where sites hold blocks of variables."""

import copy
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from starfed_core.base.arrays import Vector, total
from starfed_core.certificate.block_check import BlockCheck, CheckedBlock
from starfed_core.certificate.gap import PROVEN, Bound, LocalModel
from starfed_core.certificate.probe import ProbeSpace
from starfed_core.certificate.separation import VANISHED, RowFacts
from starfed_core.certificate.verdict import Evidence, Verdict, judge
from starfed_core.job.tables import Model
from starfed_core.maths.penalties import Penalty
from starfed_core.problems.block_operations import BlockProjection, RowProduct
from starfed_core.problems.block_sum import BlockProblem
from starfed_core.problems.last_block import Predictions
from starfed_core.problems.span import Span
from starfed_core.runtime.flow import Flow, Phase, at_once
from starfed_core.runtime.outcome import CERTIFIED, Ending
from starfed_core.runtime.progress import Progress

_MOST_NEWTON_STEPS = 200


@dataclass(frozen=True)
class BlockTotals:
    point: Vector
    """The sum of A_i x_i."""
    objective: float
    blocks: list[CheckedBlock]


def check_blocks(problem: BlockProblem, dual: Vector | None, phase: Phase) -> Flow[list[CheckedBlock] | None]:
    """None if a block is not where the ledger had it, as after a restart; the ledger is then up to date."""
    ledger, has_moved = problem.ledger, False

    def ask(agent: int) -> BlockCheck:
        return BlockCheck(dual, problem.curvature_bound, ledger.recovery(agent), base=ledger.base[agent])

    def read(agent: int, reply: CheckedBlock) -> CheckedBlock:
        nonlocal has_moved
        change = ledger.apply(agent, reply)
        rounding = 0.0 if reply.whole else 1e-14 * np.abs(ledger.mirror[agent]).max()
        has_moved |= bool(np.abs(change).max() > rounding)
        return replace(reply, vector=np.zeros(0))  # the ledger has it

    blocks = yield from problem.sites.each_read(ask, read, phase)
    return None if has_moved else blocks


def examine_blocks(problem: BlockProblem) -> Flow[Verdict[BlockTotals]]:
    """Each block's distance from optimality at the exact dual point, where the constraint holds exactly."""
    last, blocks = problem.last, None
    while blocks is None:
        image = problem.ledger.layout.total(problem.ledger.mirror)
        blocks = yield from check_blocks(problem, last.gradient(image), "certificate")
    objective = math.fsum(block.cost for block in blocks) + last.value(image)
    at_origin = math.fsum(block.cost_at_origin for block in blocks) + last.value(0 * image)
    if problem.span and isinstance(last, Predictions):
        model = _model_on_span(last, problem.span, image)
        bound = model.bound()
    else:
        model, bounds = None, [block.bound for block in blocks if block.bound]
        bound = Bound(math.fsum(b.gap for b in bounds), PROVEN if all(b.is_proven for b in bounds) else "gradient")
    totals, is_convex = BlockTotals(image, objective, blocks), not problem.penalty.folded
    evidence = Evidence(totals, (at_origin, at_origin), bound, model, _row_facts(problem, image), is_convex)
    return (yield from judge(evidence, problem.rule.tolerance, problem.progress))


def foresee_separation(problem: BlockProblem) -> Flow[Ending | None]:
    """With the span known, Newton's method at the server finds a separation that the sites would approach for ever.
    It needs no round."""
    last, span = problem.last, problem.span
    if not (span and isinstance(last, Predictions) and last.family.can_separate):
        return None
    last = copy.copy(last)  # it remembers its intercept
    image: Vector = np.zeros(last.size)
    problem, at_origin = replace(problem, last=last), last.value(image)
    for _ in range(_MOST_NEWTON_STEPS):
        model, totals = _model_on_span(last, span, image), BlockTotals(image, last.value(image), [])
        evidence = Evidence(totals, (at_origin, at_origin), model.bound(), model, _row_facts(problem, image))
        if ending := (yield from judge(evidence, VANISHED**2, Progress())).ending:
            return None if ending is CERTIFIED else ending
        step = evidence.bound.step
        assert step is not None
        trials = (image + span.basis @ step / 2**halvings for halvings in range(30))
        lower = next((each for each in trials if last.value(each) < totals.objective), None)
        if lower is None:
            break
        image = lower
    return None


def _model_on_span(last: Predictions, span: Span, image: Vector) -> LocalModel:
    basis, size = span.basis, span.basis.shape[1]
    weighted = basis * np.sqrt(last.family.curvature(last.predictor(image), last.labels) / last.size)[:, None]
    hessian, units = weighted.T @ weighted, np.full(size, last.lipschitz / last.size)
    free = Penalty.of(Model(), np.zeros(size, dtype=bool))
    return LocalModel(free, np.zeros(size), last.gradient(image) @ basis, hessian, hessian.diagonal(), units)


def _row_facts(problem: BlockProblem, image: Vector) -> RowFacts | None:
    last = problem.last
    if not (isinstance(last, Predictions) and last.family.can_separate and problem.penalty.lets_escape):
        return None
    predictor, size = last.predictor(image), problem.span.basis.shape[1] if problem.span else 0
    curvatures = last.family.curvature(predictor, last.labels)
    return RowFacts(
        last.size,
        bool(last.family.misfits(predictor, last.labels).any()),
        float(curvatures.min()),
        last.lipschitz,
        lambda: at_once(np.eye(size) * last.lipschitz / last.size),
        partial(_Predictors, problem, curvatures / last.lipschitz, last.has_intercept),
        problem.measurements,
    )


class _Predictors(ProbeSpace):
    """Directions are vectors over the rows. The server has the Hessian, and a pass brings a vector into the span."""

    def __init__(self, problem: BlockProblem, curvatures: Vector, has_intercept: bool) -> None:
        self._problem, self._curvatures, self._has_intercept = problem, curvatures, has_intercept
        self.dimension = problem.columns + 1
        self._unscaled: dict[int, float] = {}

    def random_side(self) -> Flow[Vector]:
        return at_once(self._problem.rng.standard_normal(len(self._curvatures)))

    def precondition(self, residual: Vector) -> Flow[Vector]:
        def read(agent: int, reply: RowProduct) -> Vector:
            assert reply.product is not None
            if reply.width is not None:
                return reply.product
            # An older agent multiplies by A_i A_i', where small columns hide behind large ones.
            self.accuracy = 1e-24
            return reply.product / self._unscaled.setdefault(agent, float(np.linalg.norm(reply.product)) or 1.0)

        parts = yield from self._problem.sites.each_read(BlockProjection(residual, free_only=True), read, "certificate")
        return total(parts) + float(residual.mean()) * self._has_intercept

    def hessian_times(self, direction: Vector) -> Flow[Vector]:
        return at_once(self._curvatures * direction)

    def squared_length(self, direction: Vector) -> float:
        return float(direction @ direction)
