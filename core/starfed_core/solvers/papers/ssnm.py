"""Generalized SSNM: Wang and Zhang, "A gradient complexity analysis for minimizing the sum of strongly convex
functions with varying condition numbers", Algorithm 1."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from starfed_core.base.needs import Need
from starfed_core.job.settings import Positive
from starfed_core.job.tables import Job
from starfed_core.maths.loss import Loss
from starfed_core.protocol.ledger import Ledger
from starfed_core.protocol.operation import Operation
from starfed_core.protocol.operations.tracking import GradientContribution, Preview, PreviewTrack, Track
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.driver.recurrence import Iteration, Stage
from starfed_core.solvers.driver.solver import CONVEX, Sampling
from starfed_core.solvers.driver.stages import StagedSolver


class Ssnm(StagedSolver):
    name = "ssnm"
    handles = CONVEX | {Need.BLOCKS}
    splits_convexity = True
    sampling: Sampling = None
    step: Positive = 1.0

    def iteration(self, stage: Stage) -> Iteration:
        return SsnmIteration(stage, self)

    def refusals(self, job: Job, loss: Loss) -> Iterator[str]:
        if job.data.partition == "blocks" and (job.model.l1 or job.model.constraint != "none"):
            yield 'ssnm solves blocks through a smooth dual, so it takes l2 alone; name = "rapdual" takes l1 and bounds'


class SsnmIteration(Iteration):
    """An iteration is two rounds, with two agents drawn apart; the paper's tau_i = lambda / pi_i is `share`.

    x <- prox(g + (grad f_i(share x + (1 - share) z_i) - grad f_i(z_i)) / pi_i, x, 1 / eta)
    z_j <- share x + (1 - share) z_j;  g <- g + dy_j
    """

    def __init__(self, stage: Stage, options: Ssnm) -> None:
        super().__init__(stage)
        m, roots, mu = self.problem.agents, np.sqrt(stage.lipschitz), stage.mu
        if options.sampling == "uniform":
            roots = np.full(m, roots.max())
        self._chances = 0.5 * roots / roots.sum() + 0.5 / m
        weight = min(math.sqrt(mu) / (4 * roots.sum()), 1 / (4 * m))
        weight = min(weight * options.step, 0.9 * self._chances.min())
        self._taus, self._eta = self._chances / weight - 1, mu / weight
        self.rate = m * weight
        stage.penalty = replace(stage.penalty, l2=stage.penalty.l2 + stage.convexities.sum())
        self._started, self._stepping = False, True

    def sweep(self) -> Flow[None]:
        stage = self.stage
        if not self._started:
            parts = (yield from stage.exact()).by_site.gradients
            if stage.convexities.any():
                parts = [part - mu * stage.start for part, mu in zip(parts, stage.convexities, strict=True)]
            self._ledger, self._started = Ledger(self.problem.layout, parts), True
        yield self.problem.sites.one_at_a_time(
            stage.draw(2 * self.problem.agents, self._chances), self._ask, self._accept
        )

    def _ask(self, agent: int) -> Operation[Any]:
        kind, start = PreviewTrack if self._stepping else Track, self.stage.first_point(self._ledger, agent)
        shift = -self.stage.convexities[agent] or None
        return kind(self.x, self.problem.smoothing, start, self._taus[agent], shift, base=self._ledger.base[agent])

    def _accept(self, agent: int, reply: GradientContribution) -> None:
        self._ledger.apply(agent, reply)
        if isinstance(reply, Preview):
            estimate = self._ledger.aggregate + self._ledger.layout.expand(agent, reply.change) / self._chances[agent]
            self.x = self.stage.prox(estimate, self.x, self._eta)
        self._stepping = not self._stepping
