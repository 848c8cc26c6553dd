"""What any method can ask of a site that holds a block. Their vectors have an entry for each row of A_i."""

from dataclasses import dataclass
from typing import Annotated

from starfed_core.base import limits
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import Contribution, Local, Query
from starfed_core.protocol.operations.blocks.holding import Block
from starfed_core.protocol.slots import MAIN, Array, Flag, Number


@dataclass(frozen=True, kw_only=True)
class BlockContribution(Contribution):
    vector: Annotated[Vector, Array(MAIN, Disclosure.ROW_VALUES)]


@dataclass(frozen=True)
class RowProduct(Message):
    product: Annotated[Vector | None, Array(MAIN, Disclosure.ROW_VALUES)] = None
    width: Annotated[float | None, Number("width", Disclosure.BLOCK_SUMMARY)] = None
    """If the product does not depend on the columns' scales."""
    norm_squared: Annotated[float | None, Number("norm", Disclosure.BLOCK_SUMMARY)] = None


@dataclass(frozen=True)
class BlockNorm(Query[RowProduct]):
    """A_i A_i' times a vector or, given none, the squared norm of A_i."""

    wire_name = "block_norm"
    reply = RowProduct
    vector: Annotated[Vector | None, Array(MAIN)] = None

    def answer(self, local: Local) -> RowProduct:
        block = local.holds(Block)
        if self.vector is None:
            return RowProduct(norm_squared=block.norm_squared)
        return RowProduct(block.matrix @ (block.transposed @ self.vector))

    def check(self, reply: RowProduct) -> None:
        if (reply.norm_squared if self.vector is None else reply.product) is None:
            raise BadMessage("it lacks what was asked for")


@dataclass(frozen=True)
class BlockProjection(Query[RowProduct]):
    """A vector's projection on the span of A_i or, for a wide block, the sum of its projections on single columns."""

    wire_name = "block_project"
    reply = RowProduct
    vector: Annotated[Vector, Array(MAIN)]
    free_only: Annotated[bool, Flag("free")] = False
    """Leave out the columns whose coefficients a bound or a kink holds."""

    def answer(self, local: Local) -> RowProduct:
        block, x = local.holds(Block), local.ledger.latest.get("block")
        pull = block.transposed @ self.vector
        if self.free_only and x is not None and not (free := block.cost.penalty.free_coordinates(x)).all():
            return RowProduct(block.matrix @ (free * pull / block.column_squares), width=block.width)
        if block.width > limits.NARROW:
            return RowProduct(block.matrix @ (pull / block.column_squares), width=block.width)
        return RowProduct(block.matrix @ (block.whitener @ (pull @ block.whitener)), width=block.width)

    def check(self, reply: RowProduct) -> None:
        if reply.product is None:
            raise BadMessage("it lacks the projection")

    def fallback(self) -> BlockNorm:
        return BlockNorm(self.vector)
