"""From directions in the sites' spans to their columns: which are aliased, and which take part in a direction."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Mask, Matrix, Vector
from starfed_core.base.errors import BadMessage
from starfed_core.maths.spectra import INVOLVED, collinear_coordinates, null_space
from starfed_core.problems.blocks import Block
from starfed_core.problems.span import Span
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import Design
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import Local, Query
from starfed_core.protocol.slots import Array, Json, Length, Number, sized
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.sites import Sites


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


def find_columns(sites: Sites, span: Span, direction: Vector) -> Flow[list[ColumnsFound]]:
    """`direction` has an entry for the intercept's vector and for each of the sites' own."""

    def ask(agent: int) -> FindColumns:
        return FindColumns(span.seed, direction[span.owner == agent], span.redundant(agent).T.ravel())

    return sites.each(ask, "setup")
