"""A damped proximal Newton step: the Newton baseline's, and the default method's safeguard."""

import contextlib
from dataclasses import replace

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import Overflow
from starfed_core.maths.prox import DenseMetric
from starfed_core.maths.rounding import is_level, no_worse
from starfed_core.protocol.coordinates import by_column
from starfed_core.protocol.operations.derivatives import ValuesAlongLine
from starfed_core.runtime.flow import Flow, Phase
from starfed_core.solvers.certificate.by_rows import certifies_without_matrix, judge_totals
from starfed_core.solvers.certificate.verdict import Verdict
from starfed_core.solvers.driver.higher_order import newton_move
from starfed_core.solvers.driver.search import Steps
from starfed_core.solvers.driver.steering import first_totals, steering_error
from starfed_core.solvers.problems.finite_sum import Expansion, Problem
from starfed_core.solvers.problems.totals import Totals, gather_totals


def newton_step(
    problem: Problem, current: Verdict[Totals], may_skip_matrix: bool = False
) -> Flow[tuple[Verdict[Totals] | None, bool]]:
    """The verdict at the next point, if there is a better one, and whether the step there was a full one.
    `may_skip_matrix`: a step that the l2 penalty is likely to certify gathers no Hessian, and keeps the last."""
    x, found = current.point, current.totals
    assert found.hessian is not None
    metric = DenseMetric(found.hessian, units=problem.units)
    step = newton_move(problem, Expansion(x, found.gradient, found.hessian), metric)
    target = metric.step(problem.penalty, found.gradient, x, 1.0) if problem.penalty.is_constrained else x + step.move
    if not problem.progress.tuning.get("searching"):
        with contextlib.suppress(Overflow):
            problem.progress.point = lambda: target
            likely_last = problem.is_quadratic or min(current.gap**2, step.foreseen / current.scale) < problem.tolerance
            skips = may_skip_matrix and not problem.is_quadratic
            skips = skips and certifies_without_matrix(problem, x, current.objective, found.gradient, current.gap)
            phase: Phase = "certificate" if likely_last else "training"
            error = None if likely_last else steering_error(problem, found.hessian, current.gap, step)
            trial = yield from gather_totals(problem, target, True, phase, likely_last, skips and likely_last, error)
            # Where the residuals are far smaller than the labels, rounding hides a gain that the slopes still show.
            by_slopes = 0.5 * (found.gradient + trial.gradient) @ (target - x) + problem.penalty.change(x, target - x)
            is_hidden = problem.is_quadratic or is_level(trial.objective, current.objective)
            if no_worse(trial.objective, current.objective) or (is_hidden and by_slopes < 0):
                verdict = yield from _arrive(problem, trial)
                return (
                    replace(verdict, totals=replace(trial, hessian=found.hessian)) if trial.hessian is None else verdict
                ), True
    problem.progress.point = lambda: x
    length = yield from line_search(problem, x, target - x, current.objective)
    problem.progress.tuning["searching"] = float(length < 0.5)
    if not length:
        return None, False
    trial = yield from gather_totals(problem, target if length == 1 else x + length * (target - x))
    return (yield from _arrive(problem, trial)), length >= 0.5


def step_past_fitted_rows(problem: Problem, x: Vector) -> Flow[Vector]:
    """A Newton step without the curvature of the rows that are fitted almost exactly. With it, a far outlier would
    hold every step to a unit of its own predictor."""
    curvature, found = problem.pooled.reference_curvature, (yield from gather_totals(problem, x, curvature=False))
    assert curvature is not None
    step = -DenseMetric(curvature).solve(np.zeros(len(curvature)), by_column(problem.pooled.plan, found.gradient))
    step = np.append(step, np.zeros(problem.pooled.plan.further))
    return x + (yield from line_search(problem, x, step, found.objective)) * step


def _arrive(problem: Problem, found: Totals) -> Flow[Verdict[Totals]]:
    problem.progress.point = lambda: found.point
    return judge_totals(problem, found)


def line_search(problem: Problem, x: Vector, direction: Vector, objective: float) -> Flow[float]:
    """The best of a coarse grid and, if that is a short step, of a fine one around it; 0 if nothing descends."""
    lengths = 0.5 ** np.arange(64)
    for _ in range(2):
        values = yield from _values_along(problem, x, direction, lengths)
        if no_worse(values[0], objective) and no_worse(values[0], values.min()) and lengths[0] == 1:
            return 1.0
        if not values.min() < objective:
            return 0.0
        best = float(lengths[values.argmin()])
        if best >= 0.25 or problem.smoothing is None:
            break
        lengths = best * 2.0 ** np.linspace(1, -1, 65)
    return best


def _values_along(problem: Problem, x: Vector, direction: Vector, lengths: Vector) -> Flow[Vector]:
    losses = (yield from problem.sites.summed(ValuesAlongLine(x, problem.smoothing, direction, lengths))).values
    return np.asarray(losses + np.array([problem.penalty.value(x + length * direction) for length in lengths]))


def newton_steps(problem: Problem, start: Vector) -> Steps[Totals]:
    problem.progress.point = lambda: start
    best: Verdict[Totals] | None = yield from judge_totals(problem, (yield from first_totals(problem, start)))
    while best:
        yield best
        best, _ = yield from newton_step(problem, best, may_skip_matrix=True)
