"""Generalized Katyusha: Wang and Zhang, "A gradient complexity analysis for minimizing the sum of strongly convex
functions with varying condition numbers", Algorithm 2."""

import math
from typing import Literal

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.needs import Need
from starfed_core.protocol.operations.derivatives import Gradient, GradientReply, Value
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.driver.recurrence import Iteration, Stage
from starfed_core.solvers.driver.solver import CONVEX
from starfed_core.solvers.driver.stages import StagedSolver
from starfed_core.solvers.problems.totals import Totals, gather_totals


class Katyusha(StagedSolver):
    name = "katyusha"
    handles = CONVEX | {Need.WORST_SITE}
    estimator: Literal[1, 2] = 1

    def iteration(self, stage: Stage) -> Iteration:
        return KatyushaIteration(stage, self.estimator)


class KatyushaIteration(Iteration):
    """For `f(f_1, ..., f_m)`, where c_j is f's derivative in f_j. A sweep is an epoch of 2m steps:

        w = tau z + snapshot / 2 + (1/2 - tau) y
        estimator 1:  sum of c_j(w) grad f_j(snapshot) + c_i(w) (grad f_i(w) - grad f_i(snapshot)) / pi_i
        estimator 2:  grad F(snapshot) + (c_i(w) grad f_i(w) - c_i(snapshot) grad f_i(snapshot)) / pi_i
        z <- prox(estimate, z, 3 tau L);  y <- prox(estimate, w, 3 L)

    Under the worst-site loss c depends on every agent's value, so a step costs m + 1 rounds; under the mean, one.
    """

    def __init__(self, stage: Stage, estimator: int) -> None:
        super().__init__(stage)
        self._estimator = estimator
        problem, m = self.problem, self.problem.agents
        self._composite = not problem.objective.is_sum
        self._y = self._snapshot = stage.start
        self._constants = stage.lipschitz
        if self._composite and stage.anchor and not stage.paper:
            self._constants = stage.lipschitz * (
                stage.anchor.by_site.weights + 0.1 * stage.anchor.by_site.weights.mean()
            )
        elif self._composite:
            self._constants = stage.lipschitz / np.where(problem.pooled.shares > 0, problem.pooled.shares, np.inf)
        self._chances = self._constants / self._constants.sum()
        self._set_smoothness(float(self._constants.sum()) if stage.paper else max(self._constants.sum(), 1.0))
        self._first, self._steps = True, 2 * m

    def _set_smoothness(self, smoothness: float) -> None:
        m, mu = self.problem.agents, self.stage.mu
        self._smoothness, self._tau = smoothness, min(math.sqrt(2 * m * mu / (3 * smoothness)), 0.5)
        self._growth = 1 + mu / (3 * self._tau * smoothness)
        self.rate = min(2 * m * math.log(self._growth), 0.4)

    def _bound_composite(self, start: Totals) -> None:
        """F's own constant. A smooth loss that is never negative has |gradient|^2 <= 2 L loss, and on the
        start's level set no site's loss exceeds F + log(m) / sharpness."""
        sharpness, largest = self.problem.settings.sharpness, float(self._constants.max())
        highest = start.objective + math.log(self.problem.agents) / sharpness
        self._set_smoothness(max(self._smoothness, largest * (1 + 2 * sharpness * highest)))

    @property
    def output(self) -> Vector:
        return self._snapshot

    def sweep(self) -> Flow[None]:
        problem, stage = self.problem, self.stage
        at = yield from (stage.exact() if self._first else gather_totals(problem, self._snapshot, curvature=False))
        if self._first and self._composite and stage.paper:
            self._bound_composite(at)
        self._first, self._at = False, at
        self._mean, self._weight = self._y, 0.0
        self._look_ahead()
        turns = problem.drawn(self._steps, self._chances)
        self._weights = at.by_site.weights
        for group in [[turn] for turn in turns] if self._composite else [turns]:
            if self._composite:
                replies = yield from problem.sites.each(Value(self._w, problem.smoothing))
                self._weights = problem.combine(np.array([reply.value for reply in replies]))[1]
            yield problem.sites.one_at_a_time(group, lambda _: Gradient(self._w, problem.smoothing), self._step)
        self._snapshot = self._mean

    def _look_ahead(self) -> None:
        self._w = self._tau * self.x + 0.5 * self._snapshot + (0.5 - self._tau) * self._y

    def _step(self, agent: int, reply: GradientReply) -> None:
        gradient, at, weights, layout = reply.gradient, self._at.by_site, self._weights, self.problem.layout
        if self._composite and self._estimator == 1:
            base = layout.total([weight * part for weight, part in zip(weights, at.gradients, strict=True)])
            change = weights[agent] * (gradient - at.gradients[agent])
        else:
            base, change = self._at.gradient, weights[agent] * gradient - at.weights[agent] * at.gradients[agent]
        estimate = base + layout.expand(agent, change) / self._chances[agent]
        self.x = self.stage.prox(estimate, self.x, 3 * self._tau * self._smoothness)
        self._y = self.stage.prox(estimate, self._w, 3 * self._smoothness)
        self._weight = self._weight / self._growth + 1
        self._mean = self._mean + (self._y - self._mean) / self._weight
        self._look_ahead()
