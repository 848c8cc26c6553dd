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
from starfed_core.design.between_plans import Translation, translation
from starfed_core.maths.gap_bounds import MOST_STANDARD_ERRORS
from starfed_core.maths.packed import PackedMatrix
from starfed_core.maths.prox import DenseMetric, project
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.protocol.operations.relaying import Solved, SolveWithOthers
from starfed_core.runtime.flow import Attendance, Phase, Sweep
from starfed_core.solvers.certificate.by_rows import scale_at
from starfed_core.solvers.certificate.from_stale import growth_of
from starfed_core.solvers.certificate.stale import Expansion, squared_length, squared_remainder
from starfed_core.solvers.certificate.verdict import Verdict
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals
from starfed_core.solvers.relay.latest import LatestReplies, translated
from starfed_core.solvers.relay.turns import Turns

Errand = tuple[Request, Callable[[int, Reply], None]]

_FIRST_DAMPING, _LATER_DAMPING = 0.4, 0.04
"""In typical rows: for each coefficient until all sites have been heard, and then in all, falling with each pass."""
_MOST_REACH, _MOST_DISTANCE = 2e-3, 3e-3
"""Of a row's predictor, and in standard errors: about where a site's sums would put standard errors 0.5% off."""
_TYPICAL_REMAINDER = 0.02
"""Times the squared distance in standard errors, where nothing is proven and an exact pass follows anyway."""


