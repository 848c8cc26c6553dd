"""RPDG: Lan and Zhou, "An optimal randomized incremental gradient method", Algorithm 4."""

import math

import numpy as np

from starfed_core.protocol.ledger import Ledger
from starfed_core.protocol.operations.tracking import GradientContribution, Track
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.driver.recurrence import Iteration, Stage
from starfed_core.solvers.driver.solver import CONVEX, Sampling
from starfed_core.solvers.driver.stages import MirrorSolver


class Rpdg(MirrorSolver):
    name = "rpdg"
    handles = CONVEX
    sampling: Sampling = None

    def iteration(self, stage: Stage) -> Iteration:
        return RpdgIteration(stage, weighted=self.sampling == "weighted")


class RpdgIteration(Iteration):
    """With the constants of Corollary 1 for weighted sampling, and of Corollary 2 for uniform.

    z_i <- (x + alpha (x - x_before) + tau z_i) / (1 + tau)     at the agent, which returns dy
    x <- prox(g + dy / p_i, x, eta);  g <- g + dy
    """

    def __init__(self, stage: Stage, weighted: bool) -> None:
        super().__init__(stage)
        m, lipschitz = self.problem.agents, stage.lipschitz
        self._weighted = weighted
        if self._weighted:
            self._chances, condition = 0.5 / m + 0.5 * lipschitz / lipschitz.sum(), 8 * lipschitz.sum() / stage.mu
        else:
            self._chances, condition = np.full(m, 1 / m), 4 * m * lipschitz.max() / stage.mu
        root = math.sqrt((m - 1) ** 2 + 4 * m * condition)
        self.tau, self.eta = (root - (m - 1)) / (2 * m), stage.mu * (root + m - 1) / 2
        self.alpha = 1 - (1 if self._weighted else 2) / (m + 1 + root)
        self.rate = m * (1 - self.alpha)
        self._ahead = stage.start
        self._started = False

    def sweep(self) -> Flow[None]:
        if not self._started:
            self._ledger, self._started = (
                Ledger(self.problem.layout, (yield from self.stage.exact()).by_site.gradients),
                True,
            )
        turns = self.stage.draw(self.problem.agents, self._chances if self._weighted else None)
        yield self.problem.sites.one_at_a_time(turns, self._ask, self._accept)

    def _ask(self, agent: int) -> Track:
        return self.stage.track(self._ledger, agent, self._ahead, tau=self.tau)

    def _accept(self, agent: int, reply: GradientContribution) -> None:
        change = self._ledger.layout.expand(agent, self._ledger.apply(agent, reply))
        x = self.stage.prox(self._ledger.aggregate + (1 / self._chances[agent] - 1) * change, self.x, self.eta)
        self._ahead, self.x = x + self.alpha * (x - self.x), x
