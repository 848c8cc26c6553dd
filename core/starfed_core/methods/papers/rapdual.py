"""RapDual: Lan and Yang, "Accelerated stochastic algorithms for nonconvex finite-sum and multi-block optimization",
Algorithms 3 and 4. This is the server half."""

import math
from dataclasses import dataclass, replace

import numpy as np

from starfed_core.base.arrays import Vector, total
from starfed_core.certificate.block_check import BlockCheck, CheckedBlock
from starfed_core.certificate.gap import gap_scale
from starfed_core.certificate.separation import SEPARATED
from starfed_core.certificate.stall import Watch, no_worse
from starfed_core.certificate.verdict import STALLED
from starfed_core.job.tables import Method
from starfed_core.maths.penalties import Penalty
from starfed_core.methods.papers.rapdual_agent import BlockStep, ProximalCentre
from starfed_core.problems.block_operations import BlockContribution, BlockNorm
from starfed_core.problems.last_block import LastBlock
from starfed_core.protocol.ledger import Ledger
from starfed_core.runtime.flow import Flow, Phase
from starfed_core.runtime.outcome import CERTIFIED, Ending
from starfed_core.runtime.progress import Progress
from starfed_core.runtime.sites import Sites

_POWER_ITERATIONS = 30


@dataclass
class BlockVerdict:
    image: Vector
    objective: float
    gap: float
    kind: str
    replies: list[CheckedBlock]
    ending: Ending | None = None