class Circuit:
    def __init__(self, agents: int, connections: Mapping[int, int]) -> None:
        self.turns = Turns(agents, connections, lambda agent: self.staleness(agent) * self.strictness > 1)
        self.problem: Problem | None = None
        self.exact: dict[int, Solved] = {}
        """The latest replies that were made for this very problem."""
        self.strictness = 1.0
        self.point: Vector = np.zeros(0)
        self.latest = LatestReplies(self.point)
        self._agents, self._weights = agents, dict[int, float]()

    def pose(self, problem: Problem, start: Vector, weights: Mapping[int, float], is_final: bool) -> None:
        """`weights` are those of the sites that may be asked. What earlier replies knew is carried over."""
        old, self.problem, self._weights, self._is_final = self.problem, problem, {}, is_final
        self.admit(weights)
        self._translations: dict[int, tuple[Problem, Translation | None]] = {}
        known, self.exact, self.strictness = self.latest.by_site, {}, 1.0
        if old and known and (to_old := self._translation_to(old)):
            start = _nearest(problem, to_old, self.point, old.units)
        self._is_warm = bool((start != problem.natural_start).any())
        self.point, self.latest = start, LatestReplies(start)
        self.latest.by_site = {at: found for at in known if old and (found := self._carried(known[at], old))}
        self.latest.sum_afresh(start)
        self._move()

    def admit(self, weights: Mapping[int, float]) -> None:
        self._weights |= {agent: each / self.posed.pooled.plan.total_weight for agent, each in weights.items()}

    def pause(self) -> None:
        self._weights = {}

    @property
    def is_posed(self) -> bool:
        return bool(self._weights)

    def _translation_to(self, old: Problem) -> Translation | None:
        if id(old) not in self._translations:
            self._translations[id(old)] = old, translation(old.pooled.plan, self.posed.pooled.plan)
        return self._translations[id(old)][1]

    def _carried(self, site: Expansion, old: Problem) -> Expansion | None:
        to_old, factor = self._translation_to(old), old.pooled.plan.total_weight / self.posed.pooled.plan.total_weight
        return translated(site, to_old, factor, self.point) if to_old else None

    @property
    def posed(self) -> Problem:
        assert self.problem is not None
        return self.problem

    def sweep(self, beside: Mapping[int, Callable[[], Errand]] | None = None) -> Sweep:
        """`beside`: what some sites are to be asked instead, as soon as they are there."""
        instead, receivers = beside or {}, dict[int, Callable[[int, Reply], None]]()

        def choose(attendance: Attendance) -> Sequence[int]:
            others = [agent for agent in attendance.free if agent in instead]
            return others + (self.turns.choose(attendance, self._weights.__contains__) if self.is_posed else [])

        def ask(agent: int) -> Request | None:
            if agent not in instead and not self._is_of_use(agent):
                return None
            request, receivers[agent] = instead[agent]() if agent in instead else self._errand(agent)
            return request

        phase: Phase = "training" if self.is_posed else "setup"
        return Sweep((), ask, lambda agent, reply: receivers[agent](agent, reply), phase, stream=self, choose=choose)

    def _is_of_use(self, agent: int) -> bool:
        """Where another analysis calls on the site anyway, far less than a visit's worth will do."""
        return agent in self._weights and self.staleness(agent) * self.strictness > 1e-4

    def _errand(self, agent: int) -> Errand:
        problem, others = self.posed, self.latest.at(self.point, without=agent)
        share = self._share_heard + self._weights[agent] * (agent not in self.latest.by_site)
        may_certify = self._is_final and growth_of(problem) is not None
        operation = SolveWithOthers(
            self.point,
            problem.smoothing,
            others.gradient,
            PackedMatrix(others.packed + pack(np.diag(self._damping(share)))),
            share=share or 1.0,
            enough=problem.tolerance * self._scale,
            origin=problem.origin,
            start=problem.natural_start,
            with_gram=may_certify and bool(growth_of(problem)) and agent not in self.exact,
            with_inference=may_certify and problem.wants_inference,
        )
        return problem.sites.errand(agent, operation, partial(self._take, problem))

    def _take(self, asked: Problem, agent: int, reply: Solved) -> None:
        own = reply.evaluation
        assert own.hessian is not None
        site: Expansion | None = Expansion(reply.point, own.value, own.gradient, own.hessian)
        if site is None or (asked is not self.problem and (site := self._carried(site, asked)) is None):
            return
        self.turns.record(agent)
        if asked is self.problem:
            self.exact[agent] = replace(reply, gram=self.exact[agent].gram) if agent in self.exact else reply
        self.latest.put(agent, site)
        self.point = site.point
        self._move()

    def _damping(self, share: float) -> Vector:
        """`share` is that of the sites that have been heard."""
        problem, are_all_heard = self.posed, len(self.latest.by_site) == self._agents
        rows = (
            _LATER_DAMPING * 0.1 ** max(self.turns.present_pass - 2, 0)
            if are_all_heard
            else _FIRST_DAMPING * problem.size
        )
        # A good start stands in for the sites that have not been heard yet.
        unheard = max(1 - share, 0.0) * (self._is_warm and self._is_final and not are_all_heard)
        return (rows / (sum(problem.pooled.rows) or 1e6) + unheard) * problem.units

    def _move(self) -> None:
        problem, summed = self.posed, self.latest.at(self.point)
        self._staleness: dict[int, float] = {}
        self._share_heard = share = math.fsum(self._weights.get(agent, 0.0) for agent in self.latest.by_site)
        self.objective = summed.value / (share or 1.0) + problem.penalty.value(self.point)
        self._scale = self._scale_now()
        if not share:
            return
        step = partial(
            DenseMetric.step, penalty=problem.penalty, gradient=summed.gradient / share, centre=self.point, eta=1.0
        )
        self.point = step(DenseMetric((summed.hessian + np.diag(self._damping(share))) / share))

    def _scale_now(self) -> float:
        """The gap's, or a guess at it."""
        problem = self.posed
        if problem.gathered.references is None and len(self.exact) == self._agents:
            sums = [(each.evaluation.value_at_origin, each.evaluation.value_at_start) for each in self.exact.values()]
            at_origin, at_start = (math.fsum(each) for each in zip(*sums, strict=True))
            penalty = problem.penalty.value
            problem.gathered.references = at_origin + penalty(problem.origin), at_start + penalty(problem.natural_start)
        if problem.gathered.references:
            return scale_at(problem, self.objective)
        return MOST_STANDARD_ERRORS**2 * self._squared_error

    @property
    def _squared_error(self) -> float:
        problem, objective = self.posed, max(abs(self.objective), 1e-300)
        if problem.loss is None:
            return objective / MOST_STANDARD_ERRORS**2
        return problem.loss.squared_error(objective, sum(problem.pooled.rows), problem.pooled.plan.total_weight)

    def estimate(self) -> Verdict[Totals]:
        """By the quadratics. It certifies nothing."""
        found = Totals(self.point, self.objective, self.latest.at(self.point).gradient, *[None] * 6)
        return Verdict(found, 1.0, self._scale, "")

    def staleness(self, agent: int) -> float:
        """Above 1 if the site's latest reply takes more than its share of what a certificate allows."""
        if agent not in self.exact:
            return math.inf
        if agent not in self._staleness:
            problem, site, gram = self.posed, self.latest.by_site[agent], self.exact[agent].gram
            allowed, squares = problem.tolerance * self._scale / self._agents, site.squared_distance(self.point)
            growth, in_errors = growth_of(problem) if self._is_final else None, squares / self._squared_error
            if growth is None:
                found = _TYPICAL_REMAINDER**2 * in_errors * squares / allowed
            else:
                reach = growth * math.sqrt(squared_length(gram, self.point - site.point)) if gram else 0.0
                of_errors = max((reach / _MOST_REACH) ** 2, in_errors / _MOST_DISTANCE**2) * problem.wants_inference
                found = max(squared_remainder(reach, squares) / allowed, of_errors)
            self._staleness[agent] = found
        return self._staleness[agent]


def _nearest(problem: Problem, to_old: Translation, old_point: Vector, old_units: Vector) -> Vector:
    """The point that predicts as the old one did, and is otherwise the natural start."""
    start, rows, columns = problem.natural_start, np.sqrt(old_units), np.sqrt(problem.units)
    system = to_old.matrix * rows[:, None] / columns
    move = np.linalg.lstsq(system, rows * (old_point - to_old(start)), rcond=None)[0] / columns
    return project(problem.penalty, start + move)
