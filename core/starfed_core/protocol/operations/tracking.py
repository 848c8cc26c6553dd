"""The agent's half of the papers' incremental methods: a point of its own that follows the server's."""

from dataclasses import dataclass
from typing import Annotated

from starfed_core.base.arrays import Vector
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.ledger import State
from starfed_core.protocol.message import Group
from starfed_core.protocol.operation import AtPoint, Contribution, Local, Update
from starfed_core.protocol.operations.derivatives import Batch, gradient_at
from starfed_core.protocol.slots import MAIN, Array, Number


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
        found = gradient_at(self.oracle(local), point, self.batch)
        gradient = found.gradient if self.shift is None else found.gradient + self.shift * point
        if self.penalty_share is not None and local.penalty.folded:
            gradient = gradient + self.penalty_share * local.penalty.folded.gradient(point)
        return GradientContribution(vector=gradient, samples=found.samples), point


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
