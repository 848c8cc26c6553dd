"""Sums over a site's design matrix, from which the server finds its rank and a basis that keeps its digits."""

from dataclasses import dataclass
from typing import Annotated

from starfed_core.base import limits
from starfed_core.base.arrays import Vector, pack
from starfed_core.base.errors import BadMessage
from starfed_core.maths.packed import PackedMatrix
from starfed_core.protocol.coordinates import from_columns
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import AtPoint, Local, Query
from starfed_core.protocol.operations.reports import rows_of
from starfed_core.protocol.slots import MAIN, Array, Length, Number, Triangle


@dataclass(frozen=True)
class GramReply(Message):
    gram: Annotated[PackedMatrix, Triangle("gram", Disclosure.CURVATURE_MATRIX, Length.ANY)]


@dataclass(frozen=True)
class DesignGram(Query[GramReply]):
    """An agent that has this operation also follows a plan's `basis`."""

    wire_name = "gram"
    reply = GramReply
    columns: Annotated[float, Number("columns")]
    point: Annotated[Vector | None, Array(MAIN)] = None

    def answer(self, local: Local) -> GramReply:
        if local.plan.columns > limits.MATRIX_WIDTH or local.plan.compact:
            raise BadMessage(f"a matrix wider than the limit of {limits.MATRIX_WIDTH:,}")
        return GramReply(PackedMatrix(pack(rows_of(local).gram(self.point))))

    def check(self, reply: GramReply) -> None:
        if reply.gram.size != self.columns:
            raise BadMessage(f"its matrix has {reply.gram.size} columns, not {self.columns:g}")


@dataclass(frozen=True)
class ReachReply(Message):
    """Each is 1 if the site has such a row, so a sum counts sites."""

    moved: Annotated[float, Number("moved", Disclosure.EXTREME_ROWS)]
    worsened: Annotated[float, Number("worsened", Disclosure.EXTREME_ROWS)]


@dataclass(frozen=True)
class MovesARow(AtPoint, Query[ReachReply]):
    wire_name = "moves_a_row"
    reply = ReachReply
    step: Annotated[Vector, Array("step")]
    most_move: Annotated[float, Number("most_move")]

    def answer(self, local: Local) -> ReachReply:
        move, for_worse = rows_of(local).row_moves(self.point, self.step)
        return ReachReply(float(not move < self.most_move), float(for_worse > 1e-4 * move))


@dataclass(frozen=True)
class WeightedSums(Message):
    values: Annotated[Vector, Array("values", Disclosure.MOMENTS)]
    squares: Annotated[Vector, Array("squares", Disclosure.MOMENTS)]


@dataclass(frozen=True)
class WeightedMoments(Query[WeightedSums]):
    wire_name = "weighted_moments"
    reply = WeightedSums

    def answer(self, local: Local) -> WeightedSums:
        return WeightedSums(*(from_columns(local.plan, each, 0.0) for each in rows_of(local).weighted_sums()))
