"""PDG: Lan and Zhou, "An optimal randomized incremental gradient method", Algorithm 2."""

import math

from starfed_core.base.arrays import Vector
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.driver.recurrence import Iteration, Stage
from starfed_core.solvers.driver.solver import CONVEX
from starfed_core.solvers.driver.stages import MirrorSolver
from starfed_core.solvers.papers.gem import batch_constants
from starfed_core.solvers.problems.totals import gather_gradient


class Pdg(MirrorSolver):
    name = "pdg"
    handles = CONVEX
    needs_strong_convexity = False

    @property
    def needs_single_sites(self) -> bool:
        return False

    def iteration(self, stage: Stage) -> Iteration:
        return PdgIteration(stage)


class PdgIteration(Iteration):
    """Every agent at every step, with the constants of Theorem 1.

    z <- (x + alpha (x - x_before) + tau z) / (1 + tau)
    x <- prox(grad f(z), x, eta)
    output <- the mean of the x, weighted by alpha^-t, or by t without strong convexity
    """

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self._steps, self._weight = 0, 0.0
        self._before = self._search = self._mean = stage.start
        self.rate = math.log1p(math.sqrt(stage.mu / (2 * stage.smoothness)))

    @property
    def output(self) -> Vector:
        return self._mean

    def sweep(self) -> Flow[None]:
        self._steps += 1
        tau, eta, alpha = batch_constants(self.stage.smoothness, self.stage.mu, self._steps, 4.0)
        self._search = (self.x + alpha * (self.x - self._before) + tau * self._search) / (1 + tau)
        gradient = yield from gather_gradient(self.problem, self._search)
        self._before, self.x = self.x, self.stage.prox(gradient, self.x, eta)
        self._weight = alpha * self._weight + 1
        self._mean = self._mean + (self.x - self._mean) / self._weight
