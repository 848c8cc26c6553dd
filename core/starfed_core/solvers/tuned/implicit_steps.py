"""Self-tuning RGEM without matrices for wide, sparse data, with one site asked at a time.

The server's step is RGEM's, in a diagonal metric E. The agent chooses its own point so as to anticipate that step:

    x <- prox(g, x, E)                                 on the agent's coordinates
    z_i = x - P (grad f_i(z_i) - y_i)                  solved at the agent, which returns the difference dy
    x <- x - P dy                                      the extrapolation; P = c / E, where c agents hold a coordinate

The agent's step is implicit, so no Lipschitz constant is needed and no scale of E is unstable. That scale is set
by balancing how far the iterate and the gradients moved. In primal-dual terms, RGEM's Bregman dual step
has become a Euclidean one.
"""

import contextlib
import math

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import Overflow
from starfed_core.protocol.ledger import Ledger
from starfed_core.protocol.operations.tracking import GradientContribution, ImplicitGradient
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.certificate.by_rows import examine
from starfed_core.solvers.certificate.verdict import Verdict
from starfed_core.solvers.driver.search import Search, Steps
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals

# One compromise for sparse text, one-hot and dense problems, with l1 and with l2.
_BALANCE, _L2_CREDIT, _WINDOW_GROWTH = 2.0, 3.0, 0.25
_CHECK_AT = 0.5
"""Of the tolerance. The motion, as a share of its largest, is about the gap that a verdict would show."""


class ImplicitStream:
    def __init__(self, problem: Problem, start: Verdict[Totals] | Vector, damping: float) -> None:
        layout, self._problem = problem.layout, problem
        self._x = (start.point if isinstance(start, Verdict) else start).copy()
        self._ledger = Ledger(layout, start.totals.by_site.gradients if isinstance(start, Verdict) else None)
        self._holders = np.maximum(layout.total([np.ones(len(part)) for part in self._ledger.mirror]), 1)
        # Between the Hessian's diagonal and a feature's size where it is present, so that rare features stay calm.
        self._unit = problem.units / np.sqrt(problem.pooled.density)
        self._unit *= (problem.units / self._holders / self._unit).mean()
        self._damping = damping
        self._tune(problem.progress.tuning.get("stiffness", 1.0))
        self._pushed, self._passes, self._window_end, self._least_motion = 0.0, 0, 1, math.inf
        self._window_start = (self._x.copy(), list(self._ledger.mirror))

    def _tune(self, stiffness: float) -> None:
        self._stiffness = self._problem.progress.tuning["stiffness"] = min(max(stiffness, 1e-9), 1e9)
        damping = 1 + (self._damping - 1) * self._holders / self._problem.agents
        wanted = self._stiffness * self._unit
        # The l2 penalty is stiffness that is there already.
        self._metric = (
            damping * np.maximum(wanted - _L2_CREDIT * self._problem.penalty.l2, 0.05 * wanted) * self._holders
        )
        self._extrapolation = self._holders / (self._metric + self._problem.penalty.l2 * self._holders)
        self._reach = damping * self._extrapolation

    def _stepped(self, where: slice | np.ndarray) -> Vector:
        metric = self._metric[where]
        return self._problem.penalty.shrink(metric * self._x[where] - self._ledger.aggregate[where], metric, where)

    def point(self) -> Vector:
        return self._stepped(slice(None))

    def _ask(self, agent: int) -> ImplicitGradient:
        where, base = self._ledger.layout.where(agent), self._ledger.base[agent]
        last = None if base else self._ledger.mirror[agent]
        x, recovery = self._stepped(where), self._ledger.recovery(agent)
        return ImplicitGradient(x, self._problem.smoothing, self._reach[where], last, recovery, base=base)

    def _accept(self, agent: int, reply: GradientContribution) -> None:
        where = self._ledger.layout.where(agent)
        stepped = self._stepped(where)
        change = self._ledger.apply(agent, reply)
        self._x[where] = stepped - self._extrapolation[where] * change
        unit = self._unit[where]
        self._pushed += float(change @ (change / unit))

    def sweep(self) -> Flow[float]:
        """One pass. Returns how far the iterate and the gradients moved, in the objective's units."""
        before, self._pushed = self.point(), 0.0
        yield self._problem.sites.in_turn(self._problem.shuffled(), self._ask, self._accept)
        x = self.point()
        motion = self._stiffness * self._distance(x, before) + self._pushed / self._stiffness
        if not math.isfinite(motion):
            raise Overflow("the iterates are not finite")
        self._passes += 1
        if motion > 10 * self._least_motion:  # the iterate is swinging ever wider
            self._tune(3 * self._stiffness)
            self._least_motion = math.inf
        self._least_motion = min(motion, self._least_motion)
        if self._passes >= self._window_end:
            self._balance(x)
        return motion

    def _distance(self, x: Vector, other: Vector) -> float:
        return float((x - other) ** 2 @ (self._unit * self._holders))

    def _balance(self, x: Vector) -> None:
        """Over windows that grow, so that oscillation cancels and the tuning settles."""
        (old_x, old_mirror), mirror, layout = self._window_start, list(self._ledger.mirror), self._ledger.layout
        changes = (new - old for new, old in zip(mirror, old_mirror, strict=True))
        pushed = sum(change @ (change / self._unit[layout.where(at)]) for at, change in enumerate(changes))
        if (moved := self._distance(x, old_x)) and pushed:
            ratio = _BALANCE * math.sqrt(pushed / moved) / self._stiffness
            self._tune(self._stiffness * math.sqrt(min(max(ratio, 0.05), 20)))
        self._window_start, self._window_end = (x, mirror), self._passes + 1 + int(self._passes * _WINDOW_GROWTH)


def search_by_implicit_steps(problem: Problem, start: Vector) -> Search[Totals]:
    return Search("implicit steps", _implicit_streams(problem, start))


def _implicit_streams(problem: Problem, start: Vector) -> Steps[Totals]:
    """Certify when the motion has fallen far enough, and at doubling intervals; go back if F has risen."""
    damping, passes, next_check = 1.0, 0, 64
    best: Verdict[Totals] | None = None
    stream, largest, enough = ImplicitStream(problem, start, damping), 0.0, 0.0
    while True:
        problem.progress.point = stream.point
        verdict = None
        with contextlib.suppress(Overflow):
            while passes < next_check:
                motion = yield from stream.sweep()
                passes, largest = passes + 1, max(largest, motion)
                problem.progress.gap = motion / (largest or 1)
                if motion <= (enough or _CHECK_AT * problem.tolerance * largest):
                    break
            verdict = yield from examine(problem, stream.point())
        if verdict:
            yield verdict
        if passes >= next_check:
            next_check += passes if problem.progress.is_improving else 64
        if verdict and (best is None or verdict.objective <= best.objective + best.scale):
            enough = _CHECK_AT * motion * problem.tolerance / max(verdict.gap, problem.tolerance)
            best = verdict if best is None or verdict.objective <= best.objective else best
            continue
        damping *= 2
        if damping > 2**20:
            raise Overflow("the objective is not finite however short the steps")
        problem.progress.tuning["stiffness"] = 4 * max(problem.progress.tuning["stiffness"], 1.0)
        stream = ImplicitStream(problem, best or start, damping)
