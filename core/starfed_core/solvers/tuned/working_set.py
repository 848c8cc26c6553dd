"""Self-tuning RGEM for a wide problem with an l1 penalty: proximal Newton steps on a working set.

The set holds the coefficients that are not 0, and as many again of those that are nearest to leaving 0. Sites send
their whole gradient, and their Hessian on that set alone.
"""

import contextlib

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Mask, Vector
from starfed_core.base.errors import Overflow
from starfed_core.maths.families.base import Nonsmooth
from starfed_core.maths.gap_bounds import LocalModel
from starfed_core.maths.rounding import is_level, no_worse
from starfed_core.protocol.operations.evaluating import EvaluateOnSet
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.certificate.by_rows import judge_totals
from starfed_core.solvers.driver.newton_step import line_search
from starfed_core.solvers.driver.search import Search, Steps
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals, gather_on_set, gather_totals
from starfed_core.solvers.tuned.along_secants import search_along_secants

_LEAST_CANDIDATES = 32
_WIDEST = 2 * limits.NARROW


def suits_working_set(problem: Problem) -> bool:
    penalty, pooled = problem.penalty, problem.pooled
    has_curvature = pooled.allows_matrices and problem.loss and not isinstance(problem.loss, Nonsmooth)
    return bool(has_curvature and penalty.has_l1 and penalty.is_separable and problem.sites.all_can(EvaluateOnSet))


def search_on_working_set(problem: Problem, start: Vector) -> Search[Totals]:
    return Search("Newton on a working set", _steps(problem, start), stall_limit=8)


def _steps(problem: Problem, start: Vector) -> Steps[Totals]:
    """Once too many coefficients are not 0, secants take over."""
    problem.progress.point = start.copy
    found, x, candidates = (yield from gather_totals(problem, start)), start, _LEAST_CANDIDATES
    while (chosen := _next_set(problem, found, x, candidates)) is not None:
        if not problem.sites.all_can(EvaluateOnSet):  # an agent has come back as an older version
            break
        found = yield from _descend(problem, found, x, chosen)
        problem.progress.point = found.point.copy
        yield (verdict := (yield from judge_totals(problem, found)))
        assert found.working_set is not None
        model = LocalModel(problem.penalty, found.point, found.gradient, None, found.diagonal, problem.units)
        newton, x = model.on_set(chosen, found.working_set.hessian).bound(), found.point.copy()
        assert newton.step is not None
        x[chosen] += newton.step
        # A set that is solved and still not certified has left out coordinates that tie with its own.
        is_solved = newton.gap <= problem.tolerance * verdict.scale
        candidates = max(int(np.count_nonzero(x)), 2 * candidates if is_solved else _LEAST_CANDIDATES)
    search = search_along_secants(problem, found.point)
    problem.progress.variant = search.variant
    yield from search.steps


def _next_set(problem: Problem, found: Totals, target: Vector, candidates: int) -> Mask | None:
    """It covers the way from the last point to the target. A column's classes come together."""
    assert found.diagonal is not None
    outputs, slack = problem.pooled.plan.outputs, problem.penalty.slack_at_zero(found.gradient)
    is_needed = (target != 0) | (found.point != 0) | ~problem.penalty.penalised
    nearness = np.where(is_needed, -np.inf, slack / np.sqrt(found.diagonal + 1e-8 * problem.units))
    by_column = nearness.reshape(-1, outputs).min(axis=1)
    needed = int(np.count_nonzero(by_column == -np.inf))
    room = _WIDEST // outputs - needed
    if room <= 0 or (room < min(candidates, int((by_column < 0).sum()) - needed)) or candidates > 4 * _WIDEST:
        return None
    columns = np.zeros(len(by_column), dtype=bool)
    columns[np.argsort(by_column, kind="stable")[: needed + min(candidates, room)]] = True
    return np.repeat(columns, outputs)


def _descend(problem: Problem, found: Totals, target: Vector, chosen: Mask) -> Flow[Totals]:
    """The totals at the target or, if F is higher there, at the best point on the way."""
    x = found.point
    with contextlib.suppress(Overflow):
        trial = yield from gather_on_set(problem, target, chosen, "training")
        if no_worse(trial.objective, found.objective) or is_level(trial.objective, found.objective):
            return trial
    length = yield from line_search(problem, x, target - x, found.objective)
    return (yield from gather_on_set(problem, x + length * (target - x), chosen, "training"))
