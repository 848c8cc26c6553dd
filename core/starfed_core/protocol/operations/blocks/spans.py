"""The span of a site's columns: its basis, a point in it, and the columns that take part in a direction."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Mask, Matrix, Vector
from starfed_core.base.errors import BadMessage
from starfed_core.maths.spectra import INVOLVED, collinear_coordinates, null_space
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import Design
from starfed_core.protocol.ledger import State
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import Local, Query, Update
from starfed_core.protocol.operations.blocks.holding import Block
from starfed_core.protocol.operations.blocks.products import BlockContribution
from starfed_core.protocol.slots import Array, Json, Length, Number, sized

_NUMBERS_PER_REPLY = 2**21


def vectors_per_reply(rows: int) -> int:
    return max(_NUMBERS_PER_REPLY // rows, 1)


@dataclass(frozen=True)
class BasisPart(Message):
    width: Annotated[float, Number("width", Disclosure.BLOCK_SUMMARY)]
    """Less the columns that are dropped."""
    rank: Annotated[float | None, Number("rank", Disclosure.BLOCK_SUMMARY)] = None
    """None for a block that is too wide."""
    vectors: Annotated[Vector | None, Array("basis", Disclosure.SPAN, Length.ANY)] = None
    """One after another."""
    centring: Annotated[Vector | None, Array("centring", Disclosure.SPAN, Length.ANY)] = None
    """What each takes from the intercept."""


@dataclass(frozen=True)
class SpanBasis(Query[BasisPart]):
    """Some vectors of an orthonormal basis of the span of A_i. Asked for none, the site gives only its rank."""

    wire_name = "block_span"
    reply = BasisPart
    seed: Annotated[float, Number("seed")]
    first: Annotated[float, Number("first")] = 0
    count: Annotated[float, Number("count")] = 0

    def answer(self, local: Local) -> BasisPart:
        block = local.holds(Block)
        if block.columns is None or block.width > limits.NARROW:
            return BasisPart(block.width)
        if self.count < 1:
            return BasisPart(int(block.columns.kept.sum()), block.whitener.shape[1])
        count = int(min(self.count, vectors_per_reply(block.size)))
        coefficients = block.span_coefficients(self.seed)[:, int(self.first) :][:, :count]
        vectors, centring = (block.matrix @ coefficients).T.ravel(), block.columns.centring @ coefficients
        return BasisPart(block.width, block.whitener.shape[1], vectors, centring)


@dataclass(frozen=True)
class PlaceBlock(Update[BlockContribution]):
    """Set x_i so that A_i x_i has these coordinates in the site's basis."""

    wire_name = "block_place"
    reply = BlockContribution
    seed: Annotated[float, Number("seed")]
    coordinates: Annotated[Vector, Array("coordinates", length=Length.ANY)]

    def advance(self, local: Local, state: State) -> tuple[BlockContribution, State]:
        block = local.holds(Block)
        if block.width > limits.NARROW:
            raise BadMessage("this block is too wide to have a basis")
        coefficients = block.span_coefficients(self.seed)
        x = coefficients @ sized("the coordinates", self.coordinates, coefficients.shape[1])
        return BlockContribution(vector=block.matrix @ x), {"block": x}


@dataclass(frozen=True)
class ColumnsFound(Message):
    """1 for each."""

    columns: Annotated[Vector, Array("columns", Disclosure.BLOCK_SUMMARY, Length.ANY)]
    """Of the site's description, that take part."""
    terms: Annotated[Vector | None, Array("terms", Disclosure.COEFFICIENTS, Length.ANY)]
    """Of its design, likewise."""
    aliased: Annotated[Vector, Array("aliased", Disclosure.BLOCK_SUMMARY, Length.ANY)]
    design: Annotated[Design | None, Json("document", Disclosure.COEFFICIENTS, Design)]


@dataclass(frozen=True)
class FindColumns(Query[ColumnsFound]):
    """Directions are in the site's basis. Columns that are collinear among themselves take part in any."""

    wire_name = "block_columns"
    reply = ColumnsFound
    seed: Annotated[float, Number("seed")]
    direction: Annotated[Vector, Array("direction", length=Length.ANY)]
    redundant: Annotated[Vector, Array("redundant", length=Length.ANY)]
    """One after another: the directions that earlier sites' columns already span."""

    def answer(self, local: Local) -> ColumnsFound:
        block = local.holds(Block)
        if block.columns is None or block.width > limits.NARROW:
            raise BadMessage("this block has no named columns, or too many")
        scaled = block.span_coefficients(self.seed) * np.sqrt(block.column_squares)[:, None]
        rank, kept = scaled.shape[1], block.columns.kept
        count = len(self.redundant) // max(rank, 1)
        redundant = sized("the directions", self.redundant, count * rank).reshape(count, rank)
        involved = np.abs(scaled @ sized("the direction", self.direction, rank)) > INVOLVED
        involved = kept & (involved | collinear_coordinates(block.gram))
        aliased = _latest_in(np.hstack([null_space(block.gram), scaled @ redundant.T]))
        by_column = np.sign(np.bincount(block.columns.column_of, involved))
        return ColumnsFound(by_column, involved.astype(float), aliased.astype(float), block.columns.design)


def _latest_in(directions: Matrix) -> Mask:
    """As many coordinates as there are directions, each the last that takes part in one of those that remain."""
    directions, chosen = np.linalg.qr(directions)[0], np.zeros(len(directions), dtype=bool)
    for at in reversed(range(len(directions))):
        if (length := np.linalg.norm(directions[at])) > INVOLVED:
            unit, chosen[at] = directions[at] / length, True
            directions = directions - np.outer(directions @ unit, unit)
    return chosen
