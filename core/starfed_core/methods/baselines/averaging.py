"""Baselines that average local training: FedAvg (McMahan et al.) and SCAFFOLD (Karimireddy et al., option II)."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.base.errors import BadMessage
from starfed_core.job.settings import Positive
from starfed_core.maths.prox import DiagonalMetric
from starfed_core.methods.driver.recurrence import Iteration, Stage
from starfed_core.methods.driver.solver import Need
from starfed_core.methods.driver.stages import StagedSolver
from starfed_core.problems.finite_sum import Problem
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import AtPoint, Local, Query
from starfed_core.protocol.slots import MAIN, Array, Number
from starfed_core.runtime.flow import Flow

_MOST_LOCAL_STEPS = 10_000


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
        oracle, x, steps = self.oracle(local), self.point, min(max(int(self.steps), 1), _MOST_LOCAL_STEPS)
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


class FedAvg(StagedSolver):
    name = "fedavg"
    handles = frozenset({Need.ROWS, Need.BOX, Need.SET})
    works_on_own_columns = False
    needs_strong_convexity = False
    tunes_itself = False
    step: Positive = 1.0
    local_steps: Annotated[int, Field(ge=1, le=_MOST_LOCAL_STEPS)] = 10

    def can_scale(self, problem: Problem) -> bool:
        return problem.sites.all_can(ScaledLocalSteps)

    def iteration(self, stage: Stage) -> Iteration:
        return FedAvgIteration(stage, self)


class Scaffold(FedAvg):
    name = "scaffold"
    handles = frozenset({Need.ROWS})

    def iteration(self, stage: Stage) -> Iteration:
        return ScaffoldIteration(stage, self)


class FedAvgIteration(Iteration):
    """Every agent takes `local_steps` steps of length `step / L` from x, and x moves by their mean, by rows."""

    def __init__(self, stage: Stage, options: FedAvg) -> None:
        super().__init__(stage)
        self._options = options
        self._shares = np.maximum(self.problem.pooled.shares, 1e-300)
        present = self.problem.pooled.shares > 0
        self._eta = float((stage.lipschitz[present] / self._shares[present]).max()) / self._options.step

    def sweep(self) -> Flow[None]:
        yield from self._average(None)

    def _average(self, corrections: Matrix | None) -> Flow[list[LocalMove]]:
        assert isinstance(self.stage.metric, DiagonalMetric)
        scales = self.stage.metric.weights

        def ask(agent: int) -> LocalSteps:
            steps, correction = self._options.local_steps, None if corrections is None else corrections[agent]
            asked = (self.x, self.problem.smoothing, steps, self._eta, self._shares[agent], correction)
            return LocalSteps(*asked) if (scales == 1).all() else ScaledLocalSteps(*asked, scales)

        replies = yield from self.problem.sites.each(ask)
        self.x = self.x + self._shares @ np.array([reply.move for reply in replies])
        return replies


class ScaffoldIteration(FedAvgIteration):
    """FedAvg with each local gradient corrected by the mean control variate less the agent's own."""

    def __init__(self, stage: Stage, options: FedAvg) -> None:
        super().__init__(stage, options)
        self._controls = np.zeros((self.problem.agents, self.problem.size))

    def sweep(self) -> Flow[None]:
        replies = yield from self._average(self._shares @ self._controls - self._controls)
        self._controls = np.array([reply.mean_gradient for reply in replies])
