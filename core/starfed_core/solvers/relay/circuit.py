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

from starfed_core.base.arrays import Matrix, Vector, pack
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
from starfed_core.solvers.relay.latest import LatestReplies, Quadratic
from starfed_core.solvers.relay.staleness import Staleness, references_from
from starfed_core.solvers.relay.stand_ins import Pull
from starfed_core.solvers.relay.turns import Turns

Errand = tuple[Request, Callable[[int, Reply], None]]

_FIRST_DAMPING, _LATER_DAMPING = 0.4, 4e-4
"""In typical rows: for each coefficient until all sites have been heard, and then in all, falling with each pass."""
_HOLDING = 1e6
"""In typical curvatures: a damping under which a site only reports at the point that it is given."""

_STAND_IN = 0.03
"""Of the curvature that the unheard sites' rows would give: how firmly a good start stands in for them."""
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
        self.pulls_at: Callable[[Problem, Vector], Pull] | None = None
        """Where the sites' first replies are at hand."""
        self._start: Vector | None = None
        """A good one, from a checkpoint or the first replies, until the sites that it stands for have replied."""

    def pose(self, problem: Problem, start: Vector, weights: Mapping[int, float], is_final: bool) -> None:
        """`weights` are those of the sites that may be asked. What earlier replies knew is carried over."""
        known, self._carrier = self._latest.by_site, Carrier(problem)
        old, self.problem, self._is_final = self.problem if known else None, problem, is_final
        self.exact, self.strictness, self._shares = {}, 1.0, {}
        self.admit(weights)
        carried = self._carrier.point(old, self.point) if old else None
        self._start = start if (start != problem.natural_start).any() else None
        self._pull = self.pulls_at(problem, start) if self.pulls_at else None
        self.point = start if carried is None or self._is_held(self._unheard()) else carried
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
        share = self._share_heard + self._shares[agent] * (agent not in self._latest.by_site)
        gradient, hessian = self._steered(others, agent)
        growth = growth_of(problem) if self._is_final else None
        operation = SolveWithOthers(
            self.point,
            problem.smoothing,
            gradient,
            PackedMatrix(pack(hessian)),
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
        self.point = site.point
        self._move()

    def _unheard(self, beside: int | None = None) -> list[int]:
        """Of those that may be asked."""
        return sorted(self._shares.keys() - self._latest.by_site.keys() - {beside})

    def _is_held(self, unheard: list[int]) -> bool:
        """Whether the start is better than a fit to the rest: it is exact, or too little stands in for these sites."""
        if self._start is None or self.problem.is_quadratic:
            return self._start is not None
        missing = sum(self._shares[agent] for agent in unheard)
        return bool(unheard) and (self._pull is None or 2 * missing > sum(self._shares.values()))

    def _steered(self, summed: Quadratic, asked: int | None = None) -> tuple[Vector, Matrix]:
        """The gradient and Hessian at the present point, with damping and with stand-ins for the unheard sites."""
        problem, unheard, anchor, gradient = self.problem, self._unheard(asked), self.point, summed.gradient
        rows = _LATER_DAMPING * 0.1 ** max(self.turns.present_pass - 2, 0)
        rows = _FIRST_DAMPING * problem.size if unheard or len(self._shares) < self._agents else rows
        strength = rows / (sum(problem.pooled.rows) or _HOLDING)
        if self._is_held(unheard):
            strength = _HOLDING
        elif self._start is not None and self._pull and unheard:
            anchor, strength = self._start, strength + _STAND_IN * sum(self._shares[agent] for agent in unheard)
            gradient = gradient + sum(self._shares[agent] * self._pull(agent) for agent in unheard)
        damping = strength * problem.units
        return gradient + damping * (self.point - anchor), summed.hessian + np.diag(damping)

    def _move(self) -> None:
        problem, summed, unheard = self.problem, self._latest.at(self.point), self._unheard()
        if len(self.exact) == self._agents and not problem.gathered.references:
            problem.gathered.references = references_from(problem, self.exact.values())
        self._share_heard = share = sum(self._shares.get(agent, 0.0) for agent in self._latest.by_site)
        self._start = self._start if unheard else None
        objective = summed.value / (share or 1.0) + problem.penalty.value(self.point)
        if share and not self._is_held(unheard):
            gradient, hessian = self._steered(summed)
            self.point = DenseMetric(hessian / share).step(problem.penalty, gradient / share, self.point, 1.0)
        self._staleness = Staleness(problem, self.point, objective)
