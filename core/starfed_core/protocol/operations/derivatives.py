"""Values and derivatives of a site's function."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage
from starfed_core.maths.oracle import Oracle
from starfed_core.maths.packed import PackedMatrix
from starfed_core.maths.rounded import rounded
from starfed_core.maths.spectra import top_eigenvalue
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.message import Group, Message
from starfed_core.protocol.operation import AtPoint, Local, Query
from starfed_core.protocol.operations.reports import rows_of
from starfed_core.protocol.slots import MAIN, Array, Flag, Length, Number, sized

ALL_ROWS = 2**53
"""A batch that covers any file, and so gives the exact gradient."""
_MOST_LENGTHS = 256


@dataclass(frozen=True)
class GradientReply(Message):
    gradient: Annotated[Vector, Array(MAIN, Disclosure.GRADIENT)]
    samples: Annotated[float | None, Number("samples", Disclosure.ROW_COUNT)] = None


@dataclass(frozen=True)
class Batch(Message):
    """Asks for an estimate from a sample of the rows."""

    rows: Annotated[float, Number("batch")]
    seed: Annotated[float, Number("seed")]


def gradient_at(oracle: Oracle, x: Vector, batch: Batch | None) -> GradientReply:
    if batch is None:
        return GradientReply(oracle.gradient(x))
    rng = np.random.default_rng(abs(int(batch.seed)))
    return GradientReply(*oracle.sampled_gradient(x, max(int(batch.rows), 1), rng))


def packed_hessian(oracle: Oracle, x: Vector, most_error: float | None = None) -> PackedMatrix:
    if len(x) > limits.MATRIX_WIDTH:
        raise BadMessage(f"a matrix wider than the limit of {limits.MATRIX_WIDTH:,}")
    return rounded(oracle.hessian(x), most_error)


@dataclass(frozen=True)
class Gradient(AtPoint, Query[GradientReply]):
    wire_name = "gradient"
    reply = GradientReply
    batch: Annotated[Batch | None, Group(Batch)] = None

    def answer(self, local: Local) -> GradientReply:
        return gradient_at(self.oracle(local), self.point, self.batch)


@dataclass(frozen=True)
class ValueReply(Message):
    value: Annotated[float, Number("value", Disclosure.LOSS)]


@dataclass(frozen=True)
class Value(AtPoint, Query[ValueReply]):
    wire_name = "value"
    reply = ValueReply

    def answer(self, local: Local) -> ValueReply:
        return ValueReply(self.oracle(local).value(self.point))


@dataclass(frozen=True)
class LineReply(Message):
    values: Annotated[Vector, Array(MAIN, Disclosure.LOSS, Length.ANY)]


@dataclass(frozen=True)
class ValuesAlongLine(AtPoint, Query[LineReply]):
    """Many values at once, so that a line search costs one pass."""

    wire_name = "line"
    reply = LineReply
    direction: Annotated[Vector, Array("direction")]
    lengths: Annotated[Vector, Array("lengths", length=Length.ANY)]

    def answer(self, local: Local) -> LineReply:
        oracle = self.oracle(local)
        values = [oracle.value(self.point + length * self.direction) for length in self.lengths[:_MOST_LENGTHS]]
        return LineReply(np.nan_to_num(values, nan=1e300, posinf=1e300))

    def check(self, reply: LineReply) -> None:
        sized("the vector", reply.values, len(self.lengths))


@dataclass(frozen=True)
class CurvatureRange(Message):
    lipschitz: Annotated[float, Number("lipschitz", Disclosure.CURVATURE_BOUND)]
    convexity: Annotated[float | None, Number("convexity", Disclosure.CURVATURE_BOUND)] = None


@dataclass(frozen=True)
class Lipschitz(AtPoint, Query[CurvatureRange]):
    """The bounds that hold everywhere or, given a diagonal metric, the top curvature in it at this point."""

    wire_name = "lipschitz"
    reply = CurvatureRange
    metric: Annotated[Vector | None, Array("metric")] = None
    everywhere: Annotated[bool, Flag("everywhere")] = False
    """With a metric: the bound in it at any point. The first release gives that at this point."""

    def answer(self, local: Local) -> CurvatureRange:
        oracle = self.oracle(local)
        if self.metric is None:
            return CurvatureRange(oracle.lipschitz(), oracle.convexity)
        root = np.sqrt(self.metric)
        times = rows_of(local).curvature_bound_times if self.everywhere else oracle.hessian_times(self.point)
        return CurvatureRange(top_eigenvalue(lambda v: times(v / root) / root, oracle.size, 1e-2))


@dataclass(frozen=True)
class ProductReply(Message):
    product: Annotated[Vector, Array(MAIN, Disclosure.CURVATURE_PRODUCT)]


@dataclass(frozen=True)
class HessianVector(AtPoint, Query[ProductReply]):
    wire_name = "bend"
    reply = ProductReply
    direction: Annotated[Vector, Array("direction")]

    def answer(self, local: Local) -> ProductReply:
        return ProductReply(self.oracle(local).hessian_times(self.point)(self.direction))
