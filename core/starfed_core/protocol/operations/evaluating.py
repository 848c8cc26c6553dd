"""A site's exact value and gradient at one point, with whatever else a certificate needs."""

from dataclasses import dataclass, replace
from typing import Annotated, ClassVar

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Vector, pack
from starfed_core.base.errors import BadMessage
from starfed_core.maths.concavity import curves_downward
from starfed_core.maths.packed import PackedMatrix
from starfed_core.maths.rounded import RoundedMatrix
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.message import Group, Message
from starfed_core.protocol.operation import AtPoint, Local, Query
from starfed_core.protocol.operations.derivatives import packed_hessian
from starfed_core.protocol.operations.reports import ExactLoss, ExtremeRows, InferenceSums, RowOracle, rows_of
from starfed_core.protocol.slots import (
    MAIN,
    Array,
    FewNumbers,
    Flag,
    Length,
    Number,
    RoundableTriangle,
    Triangle,
    sized,
)

_HUGE = 1e300
_MOST_INTERCEPTS = 5
_MOST_PRODUCTS = 40


@dataclass(frozen=True)
class Evaluation(Message):
    gradient: Annotated[Vector, Array(MAIN, Disclosure.GRADIENT)]
    value: Annotated[float, Number("value", Disclosure.LOSS)]
    hessian: Annotated[PackedMatrix | None, RoundableTriangle("hessian", Disclosure.CURVATURE_MATRIX)] = None
    diagonal: Annotated[Vector | None, Array("diagonal", Disclosure.CURVATURE_DIAGONAL)] = None
    samples: Annotated[float | None, Number("samples", Disclosure.ROW_COUNT)] = None
    value_at_origin: Annotated[float | None, Number("origin", Disclosure.LOSS)] = None
    value_at_start: Annotated[float | None, Number("natural", Disclosure.LOSS)] = None
    extreme_rows: Annotated[ExtremeRows | None, Group(ExtremeRows)] = None
    exact_loss: Annotated[ExactLoss | None, Group(ExactLoss)] = None
    inference: Annotated[InferenceSums | None, Group(InferenceSums)] = None
    set_hessian: Annotated[PackedMatrix | None, Triangle("set_hessian", Disclosure.CURVATURE_MATRIX, Length.ANY)] = None
    null_curve: Annotated[Vector | None, Array("null_curve", Disclosure.LIKELIHOOD_SUMS, Length.ANY)] = None
    """At each of the null model's intercepts in turn: its half deviance, slope and curvature."""
    concave_sites: Annotated[float | None, Number("concave", Disclosure.CURVATURE_BOUND)] = None
    """1 if the site's own function curves downward at this point."""


@dataclass(frozen=True)
class Evaluate(AtPoint, Query[Evaluation]):
    wire_name = "survey"
    reply: ClassVar[type[Evaluation]] = Evaluation
    with_hessian: Annotated[bool, Flag("hessian")] = False
    with_diagonal: Annotated[bool, Flag("diagonal")] = False
    with_inference: Annotated[bool, Flag("inference")] = False
    counts_samples: Annotated[bool, Flag("count")] = False
    origin: Annotated[Vector | None, Array("origin")] = None
    start: Annotated[Vector | None, Array("natural")] = None
    """With `origin`: the two points whose values the gap is measured against."""
    null_intercepts: Annotated[Vector | None, FewNumbers("null_intercept")] = None
    """Not among the vectors, each of which the first release takes for a point."""
    most_error: Annotated[float | None, Number("most_error")] = None
    """Lets the Hessian be rounded. An older agent passes over it."""
    tests_convexity: Annotated[bool, Flag("convexity")] = False
    """Likewise. A site with rows has nothing to test."""

    def answer(self, local: Local) -> Evaluation:
        oracle, x = self.oracle(local), self.point
        value, gradient = oracle.value_and_gradient(x)
        is_tested = self.tests_convexity and not isinstance(oracle, RowOracle)
        return Evaluation(
            gradient,
            value,
            hessian=packed_hessian(oracle, x, self.most_error) if self.with_hessian else None,
            diagonal=oracle.diagonal(x) if self.with_diagonal else None,
            samples=oracle.rows if self.counts_samples else None,
            value_at_origin=None if self.origin is None else min(oracle.value(self.origin), _HUGE),
            value_at_start=None if self.start is None else min(oracle.value(self.start), _HUGE),
            extreme_rows=oracle.extreme_rows(x) if isinstance(oracle, RowOracle) else None,
            exact_loss=oracle.exact_loss(x) if isinstance(oracle, RowOracle) else None,
            inference=rows_of(local).inference_sums(x) if self.with_inference else None,
            null_curve=None if self.null_intercepts is None else _null_curve(local, self.null_intercepts),
            concave_sites=float(curves_downward(oracle, local.penalty, x, _MOST_PRODUCTS)) if is_tested else None,
        )

    def check(self, reply: Evaluation) -> None:
        for what, is_asked, part in (
            ("curvature matrix", self.with_hessian, reply.hessian),
            ("curvature's diagonal", self.with_diagonal, reply.diagonal),
            ("sums for inference", self.with_inference, reply.inference),
            ("value at the origin", self.origin is not None, reply.value_at_origin),
            ("value at the start", self.start is not None, reply.value_at_start),
        ):
            if is_asked and part is None:
                raise BadMessage(f"it lacks the {what}")
        if self.most_error is None and isinstance(reply.hessian, RoundedMatrix):
            raise BadMessage("its curvature matrix is rounded, and a precise one was asked for")
        if reply.null_curve is not None:
            sized(
                "the null curve", reply.null_curve, 0 if self.null_intercepts is None else 3 * len(self.null_intercepts)
            )


def _null_curve(local: Local, intercepts: Vector) -> Vector | None:
    found = (rows_of(local).null_sums(each) for each in intercepts[:_MOST_INTERCEPTS].tolist())
    curve = np.array([(each.half_deviance, each.slope, each.curvature) for each in found if each], float).ravel()
    return curve if len(curve) and np.isfinite(curve).all() else None


@dataclass(frozen=True, kw_only=True)
class EvaluateOnSet(Evaluate):
    """`Evaluate`, with the Hessian on a working set of coordinates."""

    wire_name = "survey_set"
    chosen: Annotated[Vector, Array("chosen")]
    """1 for each coordinate of the set."""

    def answer(self, local: Local) -> Evaluation:
        chosen, reply = self.chosen != 0, super().answer(local)
        if chosen.sum() > limits.MATRIX_WIDTH or self.point[~chosen].any():
            raise BadMessage("a working set that is too wide, or lacks a coefficient that is not 0")
        return replace(reply, set_hessian=PackedMatrix(pack(rows_of(local).hessian_on(self.point, chosen))))
