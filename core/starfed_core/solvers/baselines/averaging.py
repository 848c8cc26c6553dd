"""Baselines that average local training: FedAvg (McMahan et al.) and SCAFFOLD (Karimireddy et al., option II)."""

from typing import Annotated

import numpy as np
from pydantic import Field

from starfed_core.base.arrays import Matrix
from starfed_core.base.needs import Need
from starfed_core.job.settings import Positive
from starfed_core.maths.prox import DiagonalMetric
from starfed_core.protocol.operations.local_steps import MOST_LOCAL_STEPS, LocalMove, LocalSteps, ScaledLocalSteps
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.driver.recurrence import Iteration, Stage
from starfed_core.solvers.driver.stages import StagedSolver
from starfed_core.solvers.problems.finite_sum import Problem


class FedAvg(StagedSolver):
    name = "fedavg"
    handles = frozenset({Need.ROWS, Need.BOX, Need.SET, Need.NONCONVEX_FUNCTIONS})
    own_operations = (LocalSteps, ScaledLocalSteps)
    works_on_own_columns = False
    needs_strong_convexity = False
    tunes_itself = False
    step: Positive = 1.0
    local_steps: Annotated[int, Field(ge=1, le=MOST_LOCAL_STEPS)] = 10

    def can_scale(self, problem: Problem) -> bool:
        return problem.sites.all_can(ScaledLocalSteps)

    def iteration(self, stage: Stage) -> Iteration:
        return FedAvgIteration(stage, self)


class Scaffold(FedAvg):
    name = "scaffold"
    handles = frozenset({Need.ROWS, Need.NONCONVEX_FUNCTIONS})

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
