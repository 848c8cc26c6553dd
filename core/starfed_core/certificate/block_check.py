"""A site's part of the certificate, where it holds a block."""

from dataclasses import dataclass, replace
from typing import Annotated

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage
from starfed_core.certificate.gap import PROVEN, USEFUL_PENALTY, bound_without_matrix
from starfed_core.problems.block_operations import BlockContribution, block_origin, recall_block
from starfed_core.problems.blocks import Block
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import ReleasedBlock
from starfed_core.protocol.ledger import State
from starfed_core.protocol.message import Group, Message
from starfed_core.protocol.operation import Local, Update
from starfed_core.protocol.slots import MAIN, Array, Json, Number, Recovery


@dataclass(frozen=True)
class BlockGap(Message):
    gap: Annotated[float, Number("gap", Disclosure.BLOCK_SUMMARY)]
    is_proven: Annotated[float, Number("proven", Disclosure.BLOCK_SUMMARY)]
    """1 if the bound rests on strong convexity alone."""
    centring: Annotated[float, Number("centring", Disclosure.BLOCK_SUMMARY)]
    """What the site's centring of its columns takes from the intercept."""


@dataclass(frozen=True, kw_only=True)
class CheckedBlock(BlockContribution):
    cost: Annotated[float, Number("value", Disclosure.BLOCK_SUMMARY)]
    cost_at_origin: Annotated[float, Number("at_origin", Disclosure.BLOCK_SUMMARY)]
    bound: Annotated[BlockGap | None, Group(BlockGap)] = None
    solution: Annotated[ReleasedBlock | None, Json("document", Disclosure.COEFFICIENTS, ReleasedBlock)] = None


@dataclass(frozen=True)
class BlockCheck(Update[CheckedBlock]):
    """Leave the block as it is and, given the dual point, say how far from optimal it is. That very x_i is released."""

    wire_name = "block_check"
    reply = CheckedBlock
    dual: Annotated[Vector | None, Array(MAIN)]
    curvature: Annotated[float | None, Number("curvature")]
    """Of the last block, for each unit of a column's squared length."""
    recovery: Annotated[Vector | None, Recovery("recovery")]

    def advance(self, local: Local, state: State) -> tuple[CheckedBlock, State]:
        block = local.holds(Block)
        x, cost = recall_block(block, state, self.recovery), block.cost
        reply = CheckedBlock(
            vector=block.matrix @ x, cost=cost.value(x), cost_at_origin=cost.value(block_origin(block))
        )
        if self.dual is not None and self.curvature is not None:
            gradient, convexity = block.transposed @ self.dual + cost.smooth_gradient(x), cost.spectrum[0]
            penalty = replace(cost.penalty, l2=cost.penalty.l2 + convexity)
            diagonal = self.curvature * block.column_squares
            bound = bound_without_matrix(penalty, gradient - convexity * x, x, diagonal, USEFUL_PENALTY)
            solution, centring = block.solution(x)
            reply = replace(reply, bound=BlockGap(bound.gap, float(bound.kind == PROVEN), centring), solution=solution)
        return reply, state | {"block": x}

    def check(self, reply: CheckedBlock) -> None:
        if self.dual is not None and reply.bound is None:
            raise BadMessage("it lacks the block's distance from optimality")
