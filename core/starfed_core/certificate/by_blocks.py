"""The evidence for a certificate, where sites hold blocks of variables."""

import math
from dataclasses import dataclass, replace

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.certificate.block_check import BlockCheck, CheckedBlock
from starfed_core.certificate.gap import gap_scale
from starfed_core.certificate.separation import SEPARATED
from starfed_core.certificate.verdict import Verdict
from starfed_core.problems.block_sum import BlockProblem
from starfed_core.runtime.flow import Flow, Phase
from starfed_core.runtime.outcome import CERTIFIED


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
    bounds = [block.bound for block in blocks if block.bound]
    objective = math.fsum(block.cost for block in blocks) + last.value(image)
    at_origin = math.fsum(block.cost_at_origin for block in blocks) + last.value(0 * image)
    scale = gap_scale(objective, at_origin, at_origin)
    gap = math.fsum(bound.gap for bound in bounds) / scale
    kind = "strong convexity" if all(bound.is_proven for bound in bounds) else "gradient"
    problem.progress.objective, problem.progress.gap = objective, min(gap, 1.0)
    ending = CERTIFIED if gap <= problem.rule.tolerance else None
    if problem.penalty.lets_escape and last.is_separated(image):
        ending = SEPARATED
    kind = "stationarity" if problem.penalty.folded else kind
    return Verdict(BlockTotals(image, objective, blocks), gap, scale, kind, ending)
