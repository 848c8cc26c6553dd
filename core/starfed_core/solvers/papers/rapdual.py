"""RapDual: Lan and Yang, "Accelerated stochastic algorithms for nonconvex finite-sum and multi-block optimization",
Algorithms 3 and 4. This is the server half."""

import math
from collections.abc import Iterator

import numpy as np

from starfed_core.base.arrays import Vector, total
from starfed_core.base.needs import Need
from starfed_core.job.tables import Job
from starfed_core.maths.loss import Loss
from starfed_core.maths.rounding import no_worse
from starfed_core.protocol.operations.blocks.directions import ProposeDirection
from starfed_core.protocol.operations.blocks.products import BlockContribution, BlockNorm
from starfed_core.protocol.operations.blocks.steps import BlockStep, ProximalCentre
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.certificate.by_blocks import BlockTotals, check_blocks, examine_blocks
from starfed_core.solvers.driver.search import Search, Steps
from starfed_core.solvers.driver.solver import PAPER_STEPS, BlockSolver, InnerSteps
from starfed_core.solvers.problems.block_sum import BlockProblem
from starfed_core.solvers.problems.last_block import Predictions
from starfed_core.solvers.tuned.on_span import search_on_span
from starfed_core.solvers.tuned.remembered_differences import search_remembered_differences

_POWER_ITERATIONS = 30


class RapDual(BlockSolver):
    name = "rapdual"
    handles = frozenset({Need.COLUMNS, Need.BLOCKS, Need.L1, Need.BOX, Need.NONCONVEX, Need.UNBOUNDED_CURVATURE})
    full_batch: bool = False
    inner: InnerSteps = None

    def search(self, problem: BlockProblem) -> Search[BlockTotals]:
        if isinstance(problem.last, Predictions) and not (problem.follows_paper or self.full_batch):
            if problem.span:
                return search_on_span(problem)
            if math.isinf(problem.last.lipschitz) or problem.sites.all_can(ProposeDirection):
                return search_remembered_differences(problem)
        iteration = RapDualIteration(problem, self)
        if problem.follows_paper:
            return Search(PAPER_STEPS, iteration.steps())
        return Search("self-tuned stages", iteration.steps(), stall_limit=20)

    def refusals(self, job: Job, loss: Loss) -> Iterator[str]:
        if math.isinf(loss.curvature_bound):
            if job.data.partition == "blocks":
                yield f"blocks have no rows, so {loss.title} does not apply"
            if self.full_batch:
                yield f"full_batch needs a bound on the curvature, which {loss.title} lacks"
        if self.inner is not None and (self.inner == "tuned" or job.method.steps != "paper"):
            yield 'for rapdual, inner is a fraction of the theorem\'s count and needs steps = "paper"'


