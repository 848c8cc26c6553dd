"""How far each site's latest reply is from what a certificate needs. This decides whom to ask, and proves nothing."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

from starfed_core.base.arrays import Vector
from starfed_core.maths.gap_bounds import MOST_STANDARD_ERRORS
from starfed_core.protocol.operations.relaying import Solved
from starfed_core.solvers.certificate.by_rows import scale_at
from starfed_core.solvers.certificate.from_stale import expansion_of, growth_of
from starfed_core.solvers.certificate.stale import squared_length, squared_remainder
from starfed_core.solvers.problems.finite_sum import Problem

_MOST_REACH, _MOST_DISTANCE = 2e-3, 3e-3
"""Of a row's predictor, and in standard errors: about where a site's sums would put standard errors 0.5% off."""
_TYPICAL_REMAINDER = 0.02
"""Times the squared distance in standard errors, where nothing is proven and an exact pass follows anyway."""


@dataclass
class Staleness:
    """Against one point."""

    problem: Problem
    point: Vector
    objective: float
    _known: dict[int, float] = field(default_factory=dict)

    @cached_property
    def scale(self) -> float:
        """The gap's, or a guess at it."""
        if self.problem.gathered.references:
            return scale_at(self.problem, self.objective)
        return MOST_STANDARD_ERRORS**2 * self._squared_error

    @cached_property
    def _squared_error(self) -> float:
        problem, objective = self.problem, max(abs(self.objective), 1e-300)
        if problem.loss is None:
            return objective / MOST_STANDARD_ERRORS**2
        return problem.loss.squared_error(objective, sum(problem.pooled.rows), problem.pooled.plan.total_weight)

    def of(self, agent: int, reply: Solved) -> float:
        """Above 1 if the reply takes more than one site's share of what is allowed."""
        if agent not in self._known:
            self._known[agent] = self._measured(reply)
        return self._known[agent]

    def _measured(self, reply: Solved) -> float:
        problem, squares = self.problem, expansion_of(reply).squared_distance(self.point)
        allowed, in_errors = problem.tolerance * self.scale / problem.agents, squares / self._squared_error
        if growth_of(problem) is None or not (reply.gram or problem.is_quadratic):
            return _TYPICAL_REMAINDER**2 * in_errors * squares / allowed
        reach = math.sqrt(squared_length(reply.gram, self.point - reply.point)) if reply.gram else 0.0
        of_errors = max((reach / _MOST_REACH) ** 2, in_errors / _MOST_DISTANCE**2) if problem.wants_inference else 0.0
        return max(squared_remainder(reach, squares) / allowed, of_errors)


def references_from(problem: Problem, replies: Collection[Solved]) -> tuple[float, float]:
    """F at zero and at the natural start."""
    at_origin = math.fsum(each.evaluation.value_at_origin or 0.0 for each in replies)
    at_start = math.fsum(each.evaluation.value_at_start or 0.0 for each in replies)
    return at_origin + problem.penalty.value(problem.origin), at_start + problem.penalty.value(problem.natural_start)
