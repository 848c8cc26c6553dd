"""RGEM: Lan and Zhou, "Random gradient extrapolation for distributed and stochastic optimization"."""

import math
from typing import Literal

from starfed_core.base.arrays import Vector
from starfed_core.job.settings import Count
from starfed_core.protocol.ledger import Ledger
from starfed_core.protocol.operations.derivatives import ALL_ROWS, Batch
from starfed_core.protocol.operations.tracking import GradientContribution, Track
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.driver.recurrence import Iteration, Stage
from starfed_core.solvers.driver.search import Search
from starfed_core.solvers.driver.solver import CONVEX
from starfed_core.solvers.driver.stages import MirrorSolver
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals
from starfed_core.solvers.tuned.along_curvature import DRIFT
from starfed_core.solvers.tuned.along_secants import search_along_secants
from starfed_core.solvers.tuned.curvature_waves import search_along_curvature
from starfed_core.solvers.tuned.implicit_steps import search_by_implicit_steps
from starfed_core.solvers.tuned.working_set import search_on_working_set, suits_working_set


class Rgem(MirrorSolver):
    """The paper's recurrence, or one of the self-tuning forms."""

    name = "rgem"
    handles = CONVEX
    start: Literal["zero", "exact"] = "zero"
    extrapolation: Literal["curvature", "difference"] = "curvature"
    stochastic: bool = False
    horizon: Count | None = None

    @property
    def draws_samples(self) -> bool:
        return self.stochastic

    @property
    def takes_first_guess(self) -> bool:
        return not self._keeps_recurrence

    @property
    def _keeps_recurrence(self) -> bool:
        return self.stochastic or self.uses_entropy or self.extrapolation == "difference"

    def iteration(self, stage: Stage) -> Iteration:
        return RgemIteration(stage, self)

    def search(self, problem: Problem, start: Vector) -> Search[Totals]:
        if problem.follows_paper or self._keeps_recurrence:
            return super().search(problem, start)
        if problem.pooled.matrices:
            return search_along_curvature(problem, start, DRIFT)
        if suits_working_set(problem):
            return search_on_working_set(problem, start)
        is_wide = problem.pooled.plan.compact and problem.pooled.is_wide
        if is_wide and problem.in_flight == 1 and problem.penalty.is_separable and problem.penalty.l2.any():
            return search_by_implicit_steps(problem, start)
        return search_along_secants(problem, start)


class RgemIteration(Iteration):
    """Algorithms 1 and 2 with the constants of Theorems 2.1 and 2.2.

        x <- prox(g + m alpha dy, x, eta)        g: the ledger's aggregate; dy: the last difference
        z_i <- (x + tau z_i) / (1 + tau)         at the agent, which returns dy = grad f_i(z_i) - y_i
        output <- the mean of the x, weighted by alpha^-t

    The paper's f_i is m times ours, so its L-hat is m times our largest constant.
    """

    def __init__(self, stage: Stage, options: Rgem) -> None:
        super().__init__(stage)
        self._stochastic, m = options.stochastic, self.problem.agents
        # Starting with no gradient would throw away a point that is already good.
        is_warm = stage.anchor is not None or (stage.start != self.problem.origin).any()
        self._exact_start = options.start == "exact" or is_warm
        condition = m * stage.lipschitz.max() / stage.mu
        if self._exact_start and not options.stochastic:
            self.alpha = 1 - 2 / (m + math.sqrt(m * m + 8 * m * condition))
        else:
            self.alpha = 1 - 1 / (m + math.sqrt(m * m + 16 * m * condition))
        self.tau = 1 / (m * (1 - self.alpha)) - 1
        self.eta = stage.mu * self.alpha / (1 - self.alpha)
        self.rate = m * (1 - self.alpha)
        self._prox, self._extrapolation = stage.prox_with(self.eta), m * self.alpha
        self.ledger: Ledger | None = None
        self._sum, self._weight, self._steps = 0 * stage.start, 0.0, 0
        accuracy = 1e-6 if self.problem.is_stream else self.problem.tolerance
        self._horizon = options.horizon or math.ceil(math.log(accuracy) / math.log(self.alpha))
        # Batches only grow: once they have covered the files, later stages stay exact.
        self.noisy = options.stochastic and "exact_batches" not in self.problem.progress.tuning
        self._seed = 0

    @property
    def output(self) -> Vector:
        return self._sum / self._weight if self._steps else self.x

    def sweep(self) -> Flow[None]:
        problem = self.problem
        if self.ledger is None:
            parts = (yield from self.stage.exact()).by_site.gradients if self._exact_start else None
            self.ledger = Ledger(problem.layout, parts)
            self._next = self._prox(self.ledger.aggregate, self.x)
        turns = problem.agents
        if self.noisy:
            self._seed = int(problem.rng.integers(2**40))
        if problem.is_stream:
            turns = min(turns, self._horizon - self._steps)
        yield problem.sites.one_at_a_time(self.stage.draw(turns), self._ask, self._accept)
        self.exhausted = self._steps >= self._horizon
        if self.noisy and self._batch() >= max(problem.pooled.rows, default=math.inf):
            self.noisy, problem.progress.tuning["exact_batches"] = False, 1.0

    def _batch(self) -> int:
        """B_t of (2.18)."""
        growth = min(-(self._steps + 1) * math.log(self.alpha), 60)
        return math.ceil(self._horizon * (1 - self.alpha) ** 2 * math.exp(growth))

    def _ask(self, agent: int) -> Track:
        assert self.ledger is not None
        batch = None
        if self._stochastic:
            batch = Batch(self._batch() if self.noisy else ALL_ROWS, self._seed + self._steps)
        return self.stage.track(self.ledger, agent, self._next, self.tau, batch)

    def _accept(self, agent: int, reply: GradientContribution) -> None:
        assert self.ledger is not None
        change = self.ledger.layout.expand(agent, self.ledger.apply(agent, reply))
        self.x, self._steps = self._next, self._steps + 1
        # Scaled by alpha^t, since the weights alpha^-t themselves would overflow.
        self._sum, self._weight = self.alpha * self._sum + self.x, self.alpha * self._weight + 1
        extrapolated = self.ledger.aggregate + self._extrapolation * change
        self._next = self._prox(extrapolated, self.x)