class RapDualIteration:
    """In terms of `u = sum of A_i x_i`, with psi the last block's term plus mu times its squared distance to a centre:

        g <- (tau g + u + m alpha du) / (1 + tau)            du: the last difference
        y = grad psi(g)
        x_i <- argmin f_i + mu |. - centre_i|^2 + <A_i' y, .> + eta / 2 |. - x_i|^2      at the agent
        u <- u + A_i dx_i

    The paper's last block, x_m, is what the constraint leaves given g; it needs no solve of its own.
    `steps = "paper"` takes Theorem 3.2's constants and moves the centres every `inner` steps. `"auto"` has no
    centres: each agent measures its step by |A_i dx_i|, which makes every block's norm 1, and the convexity left
    in that metric is learnt from the certificates.
    """

    def __init__(self, problem: BlockProblem, options: RapDual) -> None:
        self._problem, self._options, self._last, self.ledger = problem, options, problem.last, problem.ledger
        self._sites, self._agents, self._rng = problem.sites, len(problem.sites), problem.rng
        self._blocks = 1 if options.full_batch else self._agents
        self._mu, self._inner, self._steps = 0.0, math.inf, 0
        # Agents tell outer iterations apart by number, also across a resume.
        self._outer = int(self._rng.integers(2**40))

    def steps(self) -> Steps[BlockTotals]:
        progress = self._problem.progress
        yield from check_blocks(self._problem, None, "training")
        self._catch_up()
        self._centre = self.lagging
        progress.point, progress.infeasibility = lambda: self.ledger.aggregate, self.infeasibility
        yield from self._with_theorem() if self._problem.follows_paper else self._self_tuned()

    def _with_theorem(self) -> Steps[BlockTotals]:
        folded, smoothness = self._problem.penalty.folded, self._last.lipschitz
        # A convex problem has no concavity, and any positive mu is valid.
        self._mu = mu = folded.concavity if folded else float(self._problem.penalty.l2[0]) or 0.1 * smoothness
        norm_squared = (yield from self._norm_squared()) * self._last.inverse_norm**2
        self._set_constants(mu, (2 * mu + smoothness) * norm_squared / mu)
        reduction = (2 + smoothness / mu) * max(2, (smoothness / mu) ** 2)
        fraction = self._options.inner if isinstance(self._options.inner, float) else 1.0
        self._inner = math.ceil(fraction * math.ceil(-math.log(reduction) / math.log(self._alpha)))
        while True:
            yield from self._run(math.ceil(max(self._inner / self._blocks, 16)))
            yield (yield from examine_blocks(self._problem))

    def _self_tuned(self) -> Steps[BlockTotals]:
        tuning = self._problem.progress.tuning
        curvature = self._problem.curvature_bound * (self._agents if self._options.full_batch else 1)
        last = yield from examine_blocks(self._problem)
        while True:
            yield last
            condition = tuning.setdefault("condition", 4.0)
            self._set_constants(curvature / condition, condition)
            self._eta += curvature / condition
            self._catch_up()
            yield from self._run(math.ceil(3 / (self._blocks * (1 - self._alpha))))
            verdict = yield from examine_blocks(self._problem)
            if not no_worse(verdict.objective, last.objective):
                tuning["condition"] = max(condition / 4, 1.0)
            elif verdict.gap > 0.05 * last.gap:
                tuning["condition"] = min(condition * 3, 1e8)
            last = verdict

    def _set_constants(self, mu: float, condition: float) -> None:
        m = self._blocks
        self._alpha = alpha = 1 - 2 / (m * (math.sqrt(1 + 8 * condition) + 1))
        self._tau, self._eta = alpha / (1 - alpha), (alpha - (m - 1) / m) * mu / (1 - alpha)

    def _norm_squared(self) -> Flow[float]:
        """The largest block's, or for the batch counterpart that of all together, by power iteration."""
        if not self._options.full_batch:
            return max(reply.norm_squared or 0.0 for reply in (yield from self._sites.each(BlockNorm(), "setup")))
        vector: Vector = self._rng.standard_normal(self._last.size)
        for _ in range(_POWER_ITERATIONS):
            summed = yield from self._sites.summed(BlockNorm(vector / np.linalg.norm(vector)), "setup")
            assert summed.product is not None
            vector = summed.product
            norm = float(np.linalg.norm(vector))
        return 1.1 * norm

    def _run(self, passes: int) -> Flow[None]:
        if not self._steps or not self._problem.follows_paper:
            self._dual_step(0.0)
        for _ in range(passes):
            if self._options.full_batch:
                self._advance(total((yield from self._sites.each_read(self._ask, self._apply))))
                continue
            paper = self._problem.follows_paper
            turns = (
                self._rng.integers(self._agents, size=self._agents) if paper else self._rng.permutation(self._agents)
            )
            yield self._sites.one_at_a_time(turns.tolist(), self._ask, self._accept)

    def _ask(self, agent: int) -> BlockStep:
        centre = ProximalCentre(self._mu, self._outer) if self._mu else None
        return BlockStep(self._dual, self._eta, centre, self.ledger.recovery(agent), base=self.ledger.base[agent])

    def _apply(self, agent: int, reply: BlockContribution) -> Vector:
        change = self.ledger.apply(agent, reply)
        # A whole contribution may hold a jump from a restart, which is no trend to extrapolate.
        return 0 * change if reply.whole else change

    def _accept(self, agent: int, reply: BlockContribution) -> None:
        self._advance(self._apply(agent, reply))

    def _advance(self, change: Vector) -> None:
        self._steps += 1
        if self._steps % self._inner == 0:
            self._centre, self._outer, change = self.lagging, self._outer + 1, 0 * change
        self._dual_step(self._blocks * self._alpha * change)

    def _catch_up(self) -> None:
        self.lagging = self._followed = self.ledger.aggregate.copy()
        self._lag: Vector = np.zeros(len(self.lagging))

    def _dual_step(self, extrapolation: Vector | float) -> None:
        """It carries g - u. Rounding would stop g itself about tau units in the last place short of u, and with
        a thousand blocks that is too far for the certificate."""
        before, self._followed = self._followed, self.ledger.aggregate.copy()
        self._lag = (self._tau * (self._lag - (self._followed - before)) + extrapolation) / (1 + self._tau)
        self.lagging = self._followed + self._lag
        self._dual = self._last.gradient(self.lagging)
        if self._mu:
            self._dual = self._dual + 2 * self._mu * self._last.weigh(self.lagging - self._centre)

    def infeasibility(self) -> float:
        """The squared violation of the constraint by the iteration's own last block."""
        apart = self.ledger.aggregate - self.lagging
        return float(apart @ self._last.weigh(apart))
