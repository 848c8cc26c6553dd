"""The agent's half of the incremental methods: it keeps a state, and its gradient travels as a difference."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.maths.lbfgs import Lbfgs
from starfed_core.maths.packed import PackedMatrix
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.envelope import Reply
from starfed_core.protocol.ledger import State
from starfed_core.protocol.message import Group
from starfed_core.protocol.operation import AtPoint, Contribution, Local, Operation, Update
from starfed_core.protocol.operations.derivatives import Batch, gradient_at, packed_hessian
from starfed_core.protocol.operations.evaluating import Evaluate
from starfed_core.protocol.slots import MAIN, Array, Number, Recovery, RoundableTriangle

_LOCAL_STEPS = 60
_LOCAL_REDUCTION = 1e-3


def remembered(state: State, name: str, start: Vector | None, size: int) -> Vector | None:
    """A point that the agent keeps: `start` if the server begins anew, else the one in its state."""
    if start is not None:
        return start
    return state[name] if name in state and len(state[name]) == size else None


@dataclass(frozen=True, kw_only=True)
class GradientContribution(Contribution):
    vector: Annotated[Vector, Array(MAIN, Disclosure.GRADIENT)]
    samples: Annotated[float | None, Number("samples", Disclosure.ROW_COUNT)] = None


@dataclass(frozen=True, kw_only=True)
class ValuedContribution(GradientContribution):
    value: Annotated[float, Number("value", Disclosure.LOSS)]


@dataclass(frozen=True)
class _Tracking(AtPoint):
    start: Annotated[Vector | None, Array("start")]
    tau: Annotated[float | None, Number("tau")] = None
    shift: Annotated[float | None, Number("shift")] = None
    """Adds this multiple of z to the gradient."""
    penalty_share: Annotated[float | None, Number("penalty")] = None
    """Adds this share of the smooth penalty's gradient."""
    batch: Annotated[Batch | None, Group(Batch)] = None

    def moved(self, local: Local, own: Vector | None) -> tuple[GradientContribution, Vector]:
        tau = self.tau or 0.0
        point = self.point if own is None else (self.point + tau * own) / (1 + tau)
        if self.batch is None:
            gradient, samples = self.oracle(local).gradient(point), None
        else:
            sampled = gradient_at(self.oracle(local), point, self.batch)
            gradient, samples = sampled.gradient, sampled.samples
        if self.shift is not None:
            gradient = gradient + self.shift * point
        if self.penalty_share is not None and local.penalty.folded:
            gradient = gradient + self.penalty_share * local.penalty.folded.gradient(point)
        return GradientContribution(vector=gradient, samples=samples), point


@dataclass(frozen=True)
class Track(_Tracking, Update[GradientContribution]):
    """Move the agent's own point toward the server's, `z <- (x + tau z) / (1 + tau)`, and take the gradient there."""

    wire_name = "track"
    reply = GradientContribution

    def advance(self, local: Local, state: State) -> tuple[GradientContribution, State]:
        reply, point = self.moved(local, remembered(state, "point", self.start, len(self.point)))
        return reply, {"point": point}


@dataclass(frozen=True, kw_only=True)
class Preview(GradientContribution):
    change: Annotated[Vector, Array("change", Disclosure.GRADIENT)]


@dataclass(frozen=True)
class PreviewTrack(_Tracking, Update[Preview]):
    """`Track` without moving: the agent's contribution stays, and `change` is what a move would add to it."""

    wire_name = "glance"
    reply = Preview

    def advance(self, local: Local, state: State) -> tuple[Preview, State]:
        own = remembered(state, "point", self.start, len(self.point))
        own = self.point if own is None else own
        moved, _ = self.moved(local, own)
        resting = self.oracle(local).gradient(own) + (self.shift or 0.0) * own
        return Preview(vector=resting, change=moved.vector - resting), {"point": own}


@dataclass(frozen=True, kw_only=True)
class CurvedContribution(ValuedContribution):
    hessian: Annotated[PackedMatrix | None, RoundableTriangle("hessian", Disclosure.CURVATURE_MATRIX)]


@dataclass(frozen=True)
class GradientWithCurvature(AtPoint, Update[CurvedContribution]):
    """The value and gradient, and the Hessian if it has changed by more than `drift` since it was last sent."""

    wire_name = "curve"
    reply = CurvedContribution
    start: Annotated[Vector | None, Array("start")]
    drift: Annotated[float, Number("drift")]
    most_error: Annotated[float | None, Number("most_error")] = None
    """Lets the Hessian be rounded. An older agent passes over it."""

    def advance(self, local: Local, state: State) -> tuple[CurvedContribution, State]:
        oracle, x, hessian = self.oracle(local), self.point, None
        measured_at = remembered(state, "measured_at", self.start, len(x))
        value, gradient = oracle.value_and_gradient(x)
        if measured_at is None or not self.drift or oracle.drift(measured_at, x) > self.drift:
            hessian, measured_at = packed_hessian(oracle, x, self.most_error), x
        return CurvedContribution(vector=gradient, value=value, hessian=hessian), {"measured_at": measured_at}


@dataclass(frozen=True)
class GradientDifference(AtPoint, Update[ValuedContribution]):
    wire_name = "difference"
    reply = ValuedContribution

    def advance(self, local: Local, state: State) -> tuple[ValuedContribution, State]:
        value, gradient = self.oracle(local).value_and_gradient(self.point)
        return ValuedContribution(vector=gradient, value=value), {}

    def fallback(self) -> _WholeGradient:
        return _WholeGradient(self.point, self.smoothing)


@dataclass(frozen=True)
class _WholeGradient(AtPoint, Operation[ValuedContribution]):
    """`Evaluate`, read as a whole contribution."""

    wire_name = Evaluate.wire_name
    reply = ValuedContribution

    def read(self, envelope: Reply, size: int) -> ValuedContribution:
        return replace(super().read(envelope, size), whole=True)


@dataclass(frozen=True)
class ImplicitGradient(AtPoint, Update[GradientContribution]):
    """The gradient at the z that solves `z = x - reach * (grad f(z) - the last gradient)`."""

    wire_name = "anticipate"
    reply = GradientContribution
    reach: Annotated[Vector, Array("reach")]
    last_gradient: Annotated[Vector | None, Array("gradient")]
    """The server's copy, for an agent that begins anew."""
    recovery: Annotated[Vector | None, Recovery("recovery")]
    """The same, for one that may have restarted."""

    def advance(self, local: Local, state: State) -> tuple[GradientContribution, State]:
        oracle, x, reach, known = self.oracle(local), self.point, self.reach, state if self.base else {}
        sent = self.recovery if self.last_gradient is None else self.last_gradient
        old = known.get("gradient", np.zeros(len(x)) if sent is None else sent)

        def evaluate(z: Vector) -> tuple[float, Vector]:
            value, gradient = oracle.value_and_gradient(z)
            away = z - x
            return value + float(away @ (0.5 * away / reach - old)), gradient - old + away / reach

        z = known.get("point", x)
        search = Lbfgs(z, *evaluate(z), partial(np.multiply, 1 / (1 / reach + oracle.diagonal(z))))
        goal = _LOCAL_REDUCTION * search.gradient @ (reach * search.gradient)
        for _ in range(_LOCAL_STEPS):
            if search.gradient @ (reach * search.gradient) <= goal or not search.step_with(evaluate):
                break
        gradient = oracle.gradient(search.x)
        return GradientContribution(vector=gradient), {"point": search.x, "gradient": gradient}
