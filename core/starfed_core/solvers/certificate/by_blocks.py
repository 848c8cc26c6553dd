"""The evidence for a certificate, where sites hold blocks of variables."""

import copy
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from starfed_core.base.arrays import Vector, total, weighted_gram
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.gap_bounds import PROVEN, USEFUL_PENALTY, Bound, LocalModel, is_exact_fit
from starfed_core.maths.penalties import Penalty
from starfed_core.maths.prox import ROUNDING_RIDGE
from starfed_core.maths.rounding import is_level
from starfed_core.protocol.operations.blocks.check import BlockCheck, CheckedBlock, fit_name
from starfed_core.protocol.operations.blocks.products import BlockProjection, RowProduct
from starfed_core.runtime.flow import Flow, Phase, at_once
from starfed_core.runtime.outcome import CERTIFIED, Ending
from starfed_core.runtime.progress import Progress
from starfed_core.solvers.certificate.probe import ProbeSpace
from starfed_core.solvers.certificate.separation import VANISHED, RowFacts
from starfed_core.solvers.certificate.verdict import Evidence, Verdict, judge
from starfed_core.solvers.problems.block_sum import BlockProblem
from starfed_core.solvers.problems.last_block import Predictions
from starfed_core.solvers.problems.span import Span

_MOST_NEWTON_STEPS, _MOST_HALVINGS = 200, 60
_POLISHED = 1e-22
"""Steps at the server cost no round, so they go on until rounding stops them."""
_MIRROR_ROUNDING = 1e-14
"""Of a block's contribution. A smaller difference is rounding, and no sign that the block has moved."""
_UNSCALED_ACCURACY = 1e-24
"""For an agent that multiplies by A_i A_i', which squares the ratios between its columns' sizes."""


@dataclass(frozen=True)
class BlockTotals:
    point: Vector
    """The sum of A_i x_i."""
    objective: float
    blocks: list[CheckedBlock]
    fit: str = ""
    """The name that the sites know this certificate by."""


def stated_curvature(problem: BlockProblem, is_strict: bool) -> float:
    """A site takes a share `USEFUL_PENALTY` of this as the least curvature. A strict check takes it to be at the
    level of rounding, and so assumes nothing; only a method with Newton's convergence can meet that."""
    is_lowered = is_strict and not problem.penalty.folded
    return problem.typical_curvature * (ROUNDING_RIDGE / USEFUL_PENALTY if is_lowered else 1.0)


def check_blocks(
    problem: BlockProblem, dual: Vector | None, phase: Phase, is_strict: bool = False
) -> Flow[list[CheckedBlock] | None]:
    """None if a block is not where the ledger had it, as after a restart; the ledger is then up to date."""
    ledger, has_moved = problem.ledger, False

    def ask(agent: int) -> BlockCheck:
        return BlockCheck(dual, stated_curvature(problem, is_strict), ledger.recovery(agent), base=ledger.base[agent])

    def read(agent: int, reply: CheckedBlock) -> CheckedBlock:
        nonlocal has_moved
        change = ledger.apply(agent, reply)
        rounding = 0.0 if reply.whole else _MIRROR_ROUNDING * np.abs(ledger.mirror[agent]).max()
        has_moved |= bool(np.abs(change).max() > rounding)
        return replace(reply, vector=np.zeros(0))  # the ledger has it

    blocks = yield from problem.sites.each_read(ask, read, phase)
    return None if has_moved else blocks


def examine_blocks(problem: BlockProblem, is_strict: bool = False) -> Flow[Verdict[BlockTotals]]:
    """Each block's distance from optimality at the exact dual point, where the constraint holds exactly."""
    last, blocks = problem.last, None
    while blocks is None:
        dual = last.gradient(image := problem.image)
        blocks = yield from check_blocks(problem, dual, "certificate", is_strict)
    objective = math.fsum(block.cost for block in blocks) + last.value(image)
    at_origin = math.fsum(block.cost_at_origin for block in blocks) + last.value(0 * image)
    if problem.span and isinstance(last, Predictions):
        model = _model_on_span(last, problem.span, image)
        bound = model.bound()
    else:
        model, bounds = None, [block.bound for block in blocks if block.bound]
        bound = Bound(math.fsum(b.gap for b in bounds), PROVEN if all(b.is_proven for b in bounds) else "gradient")
    totals, is_convex = BlockTotals(image, objective, blocks, fit_name(dual)), not problem.penalty.folded
    evidence = Evidence(totals, (at_origin, at_origin), bound, model, _row_facts(problem, image), is_convex)
    evidence = replace(evidence, squared_error=squared_error(problem, objective))
    return (yield from judge(evidence, problem.rule.tolerance, problem.progress))