class RapDual:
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

    def __init__(
        self,
        last: LastBlock,
        sites: Sites,
        penalty: Penalty,
        method: Method,
        rng: np.random.Generator,
        progress: Progress,
    ) -> None:
        """`penalty` is the job's on one coordinate, which tells its kind."""
        self._sites, agents = sites, len(sites)
        self._last, self._agents, self._penalty, self._method = last, agents, penalty, method
        self._rng, self._progress = rng, progress
        self._blocks = 1 if method.full_batch else agents
        self._curvature = last.lipschitz * last.inverse_norm**2
        self.ledger = Ledger(sites.layout)
        self._mu, self._inner, self._steps = 0.0, math.inf, 0
        # Agents tell outer iterations apart by number, also across a resume.
        self._outer = int(rng.integers(2**40))

    def solve(self) -> Flow[BlockVerdict]:
        yield from self._gather_blocks(None, "training")
        self.lagging = self._centre = self.ledger.aggregate.copy()
        self._progress.point = lambda: self.ledger.aggregate
        return (yield from self._with_theorem() if self._method.steps == "paper" else self._self_tuned())

    def _with_theorem(self) -> Flow[BlockVerdict]:
        folded, smoothness = self._penalty.folded, self._last.lipschitz
        # A convex problem has no concavity, and any positive mu is valid.
        self._mu = mu = folded.concavity if folded else float(self._penalty.l2[0]) or 0.1 * smoothness
        norm_squared = (yield from self._norm_squared()) * self._last.inverse_norm**2
        self._set_constants(mu, (2 * mu + smoothness) * norm_squared / mu)
        reduction = (2 + smoothness / mu) * max(2, (smoothness / mu) ** 2)
        fraction = self._method.inner if isinstance(self._method.inner, float) else 1.0
        self._inner = math.ceil(fraction * math.ceil(-math.log(reduction) / math.log(self._alpha)))
        watch, passes = Watch(), max(self._inner / self._blocks, 16)
        while True:
            yield from self._run(math.ceil(passes))
            verdict = yield from self._certificate()
            if verdict.ending or watch.stalled(verdict.objective, verdict.gap):
                verdict.ending = verdict.ending or STALLED
                return verdict

    def _self_tuned(self) -> Flow[BlockVerdict]:
        tuning, watch = self._progress.tuning, Watch(allowed=20)
        curvature = self._curvature * (self._agents if self._method.full_batch else 1)
        last = yield from self._certificate()
        while last.ending is None:
            condition = tuning.setdefault("condition", 4.0)
            self._set_constants(curvature / condition, condition)
            self._eta += curvature / condition
            self.lagging = self.ledger.aggregate.copy()
            yield from self._run(math.ceil(3 / (self._blocks * (1 - self._alpha))))
            verdict = yield from self._certificate()
            if not no_worse(verdict.objective, last.objective):
                tuning["condition"] = max(condition / 4, 1.0)
            elif verdict.gap > 0.05 * last.gap:
                tuning["condition"] = min(condition * 3, 1e8)
            if verdict.ending is None and watch.stalled(verdict.objective, verdict.gap):
                verdict.ending = STALLED
            last = verdict
        return last

    def _set_constants(self, mu: float, condition: float) -> None:
        m = self._blocks
        self._alpha = alpha = 1 - 2 / (m * (math.sqrt(1 + 8 * condition) + 1))
        self._tau, self._eta = alpha / (1 - alpha), (alpha - (m - 1) / m) * mu / (1 - alpha)

    def _norm_squared(self) -> Flow[float]:
        """The largest block's, or for the batch counterpart that of all together, by power iteration."""
        if not self._method.full_batch:
            return max(reply.norm_squared or 0.0 for reply in (yield from self._sites.each(BlockNorm(), "setup")))
        vector: Vector = self._rng.standard_normal(self._last.size)
        for _ in range(_POWER_ITERATIONS):
            summed = yield from self._sites.summed(BlockNorm(vector / np.linalg.norm(vector)), "setup")
            assert summed.product is not None
            vector = summed.product
            norm = float(np.linalg.norm(vector))
        return 1.1 * norm

    def _run(self, passes: int) -> Flow[None]:
        if not self._steps or self._method.steps == "auto":
            self._dual_step(0.0)
        for _ in range(passes):
            if self._method.full_batch:
                self._advance(total((yield from self._sites.each_read(self._ask, self._apply))))
                continue
            paper = self._method.steps == "paper"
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

    def _dual_step(self, extrapolation: Vector | float) -> None:
        self.lagging = (self._tau * self.lagging + self.ledger.aggregate + extrapolation) / (1 + self._tau)
        self._dual = self._last.gradient(self.lagging)
        if self._mu:
            self._dual = self._dual + 2 * self._mu * self._last.weigh(self.lagging - self._centre)

    def infeasibility(self) -> float:
        """The squared violation of the constraint by the iteration's own last block."""
        apart = self.ledger.aggregate - self.lagging
        return float(apart @ self._last.weigh(apart))

    def _gather_blocks(self, dual: Vector | None, phase: Phase) -> Flow[list[tuple[CheckedBlock, bool]]]:
        def ask(agent: int) -> BlockCheck:
            return BlockCheck(dual, self._curvature, self.ledger.recovery(agent), base=self.ledger.base[agent])

        def read(agent: int, reply: CheckedBlock) -> tuple[CheckedBlock, bool]:
            change = self.ledger.apply(agent, reply)
            is_same = np.abs(change).max() <= 1e-14 * np.abs(self.ledger.mirror[agent]).max()
            return replace(reply, vector=np.zeros(0)), bool(change.any() if reply.whole else not is_same)

        return self._sites.each_read(ask, read, phase)

    def _certificate(self) -> Flow[BlockVerdict]:
        """Each block's distance from optimality at the exact dual point, where the constraint holds exactly."""
        while True:
            image = self.ledger.layout.total(self.ledger.mirror)
            checked = yield from self._gather_blocks(self._last.gradient(image), "certificate")
            if not any(moved for _, moved in checked):  # or else some agent restarted
                break
        replies = [reply for reply, _ in checked]
        bounds = [reply.bound for reply in replies if reply.bound]
        objective = math.fsum(reply.cost for reply in replies) + self._last.value(image)
        at_origin = math.fsum(reply.cost_at_origin for reply in replies) + self._last.value(0 * image)
        gap = math.fsum(bound.gap for bound in bounds) / gap_scale(objective, at_origin, at_origin)
        proven = "strong convexity" if all(bound.is_proven for bound in bounds) else "gradient"
        verdict = BlockVerdict(image, objective, gap, "stationarity" if self._penalty.folded else proven, replies)
        self._progress.objective, self._progress.gap = objective, min(gap, 1.0)
        if self._penalty.lets_escape and self._last.is_separated(image):
            verdict.ending = SEPARATED
        elif gap <= self._method.tolerance:
            verdict.ending = CERTIFIED
        return verdict
