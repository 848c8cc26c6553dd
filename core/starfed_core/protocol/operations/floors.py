"""A site's own lower bound on its curvature, for a certificate without matrices."""

from dataclasses import dataclass, fields
from typing import Annotated

from starfed_core.base import limits
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage
from starfed_core.maths.curvature_floor import least_curvatures
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.operation import Local
from starfed_core.protocol.operations.evaluating import Evaluate, Evaluation
from starfed_core.protocol.operations.reports import rows_of
from starfed_core.protocol.slots import Array, Flag


@dataclass(frozen=True, kw_only=True)
class EvaluationWithFloor(Evaluation):
    product: Annotated[Vector, Array("product", Disclosure.CURVATURE_PRODUCT)]
    least: Annotated[Vector | None, Array("least", Disclosure.CURVATURE_BOUND)] = None


@dataclass(frozen=True, kw_only=True)
class EvaluateWithFloor(Evaluate):
    """`Evaluate`, with the Hessian times one direction."""

    wire_name = "survey_floor"
    reply = EvaluationWithFloor
    direction: Annotated[Vector, Array("direction")]
    by_coefficient: Annotated[bool, Flag("least")] = False
    """Adds `least_curvatures`. The site forms its Hessian for them, and keeps it."""

    def answer(self, local: Local) -> EvaluationWithFloor:
        if self.by_coefficient and len(self.point) > limits.NARROW:
            raise BadMessage(f"a floor under the curvature of more than {limits.NARROW:,} coefficients")
        reply, rows = super().answer(local), rows_of(local)
        if not self.by_coefficient:
            return EvaluationWithFloor(**vars(reply), product=rows.hessian_times(self.point)(self.direction))
        hessian = rows.hessian(self.point)
        least = least_curvatures(hessian, self.direction)
        return EvaluationWithFloor(**vars(reply), product=hessian @ self.direction, least=least)

    def check(self, reply: Evaluation) -> None:
        super().check(reply)
        if self.by_coefficient and isinstance(reply, EvaluationWithFloor) and reply.least is None:
            raise BadMessage("it lacks the floor under its curvature")

    def fallback(self) -> Evaluate:
        return Evaluate(**{each.name: getattr(self, each.name) for each in fields(Evaluate)})
