"""The agent's half of FedAvg and SCAFFOLD."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage
from starfed_core.maths.prox import DiagonalMetric
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import AtPoint, Local, Query
from starfed_core.protocol.slots import MAIN, Array, Number

MOST_LOCAL_STEPS = 10_000


@dataclass(frozen=True)
class LocalMove(Message):
    move: Annotated[Vector, Array(MAIN, Disclosure.LOCAL_MODEL)]
    mean_gradient: Annotated[Vector | None, Array("control", Disclosure.GRADIENT)]


@dataclass(frozen=True)
class LocalSteps(AtPoint, Query[LocalMove]):
    """Full-batch proximal gradient steps on the site's mean loss."""

    wire_name = "descend"
    reply = LocalMove
    steps: Annotated[float, Number("steps")]
    eta: Annotated[float, Number("eta")]
    share: Annotated[float, Number("share")]
    """The site's share of all weight."""
    correction: Annotated[Vector | None, Array("correction")]

    def answer(self, local: Local) -> LocalMove:
        oracle, x, steps = self.oracle(local), self.point, min(max(int(self.steps), 1), MOST_LOCAL_STEPS)
        correction = 0.0 if self.correction is None else self.correction
        met, metric = np.zeros(len(x)), DiagonalMetric(self.scales())
        for _ in range(steps):
            gradient = oracle.gradient(x) / self.share
            x, met = metric.step(local.penalty, gradient + correction, x, self.eta), met + gradient / steps
        return LocalMove(x - self.point, None if self.correction is None else met)

    def scales(self) -> Vector:
        return np.ones(len(self.point))

    def check(self, reply: LocalMove) -> None:
        if self.correction is not None and reply.mean_gradient is None:
            raise BadMessage("it lacks the mean gradient")


@dataclass(frozen=True)
class ScaledLocalSteps(LocalSteps):
    wire_name = "descend_scaled"
    metric: Annotated[Vector, Array("metric")]

    def scales(self) -> Vector:
        return self.metric
