"""RapGrad: Lan and Yang, "Accelerated stochastic algorithms for nonconvex finite-sum and multi-block optimization",
Algorithms 1 and 2."""

import math
from dataclasses import replace

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import Overflow
from starfed_core.base.needs import Need
from starfed_core.maths.prox import DiagonalMetric
from starfed_core.protocol.ledger import Ledger
from starfed_core.protocol.operations.tracking import GradientContribution, Track
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.certificate.by_rows import examine
from starfed_core.solvers.driver.recurrence import Iteration, Stage
from starfed_core.solvers.driver.search import Search, Steps
from starfed_core.solvers.driver.solver import PAPER_STEPS, PROXIMAL, InnerSteps, SumSolver
from starfed_core.solvers.driver.stages import MEASURED_STEPS, gather_constants, with_measured_constants
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals, gather_totals

_TRIAL_FRACTIONS = (1.0, 0.1, 0.01)
_TRIAL_PASSES = 100
_INNER_FRACTION = 0.02
_GUESSED_CONCAVITY = 0.002
"""As a share of the top curvature."""


class RapGrad(SumSolver):
    name = "rapgrad"
    handles = PROXIMAL | {Need.NONCONVEX, Need.NONCONVEX_FUNCTIONS}
    works_on_own_columns = False
    full_batch: bool = False
    inner: InnerSteps = None

    def search(self, problem: Problem, start: Vector) -> Search[Totals]:
        if not (problem.pooled.is_convex or problem.follows_paper):
            steps = with_measured_constants(problem, start, self._on_nonconvex_functions, renews=True)
            return Search(MEASURED_STEPS, steps)
        return Search(
            PAPER_STEPS if problem.follows_paper else "self-tuned stages", _proximal_points(problem, start, self)
        )

    def _on_nonconvex_functions(self, stage: Stage) -> Iteration:
        """Nobody knows how far they curve downward, so mu is a guess, which grows as the steps are shortened."""
        penalty, agents = stage.penalty, stage.problem.agents
        lipschitz = stage.lipschitz + (penalty.l2.max() + (penalty.folded.lipschitz if penalty.folded else 0)) / agents
        assert stage.anchor is not None
        top = float(lipschitz.sum())
        move = stage.metric.step(penalty, stage.anchor.gradient, stage.start, top) - stage.start
        slope = top * float(np.linalg.norm(move))
        # A proximal point lies up to about slope / mu away, and the curvature was measured only here.
        reach = 2 * max(float(np.abs(stage.start).max()), 1.0)
        mu = max(_GUESSED_CONCAVITY * top, slope / reach)
        # At a minimum the l2 penalty cancels the functions' concavity. Apart from them it would only damp the steps.
        stage = replace(stage, lipschitz=lipschitz, mu=mu, penalty=replace(penalty, l2=0 * penalty.l2))
        fraction = self.inner if isinstance(self.inner, float) else _INNER_FRACTION
        return RapGradIteration(stage, mu, fraction, self.full_batch)


class RapGradIteration(Iteration):
    """Proximal points, each found by `inner` steps of RaGrad, with the constants of Theorem 2.2.

        z_i <- (x + alpha (x - x_before) + tau z_i) / (1 + tau)      at the agent
        y_i = grad f_i(z_i) + (grad penalty(z_i) + 2 mu z_i) / m     which it returns as a difference dy
        x <- prox(g - 2 mu centre + m dy, x, eta mu), with mu / 2 |x - centre|^2 added

    The centre's term is the server's, so a new centre costs no message. The batch counterpart has m = 1.
    """

    def __init__(self, stage: Stage, concavity: float, fraction: float, full_batch: bool) -> None:
        assert stage.anchor is not None
        super().__init__(stage)
        self._concavity = concavity
        problem, folded = stage.problem, stage.penalty.folded
        self._batch = full_batch
        self._blocks = m = 1 if self._batch else problem.agents
        ratio = (stage.smoothness if self._batch else m * stage.lipschitz.max()) / stage.mu
        self.alpha = 1 - 2 / (m * (math.sqrt(1 + 16 * (2 + ratio) / m) + 1))
        self.tau, self.eta = 1 / (m * (1 - self.alpha)) - 1, self.alpha / (1 - self.alpha)
        reduction = 6 * (5 + 2 * ratio) * max(1.2, ratio**2)
        self.inner = math.ceil(fraction * math.ceil(-math.log(reduction) / math.log(self.alpha)))
        self._centre = self._ahead = stage.start
        # Any part of the l2 penalty that the stage's prox step leaves out is the agents' to add.
        self._shift = 2 * concavity + float((problem.penalty.l2 - stage.penalty.l2).max())
        added = self._shift * self.x + (folded.gradient(self.x) if folded else 0)
        self._ledger = Ledger(
            problem.layout, [part + added / problem.agents for part in stage.anchor.by_site.gradients]
        )
        self._steps = 0

    @property
    def passes_per_centre(self) -> float:
        return self.inner / self._blocks

    def sweep(self) -> Flow[None]:
        return self.run(1)

    def run(self, passes: int) -> Flow[None]:
        problem = self.problem
        problem.progress.point = lambda: self.x
        for _ in range(passes):
            if self._batch:
                yield from problem.sites.each_read(self._ask, self._ledger.apply)
                self._step(problem.layout.total(self._ledger.mirror))  # the same whatever order replies came in
            else:
                yield problem.sites.one_at_a_time(self.stage.draw(problem.agents), self._ask, self._accept)

    def _ask(self, agent: int) -> Track:
        share, start = 1 / self.problem.agents, self.stage.first_point(self._ledger, agent)
        shift, base = self._shift * share, self._ledger.base[agent]
        return Track(self._ahead, self.problem.smoothing, start, self.tau, shift, share, base=base)

    def _accept(self, agent: int, reply: GradientContribution) -> None:
        change = self._ledger.apply(agent, reply)
        self._step(self._ledger.aggregate + (self._blocks - 1) * change)

    def _step(self, estimate: Vector) -> None:
        stage = self.stage
        centre = stage.metric.blend(self.x, self._centre, 1 / (1 + self.eta))
        gradient = estimate - 2 * self._concavity * self._centre
        x = stage.metric.step(stage.penalty, gradient, centre, stage.mu * (1 + self.eta))
        self._ahead, self.x, self._steps = x + self.alpha * (x - self.x), x, self._steps + 1
        if self._steps % self.inner == 0:
            self._centre = self._ahead = x


