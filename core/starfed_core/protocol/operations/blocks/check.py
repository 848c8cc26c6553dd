"""A site's part of the certificate where it holds a block, and what it then reports of the certified block."""

import hashlib
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage
from starfed_core.maths.gap_bounds import PROVEN, USEFUL_PENALTY, Bound, bound_without_matrix
from starfed_core.maths.packed import PackedMatrix
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import ReleasedBlock
from starfed_core.protocol.ledger import State
from starfed_core.protocol.message import Group, Message
from starfed_core.protocol.operation import Local, Query, Update
from starfed_core.protocol.operations.blocks.holding import Block, block_origin, recall_block
from starfed_core.protocol.operations.blocks.products import BlockContribution
from starfed_core.protocol.slots import MAIN, Array, Flag, Json, Length, Number, Recovery, Triangle


@dataclass(frozen=True)
class BlockGap(Message):
    gap: Annotated[float, Number("gap", Disclosure.BLOCK_SUMMARY)]
    is_proven: Annotated[float, Number("proven", Disclosure.BLOCK_SUMMARY)]
    """1 if the bound rests on strong convexity alone."""
    centring: Annotated[float, Number("centring", Disclosure.BLOCK_SUMMARY)]
    """What the site's centring of its columns takes from the intercept."""


@dataclass(frozen=True, kw_only=True)
class CostedBlock(BlockContribution):
    cost: Annotated[float, Number("value", Disclosure.BLOCK_SUMMARY)]
    cost_at_origin: Annotated[float, Number("at_origin", Disclosure.BLOCK_SUMMARY)]


@dataclass(frozen=True, kw_only=True)
class CheckedBlock(CostedBlock):
    bound: Annotated[BlockGap | None, Group(BlockGap)] = None
    solution: Annotated[ReleasedBlock | None, Json("document", Disclosure.COEFFICIENTS, ReleasedBlock)] = None


def block_bound(block: Block, x: Vector, pull: Vector, curvature: float) -> Bound:
    """`pull` is A_i' times the dual point."""
    cost, convexity = block.cost, block.cost.spectrum[0]
    penalty, gradient = replace(cost.penalty, l2=cost.penalty.l2 + convexity), pull + cost.smooth_gradient(x)
    return bound_without_matrix(penalty, gradient - convexity * x, x, curvature * block.column_squares, USEFUL_PENALTY)


def fit_name(dual: Vector) -> str:
    """The server and every site derive it from the certificate's dual point."""
    return hashlib.sha256((dual + 0.0).astype("<f8").tobytes()).hexdigest()[:12]


def certified_block(local: Local, fit: float) -> Vector | None:
    """The x_i of the certificate with this name, read as a number; None if the agent has lost it."""
    state = local.ledger.latest
    return state["block"] if "fit" in state and state["fit"][0] == fit else None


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
        if self.dual is None or self.curvature is None:
            return reply, state | {"block": x}
        bound, name = block_bound(block, x, block.transposed @ self.dual, self.curvature), fit_name(self.dual)
        gap = BlockGap(bound.gap, float(bound.kind == PROVEN), block.centring(x))
        reply = replace(reply, bound=gap, solution=block.solution(x, fit=name))
        return reply, state | {"block": x, "fit": np.array([float(int(name, 16))])}

    def check(self, reply: CheckedBlock) -> None:
        if self.dual is not None and reply.bound is None:
            raise BadMessage("it lacks the block's distance from optimality")


@dataclass(frozen=True)
class _AboutCertified:
    fit: Annotated[float, Number("fit")]


@dataclass(frozen=True)
class _Answer(Message):
    is_lost: Annotated[bool, Flag("lost", Disclosure.BLOCK_SUMMARY)]


@dataclass(frozen=True)
class OwnErrors(_Answer):
    solution: Annotated[ReleasedBlock | None, Json("document", Disclosure.COEFFICIENTS, ReleasedBlock)] = None


@dataclass(frozen=True)
class BlockErrors(_AboutCertified, Query[OwnErrors]):
    """From covariances in the site's basis to the standard errors of its coefficients, which it keeps with them."""

    wire_name = "block_errors"
    reply = OwnErrors
    seed: Annotated[float, Number("seed")]
    covariance: Annotated[PackedMatrix, Triangle("covariance", length=Length.ANY)]
    robust: Annotated[PackedMatrix, Triangle("robust", length=Length.ANY)]

    def answer(self, local: Local) -> OwnErrors:
        block = local.holds(Block)
        if (x := certified_block(local, self.fit)) is None:
            return OwnErrors(is_lost=True)
        is_narrow = block.columns and block.width <= limits.NARROW
        if not (is_narrow and self.covariance.size == self.robust.size == block.whitener.shape[1]):
            raise BadMessage("its covariances do not fit this block")
        assert block.columns is not None
        to_data = block.span_coefficients(self.seed) / block.columns.scale[:, None]
        errors, robust = (
            np.sqrt(np.maximum((to_data @ each.dense() * to_data).sum(axis=1), 0)).tolist()
            for each in (self.covariance, self.robust)
        )
        name = f"{int(self.fit):012x}"
        return OwnErrors(False, block.solution(x, fit=name, standard_errors=errors, robust_standard_errors=robust))

    def check(self, reply: OwnErrors) -> None:
        if (own := reply.solution) and not (
            len(own.values) == len(own.standard_errors or []) == len(own.robust_standard_errors or [])
        ):
            raise BadMessage("it lacks standard errors")


@dataclass(frozen=True)
class HeldOutValues(_Answer):
    values: Annotated[Vector | None, Array("values", Disclosure.ROW_VALUES, Length.ANY)] = None
    is_known: Annotated[Vector | None, Array("known", Disclosure.ROW_VALUES, Length.ANY)] = None
    """0 for a row with a level that no training row has."""


@dataclass(frozen=True)
class HeldOutPart(_AboutCertified, Query[HeldOutValues]):
    wire_name = "block_held_out"
    reply = HeldOutValues

    def answer(self, local: Local) -> HeldOutValues:
        if (columns := local.holds(Block).columns) is None:
            raise BadMessage("this block has no rows to hold out")
        if (x := certified_block(local, self.fit)) is None:
            return HeldOutValues(is_lost=True)
        matrix, is_known = columns.held_out()
        return HeldOutValues(False, (matrix @ x) * is_known, is_known.astype(float))