def squared_error(problem: BlockProblem, objective: float) -> float:
    last, penalty = problem.last, problem.penalty
    if not isinstance(last, Predictions) or penalty.value(np.ones(1)) or penalty.has_bounds:
        return math.inf
    if is_exact_fit(objective, copy.copy(last).value(np.zeros(last.size)), problem.rule.tolerance):
        return math.inf
    return last.family.squared_error(objective, last.size, last.size)


def minimise_on_span(problem: BlockProblem) -> Flow[tuple[Vector, Ending | None]]:
    """Newton's method at the server, which needs no round. It ends at the best predictor's coordinates, or at a
    separation that the sites would approach for ever, with its direction."""
    last, span = copy.copy(problem.last), problem.span  # a copy, since it remembers its intercept
    assert span and isinstance(last, Predictions)
    problem, at_origin, before = replace(problem, last=last), last.value(np.zeros(last.size)), math.inf
    x: Vector = np.zeros(len(span.basis))
    for _ in range(_MOST_NEWTON_STEPS):
        model, value = _model_on_span(last, span, image := x @ span.basis), last.value(image)
        bound, facts = model.bound(), _row_facts(problem, image)
        evidence = Evidence(BlockTotals(image, value, []), (at_origin, at_origin), bound, model, facts)
        verdict = yield from judge(
            replace(evidence, squared_error=squared_error(problem, value)), _POLISHED, Progress()
        )
        if verdict.ending or (verdict.gap >= before and (before < VANISHED or last.family.is_quadratic)):
            vanished = problem.measurements.vanished
            return x if vanished is None else vanished, None if verdict.ending is CERTIFIED else verdict.ending
        assert bound.step is not None
        for length in 0.5 ** np.arange(1 if last.family.is_quadratic else _MOST_HALVINGS):
            if (trial := last.value((x + length * bound.step) @ span.basis)) < value or is_level(trial, value):
                break
        x, before = x + length * bound.step, verdict.gap
    return x, None


def _model_on_span(last: Predictions, span: Span, image: Vector) -> LocalModel:
    size, hessian = len(span.basis), weighted_gram([span.basis], last.curvatures(image))
    free, units = (
        Penalty.of(ModelSettings(), np.zeros(size, dtype=bool)),
        np.full(size, last.typical_curvature / last.size),
    )
    return LocalModel(free, np.zeros(size), span.basis @ last.gradient(image), hessian, hessian.diagonal(), units)


def _row_facts(problem: BlockProblem, image: Vector) -> RowFacts | None:
    last = problem.last
    if not (isinstance(last, Predictions) and last.family.can_separate and problem.penalty.lets_escape):
        return None
    predictor, size = last.predictor(image), len(problem.span.basis) if problem.span else 0
    curvatures = last.family.curvature(predictor, last.labels)
    return RowFacts(
        last.size,
        bool(last.family.misfits(predictor, last.labels).any()),
        float(curvatures.min()),
        last.typical_curvature,
        lambda: at_once(np.eye(size) * last.typical_curvature / last.size),
        partial(_Predictors, problem, curvatures / last.typical_curvature, last.has_intercept),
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
            self.accuracy = _UNSCALED_ACCURACY
            return reply.product / self._unscaled.setdefault(agent, float(np.linalg.norm(reply.product)) or 1.0)

        parts = yield from self._problem.sites.each_read(BlockProjection(residual, free_only=True), read, "certificate")
        return total(parts) + float(residual.mean()) * self._has_intercept

    def hessian_times(self, direction: Vector) -> Flow[Vector]:
        return at_once(self._curvatures * direction)

    def squared_length(self, direction: Vector) -> float:
        return float(direction @ direction)
