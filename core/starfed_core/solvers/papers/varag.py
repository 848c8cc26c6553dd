"""Varag: Lan, Li and Zhou, "A unified variance-reduced accelerated gradient method for convex optimization"."""

import math
from collections.abc import Iterator

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.job.settings import Count, Positive
from starfed_core.job.tables import Job
from starfed_core.maths.loss import Loss
from starfed_core.protocol.operations.derivatives import ALL_ROWS, Batch, Gradient, GradientReply
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.driver.recurrence import Iteration, Stage
from starfed_core.solvers.driver.solver import CONVEX, Sampling
from starfed_core.solvers.driver.stages import MirrorSolver


class Varag(MirrorSolver):
    name = "varag"
    handles = CONVEX
    needs_strong_convexity = False
    sampling: Sampling = None
    stochastic: bool = False
    horizon: Count | None = None
    batch: Count = 16
    late_batch: Count | None = None
    strong_convexity: Positive | None = None
    error_bound: Positive | None = None

    @property
    def draws_samples(self) -> bool:
        return self.stochastic

    @property
    def loss_convexity(self) -> float:
        return self.strong_convexity or 0.0

    def iteration(self, stage: Stage) -> Iteration:
        return VaragIteration(stage, self)

    def refusals(self, job: Job, loss: Loss) -> Iterator[str]:
        yield from super().refusals(job, loss)
        if (self.strong_convexity or self.error_bound) and (job.method.steps != "paper" or self.uses_entropy):
            yield 'strong_convexity and error_bound are constants of the theorems; they need steps = "paper"'


class VaragIteration(Iteration):
    """Algorithms 1 and 2. A sweep is an epoch: every agent's gradient at the snapshot, then T steps of

        low <- a blend of the running mean, x and the snapshot
        x <- prox(g + (grad f_i(low) - grad f_i(snapshot)) / q_i, x, 1 / gamma), with mu V(low, .) added
        mean <- (1 - alpha - p) mean + alpha x + p snapshot,    p = 1/2

    The policy is Theorem 2's, which is Theorem 1's when mu = 0, or Theorem 3's restarts given `error_bound`.
    The l2 penalty counts as part of f, where it gives mu; its gradient is exact, so it stays in the prox step.
    """

    def __init__(self, stage: Stage, options: Varag) -> None:
        super().__init__(stage)
        self._options, m = options, self.problem.agents
        constants = stage.lipschitz + (stage.mu - stage.data_mu) / m
        self._chances = np.full(m, 1 / m) if options.sampling == "uniform" else constants / constants.sum()
        self._smoothness = float((constants / self._chances).max())
        self._mu = 0.0 if options.error_bound or (options.stochastic and stage.paper) else stage.mu
        self._snapshot, self._epoch, self._epochs_run = stage.start, 0, 0
        self.rate = min(math.sqrt(m * stage.mu / (12 * self._smoothness)), 0.25)
        self.noisy = options.stochastic and "exact_batches" not in self.problem.progress.tuning

    @property
    def output(self) -> Vector:
        return self._snapshot

    def _policy(self) -> tuple[int, float, bool]:
        """T, alpha, and whether the weights are the geometric ones of (2.7)."""
        m, ratio, bound = self.problem.agents, self._mu / self._smoothness, self._options.error_bound
        if bound:
            if self._epoch > math.ceil(4 + 4 * math.sqrt(self._smoothness / (bound * m))):
                self._epoch, self.x = 1, self._snapshot
            first = math.ceil(min(m, self._smoothness / bound))
            return first * 2 ** (min(self._epoch, 4) - 1), min(2 / self._epoch, 0.5), False
        doubling = m.bit_length()
        # A stage that restarts from a certificate is already near the answer, and skips the short epochs.
        epoch = self._epoch if self.stage.paper else self._epoch + doubling
        if epoch <= doubling:
            return 2 ** (epoch - 1), 0.5, False
        alpha = max(2 / (epoch - doubling + 4), min(math.sqrt(m * ratio / 3), 0.5))
        sublinear = not ratio or (m * ratio < 0.75 and epoch <= doubling + math.sqrt(12 / (m * ratio)) - 4)
        return 2 ** (doubling - 1), alpha, not sublinear

    def _batch(self) -> int:
        """(B.6); without `late_batch` the batches go on growing, so that a file is covered in the end."""
        options = self._options
        if options.late_batch and self._epochs_run > self.problem.agents.bit_length():
            return options.late_batch
        return math.ceil(options.batch * 1.5 ** min(self._epochs_run - 1, 80))

    def _ask(self, agent: int, x: Vector) -> Gradient:
        problem, batch = self.problem, None
        if self._options.stochastic:
            batch = Batch(self._batch() if self.noisy else ALL_ROWS, self._seed + self._step * problem.agents + agent)
        return Gradient(x, problem.smoothing, batch)

    def sweep(self) -> Flow[None]:
        problem, layout = self.problem, self.problem.layout
        self._epoch, self._epochs_run, self._step = self._epoch + 1, self._epochs_run + 1, 0
        self._length, self._alpha, self._geometric = self._policy()
        self._gamma = 1 / (3 * self._smoothness * self._alpha)
        self._seed = int(problem.rng.integers(2**40))
        if self._epochs_run == 1 and self.stage.anchor:
            self._parts = self.stage.anchor.by_site.gradients
        else:
            replies = yield from problem.sites.each(lambda agent: self._ask(agent, self._snapshot))
            self._parts = [reply.gradient for reply in replies]
        self._gradient, self._mean = layout.total(self._parts), self._snapshot
        self._sum, self._weight, self._step = np.zeros(problem.size), 0.0, 1
        self._look_ahead()
        turns = problem.drawn(self._length, self._chances)
        yield problem.sites.one_at_a_time(turns, lambda agent: self._ask(agent, self._low), self._accept)
        self._snapshot = self._sum / self._weight
        self.exhausted = self._epochs_run >= (self._options.horizon or 20)
        covered = self._batch() >= max(problem.pooled.rows, default=math.inf)
        if self.noisy and problem.pooled.has_rows and (covered or (self._options.late_batch and self.exhausted)):
            self.noisy, problem.progress.tuning["exact_batches"] = False, 1.0

    def _look_ahead(self) -> None:
        alpha, growth = self._alpha, 1 + self._mu * self._gamma
        blend = growth * ((0.5 - alpha) * self._mean + 0.5 * self._snapshot) + alpha * self.x
        self._low = blend / (1 + self._mu * self._gamma * (1 - alpha))

    def _accept(self, agent: int, reply: GradientReply) -> None:
        stage, alpha = self.stage, self._alpha
        change = self.problem.layout.expand(agent, reply.gradient - self._parts[agent])
        pull = min(stage.data_mu, self._mu)
        eta = 1 / self._gamma + pull
        centre = stage.metric.blend(self.x, self._low, pull / eta) if pull else self.x
        self.x = stage.metric.step(stage.penalty, self._gradient + change / self._chances[agent], centre, eta)
        self._mean = (0.5 - alpha) * self._mean + alpha * self.x + 0.5 * self._snapshot
        growth = 1 + self._mu * self._gamma if self._geometric else 1.0
        theta = growth ** (self._step - self._length) * (1 - (0.5 - alpha) * growth * (self._step < self._length))
        self._sum += theta * self._mean
        self._weight, self._step = self._weight + theta, self._step + 1
        self._look_ahead()
