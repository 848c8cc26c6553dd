"""The relay's state at the server, which outlasts a change of plan.

site i gets   q(x) = sum over j != i of its quadratic about z_j, plus damping toward the last point
and returns   z_i = argmin f_i + q + penalty, with f_i's value, gradient and Hessian there
x <- argmin of all the quadratics plus the penalty, after every reply
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from starfed_core.base.arrays import Vector, pack
from starfed_core.maths.packed import PackedMatrix
from starfed_core.maths.prox import DenseMetric
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.protocol.operations.relaying import Solved, SolveWithOthers
from starfed_core.runtime.flow import Attendance, Phase, Sweep
from starfed_core.solvers.certificate.from_stale import expansion_of, growth_of
from starfed_core.solvers.certificate.verdict import Verdict
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.null_curve import intercepts_about
from starfed_core.solvers.problems.totals import Totals
from starfed_core.solvers.relay.carrying import Carrier
from starfed_core.solvers.relay.latest import LatestReplies
from starfed_core.solvers.relay.staleness import Staleness, references_from
from starfed_core.solvers.relay.turns import Turns

Errand = tuple[Request, Callable[[int, Reply], None]]

_FIRST_DAMPING, _LATER_DAMPING = 0.4, 4e-4
"""In typical rows: for each coefficient until all sites have been heard, and then in all, falling with each pass."""
_HOLDING = 1e6
"""In typical curvatures: a damping under which a site only reports at the point that it is given."""
_OF_SOME_USE = 1e-4
"""Of a visit's worth. It will do where another analysis calls on the site anyway."""


class Circuit:
    problem: Problem
    _staleness: Staleness

    def __init__(self, agents: int, connections: Mapping[int, int]) -> None:
        self.turns = Turns(agents, connections, lambda agent: self._need_of(agent) > 1)
        self.exact: dict[int, Solved] = {}
        """The latest replies that were made for this very problem."""
        self.strictness = 1.0
        self.point: Vector = np.zeros(0)
        self._agents, self._latest, self._shares = agents, LatestReplies(self.point), dict[int, float]()
        self._is_holding = False
        """A start from all sites' sums is better than the fit to some of them, so it stays until all have replied."""

    def pose(self, problem: Problem, start: Vector, weights: Mapping[int, float], is_final: bool) -> None:
        """`weights` are those of the sites that may be asked. What earlier replies knew is carried over."""
        known, self._carrier = self._latest.by_site, Carrier(problem)
        old, self.problem, self._is_final = self.problem if known else None, problem, is_final
        self.exact, self.strictness, self._shares = {}, 1.0, {}
        self.admit(weights)
        carried = self._carrier.point(old, self.point) if old else None
        is_all_heard = carried is not None and len(known) == len(self._shares)
        self._is_holding = not is_all_heard and bool((start != problem.natural_start).any())
        self.point = start if carried is None or self._is_holding else carried
        replies = {at: self._carrier.expansion(old, known[at], self.point) for at in known if old}
        self._latest = LatestReplies(self.point, {at: each for at, each in replies.items() if each})
        self._move()

    def admit(self, weights: Mapping[int, float]) -> None:
        self._shares |= {agent: each / self.problem.pooled.plan.total_weight for agent, each in weights.items()}

    def pause(self) -> None:
        self._shares = {}

    @property
    def is_posed(self) -> bool:
        return bool(self._shares)

    def sweep(self, beside: Mapping[int, Callable[[], Errand]] | None = None) -> Sweep:
        """`beside`: what some sites are to be asked instead, as soon as they are there."""
        instead, receivers = beside or {}, dict[int, Callable[[int, Reply], None]]()

        def choose(attendance: Attendance) -> Sequence[int]:
            others = [agent for agent in attendance.free if agent in instead]
            if not self.is_posed:
                return others
            return others + self.turns.choose(attendance, self._shares.__contains__, self._is_final)

        def ask(agent: int) -> Request | None:
            if agent not in instead and not (agent in self._shares and self._need_of(agent) > _OF_SOME_USE):
                return None
            request, receivers[agent] = instead[agent]() if agent in instead else self._errand(agent)
            return request

        phase: Phase = "training" if self.is_posed else "setup"
        return Sweep((), ask, lambda agent, reply: receivers[agent](agent, reply), phase, stream=self, choose=choose)

    def estimate(self) -> Verdict[Totals]:
        """By the quadratics. It certifies nothing."""
        found = Totals(self.point, self._staleness.objective, self._latest.at(self.point).gradient, *[None] * 6)
        return Verdict(found, 1.0, self._staleness.scale, "")

    def _need_of(self, agent: int) -> float:
        return self.strictness * self._staleness.of(agent, self.exact[agent]) if agent in self.exact else math.inf

    def _errand(self, agent: int) -> Errand:
        problem, others = self.problem, self._latest.at(self.point, without=agent)
        is_new = agent not in self._latest.by_site
        share = self._share_heard + self._shares[agent] * is_new
        growth = growth_of(problem) if self._is_final else None
        operation = SolveWithOthers(
            self.point,
            problem.smoothing,
            others.gradient,
            PackedMatrix(others.packed + pack(np.diag(self._damping(len(self._latest.by_site) + is_new)))),
            share=share or 1.0,
            enough=problem.tolerance * self._staleness.scale,
            origin=problem.origin,
            start=problem.natural_start,
            with_gram=bool(growth) and agent not in self.exact,
            with_inference=growth is not None and problem.wants_inference,
            null_intercepts=intercepts_about(problem.null_guess),
        )
        return problem.sites.errand(agent, operation, partial(self._take, problem))

    def _take(self, asked: Problem, agent: int, reply: Solved) -> None:
        is_exact = asked is self.problem
        if (
            site := expansion_of(reply) if is_exact else self._carrier.expansion(asked, expansion_of(reply), self.point)
        ) is None:
            return
        self.turns.record(agent)
        if is_exact:
            self.exact[agent] = replace(reply, gram=self.exact[agent].gram) if agent in self.exact else reply
        self._latest.put(agent, site)
        if not self._is_holding or len(self._latest.by_site) == len(self._shares):
            self.point = site.point
        self._move()

    def _damping(self, heard: int) -> Vector:
        """Where so many sites' rows count. The last to be heard does better than the start, unless that is exact."""
        problem = self.problem
        if self._is_holding and (heard < len(self._shares) or problem.is_quadratic):
            return _HOLDING * problem.units
        later = _LATER_DAMPING * 0.1 ** max(self.turns.present_pass - 2, 0)
        rows = later if heard == self._agents else _FIRST_DAMPING * problem.size
        return rows / (sum(problem.pooled.rows) or _HOLDING) * problem.units

    def _move(self) -> None:
        problem, summed, heard = self.problem, self._latest.at(self.point), self._latest.by_site
        if len(self.exact) == self._agents and not problem.gathered.references:
            problem.gathered.references = references_from(problem, self.exact.values())
        self._share_heard = share = sum(self._shares.get(agent, 0.0) for agent in heard)
        self._is_holding &= len(heard) < len(self._shares)
        objective = summed.value / (share or 1.0) + problem.penalty.value(self.point)
        self._staleness = Staleness(problem, self.point, objective)
        if share and not self._is_holding:
            metric = DenseMetric((summed.hessian + np.diag(self._damping(len(heard)))) / share)
            self.point = metric.step(problem.penalty, summed.gradient / share, self.point, 1.0)
            self._staleness = Staleness(problem, self.point, objective)
