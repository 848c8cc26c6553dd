"""GEM: Lan and Zhou, "Random gradient extrapolation for distributed and stochastic optimization", Algorithm 3."""

import math

from starfed_core.base.arrays import Vector
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.driver.recurrence import Iteration, Stage
from starfed_core.solvers.driver.solver import CONVEX
from starfed_core.solvers.driver.stages import MirrorSolver
from starfed_core.solvers.problems.totals import gather_gradient


class Gem(MirrorSolver):
    name = "gem"
    handles = CONVEX
    needs_strong_convexity = False

    @property
    def needs_single_sites(self) -> bool:
        return False

    def iteration(self, stage: Stage) -> Iteration:
        return GemIteration(stage)


class GemIteration(Iteration):
    """Every agent at every step, with the constants of Corollary 3.4, or 3.6 without strong convexity.

    x <- prox(g + alpha (g - g_before), x, eta)
    output <- (x + tau output) / (1 + tau)
    g <- grad f(output)
    """

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self._smoothness, self._steps = stage.smoothness, 0
        self._mean = stage.start
        self.rate = math.log1p(math.sqrt(stage.mu / (2 * self._smoothness)))

    @property
    def output(self) -> Vector:
        return self._mean

    def sweep(self) -> Flow[None]:
        if not self._steps:
            self._gradient = self._before = (yield from self.stage.exact()).gradient
        self._steps += 1
        tau, eta, alpha = batch_constants(self._smoothness, self.stage.mu, self._steps, 6.0)
        self.x = self.stage.prox(self._gradient + alpha * (self._gradient - self._before), self.x, eta)
        self._mean = (self.x + tau * self._mean) / (1 + tau)
        self._before, self._gradient = self._gradient, (yield from gather_gradient(self.problem, self._mean))


def batch_constants(smoothness: float, mu: float, step: int, factor: float) -> tuple[float, float, float]:
    """tau, eta and alpha. GEM and PDG differ only in `factor`, and only without strong convexity."""
    if not mu:
        return (step - 1) / 2, factor * smoothness / step, (step - 1) / step
    tau = math.sqrt(2 * smoothness / mu)
    return tau, mu * tau, tau / (1 + tau)