def _measure(problem: Problem, anchor: Totals, damping: float) -> Flow[tuple[Stage, float]]:
    """The stage, with the penalty's smoothness in each constant, and the penalty's concavity."""
    folded, paper = problem.penalty.folded, problem.follows_paper
    penalty_curvature = folded.lipschitz if folded else 0.0
    weights = np.ones(problem.size)
    if not paper:
        assert anchor.diagonal is not None
        weights = anchor.diagonal + penalty_curvature + 1e-6 * problem.units
    lipschitz, zeros = yield from gather_constants(problem, anchor.point, None if paper else weights)
    lipschitz = damping * lipschitz + penalty_curvature / weights.min() / problem.agents
    # A convex problem has no concavity, and any positive mu is valid.
    mu = folded.concavity / weights.min() if folded else 0.02 * lipschitz.sum()
    if not problem.pooled.is_convex:  # a Lipschitz constant bounds the curvature from below too
        mu = problem.agents * lipschitz.max()
    stage = Stage(problem, anchor.point, DiagonalMetric(weights), problem.penalty, lipschitz, zeros, mu)
    stage.anchor, stage.paper = anchor, paper
    return stage, mu * weights.min()


def _tuned(stage: Stage, concavity: float, full_batch: bool) -> Flow[RapGradIteration]:
    """The paper's tuning: try each inner count from the same start, and go on with the smallest gradient.
    Counts that outlast a trial take the same steps in it, so only chance would choose; the least stands for them."""
    problem, trials = stage.problem, []
    whole = RapGradIteration(stage, concavity, 1.0, full_batch).passes_per_centre
    outlasting = sum(fraction * whole >= _TRIAL_PASSES for fraction in _TRIAL_FRACTIONS)
    for fraction in _TRIAL_FRACTIONS[max(outlasting - 1, 0) :]:
        trial = RapGradIteration(stage, concavity, fraction, full_batch)
        yield from trial.run(_TRIAL_PASSES)
        verdict = yield from examine(problem, trial.x)
        trials.append((verdict.gap, fraction, verdict.totals))
    _, fraction, found = min(trials, key=lambda entry: entry[0])
    problem.progress.tuning["inner"] = fraction
    if fraction != _TRIAL_FRACTIONS[-1]:  # the agents hold the last trial's points
        stage.start, stage.anchor = found.point, found
        trial = RapGradIteration(stage, concavity, fraction, full_batch)
    return trial


def _proximal_points(problem: Problem, start: Vector, options: RapGrad) -> Steps[Totals]:
    paper, full_batch, damping = problem.follows_paper, options.full_batch, 1.0
    anchor = yield from gather_totals(problem, start, curvature=not paper)
    fraction = options.inner or (1.0 if paper else _INNER_FRACTION)
    while damping < 1e9:
        stage, concavity = yield from _measure(problem, anchor, damping)
        try:
            if fraction == "tuned" and "inner" not in problem.progress.tuning:
                iteration = yield from _tuned(stage, concavity, full_batch)
            else:
                fraction = problem.progress.tuning["inner"] if isinstance(fraction, str) else fraction
                iteration = RapGradIteration(stage, concavity, fraction, full_batch)
            passes = max(iteration.passes_per_centre, 16)
            while True:
                yield from iteration.run(math.ceil(passes))
                verdict = yield from examine(problem, iteration.x)
                yield verdict
                if not (paper or problem.progress.is_improving):
                    break
                anchor, passes = verdict.totals, max(passes, min(1.2 * passes, 200))
        except Overflow:
            if paper:
                raise
        # Too few inner steps and too long ones look alike from here.
        damping, fraction = 2 * damping, min(3 * fraction, 1.0) if isinstance(fraction, float) else 1.0
    raise Overflow("the objective rises however short the steps")
