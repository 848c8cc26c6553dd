"""The evidence for a certificate, where the objective is a sum over sites."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from starfed_core.base.arrays import Mask, Matrix, Vector
from starfed_core.maths.families.base import Nonsmooth
from starfed_core.maths.gap_bounds import Bound, LocalModel, gap_scale, is_exact_fit, penalty_suffices
from starfed_core.maths.prox import ROUNDING_RIDGE
from starfed_core.maths.spectra import is_clearly_definite
from starfed_core.protocol.documents import parse_setup
from starfed_core.protocol.operations.derivatives import HessianVector
from starfed_core.protocol.operations.design_sums import MovesARow, ReachReply
from starfed_core.protocol.operations.reports import SATURATED, ExtremeRows
from starfed_core.runtime.flow import Flow, at_once
from starfed_core.runtime.outcome import Ending
from starfed_core.solvers.certificate.boundary import instead_of_certificate
from starfed_core.solvers.certificate.floors import (
    bound_from_floor,
    least_relative_to,
    may_have_floor,
    take_floor,
    uses_coupling,
    wait_for_floor,
)
from starfed_core.solvers.certificate.lanczos import least_curvature
from starfed_core.solvers.certificate.probe import ProbeSpace
from starfed_core.solvers.certificate.separation import PARTLY_SEPARATED, SAFE_MOVE, VANISHED, RowFacts
from starfed_core.solvers.certificate.stationarity import NOT_CONVEX, judge_stationarity, relative_slope
from starfed_core.solvers.certificate.verdict import Evidence, Verdict, judge, judge_duality_gap
from starfed_core.solvers.certificate.within_levels import separates_a_level
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals, gather_totals

ILL_CONDITIONED = Ending("incomplete", "the design is too near to collinear for its curvature to be trusted")

_DIAGONAL_GROWTH = 100
"""The next point's diagonal is not known yet, so a forecast allows for this many times the typical one."""
_NEAR = 1e-2
"""Of the gap's scale. A measured curvature is used again after a move whose own gap is less."""
_FEW_ROWS_LOSS = 10.0
_LIGHTEST_ROW = 1e-4
"""Of the mean weight or exposure. A light row moves far for little gap, and no site says how light its rows are."""
_OUTLIER_MOVE = 1e3
"""Times the root of the tolerance, so 0.001 by default: how far a row that is almost saturated may still move."""


def scale_at(problem: Problem, objective: float) -> float:
    assert problem.gathered.references is not None
    return gap_scale(objective, *problem.gathered.references, _squared_error(problem, objective))


def _squared_error(problem: Problem, objective: float) -> float:
    assert problem.gathered.references is not None
    is_exact = is_exact_fit(objective, problem.gathered.references[1], problem.tolerance)
    if problem.loss is None or not problem.settings.is_unpenalised or is_exact:
        return math.inf
    return problem.loss.squared_error(objective, sum(problem.pooled.rows), problem.pooled.plan.total_weight)


def examine(problem: Problem, x: Vector) -> Flow[Verdict[Totals]]:
    return (yield from judge_totals(problem, (yield from gather_evidence(problem, x))))


def gather_evidence(problem: Problem, x: Vector, is_near: bool = False) -> Flow[Totals]:
    """A floor costs each site a Hessian's work, so the first waits until the run may end."""
    if (is_near or problem.gathered.measurements.floor is not None) and may_have_floor(problem):
        return gather_totals(problem, x, phase="certificate", beside="floor")
    return gather_totals(problem, x, phase="certificate", beside="coupling" if uses_coupling(problem) else None)


def judge_totals(problem: Problem, found: Totals, may_measure: bool = True) -> Flow[Verdict[Totals]]:
    """A method that knows it is not there yet can spare the passes that measuring the curvature takes."""
    penalty, references = problem.penalty, problem.gathered.references
    assert references is not None
    if not problem.pooled.is_convex:
        return (yield from judge_stationarity(problem, found))
    if problem.gathered.tangents.shows_concavity:
        return Verdict(found, 1.0, scale_at(problem, found.objective), "none", NOT_CONVEX)
    has_kink = isinstance(problem.loss, Nonsmooth)
    model = LocalModel(penalty, found.point, found.gradient, found.hessian, found.diagonal, problem.units, has_kink)
    model, floor = replace(model, coupling=found.coupling), None
    if working := found.working_set:
        bound = model.bound_from_set(working.chosen, working.hessian)
    elif model.needs_measuring and not problem.is_stream:
        bound, floor = yield from _bound_without_matrix(problem, model, found, may_measure)
    else:
        bound = model.bound()
    rows = _row_facts(problem, found, floor) if problem.can_separate else None
    evidence = Evidence(found, references, bound, model, rows, not penalty.folded, not problem.is_stream)
    instead = instead_of_certificate(problem, found.extreme_rows)
    evidence = replace(evidence, squared_error=_squared_error(problem, found.objective), instead=instead)
    least = problem.least_trusted
    is_ill = bool(least) and found.hessian is not None and not is_clearly_definite(found.hessian, least)
    if found.is_rounded and not (rows and not rows.is_any_misfitted):
        steering = yield from judge(replace(evidence, rows=None, is_exact=False), problem.tolerance, problem.progress)
        if not is_ill and steering.gap > problem.tolerance:
            return steering
        precise = yield from gather_totals(problem, found.point, phase="certificate", inference=True)
        return (yield from judge_totals(problem, precise, may_measure))
    if rows and (yield from _has_separated_level(problem, found, rows, is_ill)):
        return Verdict(found, 1.0, scale_at(problem, found.objective), bound.kind, PARTLY_SEPARATED)
    if is_ill and not (rows and not rows.is_any_misfitted):
        # The papers' steps are left alone until they would end the run.
        scale = scale_at(problem, found.objective)
        if not problem.follows_paper or bound.gap <= max(problem.tolerance, VANISHED) * scale:
            return Verdict(found, 1.0, scale, bound.kind, ILL_CONDITIONED)
    return (yield from judge(evidence, problem.tolerance, problem.progress))


def _has_separated_level(problem: Problem, found: Totals, rows: RowFacts, is_ill: bool) -> Flow[bool]:
    ask, hessian = problem.has_separated_level, found.hessian if rows.is_any_misfitted else None
    if hessian is not None and (yield from separates_a_level(problem, found.point, found.gradient, hessian)):
        return True
    return bool(ask and _is_suspect(problem, found, rows, is_ill) and (yield from ask()))


def _is_suspect(problem: Problem, found: Totals, rows: RowFacts, is_ill: bool) -> bool:
    """Whether a pass that may show a separated level is likely to spare more."""
    if not rows.is_any_misfitted or found.extreme_rows is None:
        return False
    if not problem.pooled.matrices:
        return bool(found.extreme_rows.nearly_saturated)
    has_vanished = found.diagonal is not None and (found.diagonal < VANISHED * problem.units).any()
    return bool(found.extreme_rows.saturated and (is_ill or has_vanished))


def may_show_separation(problem: Problem, objective: float) -> bool:
    """Whether so little loss is left that the next point may put every row on its own side."""
    has_classes = problem.loss is not None and problem.loss.has_classes
    return problem.can_separate and has_classes and objective * sum(problem.pooled.rows) < _FEW_ROWS_LOSS


def foresee_gap(problem: Problem, x: Vector, objective: float, gradient: Vector, decrement: float) -> float:
    """Roughly what a verdict at x would say, from a method's own figures. `decrement` is its estimate of the gap."""
    if not problem.pooled.is_convex:
        return relative_slope(problem, x, objective, gradient)
    if not problem.pooled.matrices or isinstance(problem.loss, Nonsmooth):
        model = LocalModel(problem.penalty, x, gradient, None, problem.units, problem.units)
        if uses_coupling(problem):
            model = replace(model, coupling=problem.moment_matrix.times(1.0 * ~problem.penalty.penalised))
        decrement = max(decrement, model.bound(problem.gathered.measurements.least_curvature or 1.0).gap)
    return decrement / scale_at(problem, objective)


def certifies_without_matrix(problem: Problem, x: Vector, objective: float, gradient: Vector, gain: float) -> bool:
    """Whether the l2 penalty alone is likely to certify the next point, if its gap is `gain` times that at x."""
    model = LocalModel(problem.penalty, x, gradient, None, problem.units, problem.units)
    is_enough = gain * model.bound().gap < problem.tolerance * scale_at(problem, objective)
    return is_enough and penalty_suffices(problem.penalty, _DIAGONAL_GROWTH * problem.units)


def _bound_without_matrix(
    problem: Problem, model: LocalModel, found: Totals, may_measure: bool
) -> Flow[tuple[Bound, Matrix | None]]:
    """With the floor that it rests on, if any."""
    scale, floor = scale_at(problem, found.objective), found.floor
    goal, assuming_nothing = problem.tolerance * scale, model.bound()
    is_near = model.bound(1.0).gap <= goal
    if floor is None and may_measure and is_near and assuming_nothing.gap > goal and may_have_floor(problem):
        floor = (yield from gather_evidence(problem, found.point, is_near=True)).floor
    if (floor := take_floor(problem, floor)) is None:
        return model.bound((yield from _least_curvature(problem, model, scale, may_measure))), None
    bound = bound_from_floor(model, floor)
    if is_near and bound.gap > goal:
        wait_for_floor(problem)
    return bound, floor


def _least_curvature(problem: Problem, model: LocalModel, scale: float, may_measure: bool) -> Flow[float]:
    """Measuring costs up to a pass for each coefficient, so it waits until it may end the run."""
    known, x, movable = problem.gathered.measurements, model.point, model.movable()
    diagonal = model.positive_diagonal + problem.penalty.l2
    is_covered = known.coordinates is not None and not (movable & ~known.coordinates).any()
    if is_covered and known.point is not None and _is_near(problem, x - known.point, diagonal, scale):
        return known.least_curvature or ROUNDING_RIDGE
    known.forget_curvature()
    if model.bound(known.least_curvature or 1.0).gap > problem.tolerance * scale:
        return known.least_curvature or ROUNDING_RIDGE
    if model.bound(ROUNDING_RIDGE).gap <= problem.tolerance * scale or not (may_measure and movable.any()):
        return ROUNDING_RIDGE
    space = _Coefficients(problem, x, movable)

    def times(direction: Vector) -> Flow[Vector]:
        return (yield from space.hessian_times(direction)) + problem.penalty.l2 * direction

    start = movable * np.sqrt(diagonal) * problem.rng.standard_normal(len(x))
    least = yield from least_curvature(times, lambda residual: at_once(residual / diagonal), start, int(movable.sum()))
    (known.least_curvature, known.is_definite), known.point, known.coordinates = least, x, movable
    return least.curvature


def judge_unsmoothed(problem: Problem, smoothed: Verdict[Totals]) -> tuple[Verdict[Totals], float]:
    """From the verdict on a smoothed loss: that on the exact loss, and the part of its gap that smoothing causes."""
    exact = smoothed.totals.exact_loss
    assert exact is not None
    slack, objective = exact.slack / smoothed.scale, exact.value + problem.penalty.value(smoothed.point)
    gap = problem.progress.gap = smoothed.gap + slack
    problem.progress.objective = objective
    return judge_duality_gap(
        replace(smoothed.totals, objective=objective), gap, smoothed.scale, problem.tolerance
    ), slack


def _is_near(problem: Problem, move: Vector, diagonal: Vector, scale: float) -> bool:
    """Whether the curvature is much the same after this move."""
    if problem.loss and problem.loss.can_separate:  # a row's curvature may fall by e for each unit that it moves
        reach = math.sqrt(sum(problem.pooled.rows)) * np.abs(move) @ np.sqrt(problem.pooled.second_moments)
        return bool(reach < SAFE_MOVE)
    return problem.is_quadratic or bool(move**2 @ diagonal <= _NEAR * scale)


def _row_facts(problem: Problem, found: Totals, floor: Matrix | None) -> RowFacts:
    # Sites that do not say are taken to have every kind of row.
    extremes, pooled = found.extreme_rows or ExtremeRows(1.0, 1.0), problem.pooled
    loss = problem.loss
    assert loss is not None
    lightest = 1.0 if found.hessian is not None else lightest_row(problem)
    typical, least = loss.typical_curvature(pooled.label_spread), lightest * extremes.least_curvature
    if (known := problem.gathered.measurements).is_definite and known.least_curvature and found.diagonal is not None:
        # A Gram matrix is at most its size times its diagonal.
        least = max(least, typical * known.least_curvature * (found.diagonal / problem.units).min() / problem.size)
    kept = 0.0 if floor is None or not pooled.bounds_each_row else least_relative_to(floor, problem.units)
    least = max(least, typical * kept / problem.size)
    # A far outlier can hold most of a coefficient's curvature and none of the gap, and set its standard error.
    outlier_move = math.inf if extremes.nearly_saturated == 0 else _OUTLIER_MOVE * math.sqrt(problem.tolerance)
    return RowFacts(
        sum(pooled.rows),
        bool(extremes.misfitted),
        least,
        typical,
        partial(_gram, problem),
        partial(_Coefficients, problem, found.point, problem.penalty.free_coordinates(found.point)),
        problem.gathered.measurements,
        partial(_moves_a_row, problem, found.point) if problem.sites.all_can(MovesARow) else None,
        pooled.bounds_each_row,
        min(SAFE_MOVE * loss.tail_step, outlier_move),
        pooled.reference_curvature is not None or loss.ignores_shifts,
        loss.tail_step,
        pooled.reference_curvature is not None or problem.gathered.gram is not None,
        kept > VANISHED or extremes.least_curvature >= SATURATED,
        lightest,
    )


def lightest_row(problem: Problem) -> float:
    roles = parse_setup(problem.sites.shared_setup.text).selection.roles
    return _LIGHTEST_ROW if roles.weights or roles.trials or roles.offset else 1.0


def _moves_a_row(problem: Problem, x: Vector, step: Vector, most_move: float) -> Flow[ReachReply]:
    return problem.sites.summed(MovesARow(x, None, step, most_move), "certificate")


def _gram(problem: Problem) -> Flow[Matrix]:
    if (reference := problem.pooled.reference_curvature) is not None:
        gram = np.kron(reference, np.eye(problem.pooled.plan.outputs))
        return np.asarray(block_diag(gram, np.diag(problem.units[len(gram) :])))
    if problem.gathered.gram is None:
        problem.gathered.gram = (yield from gather_totals(problem, np.zeros(problem.size), phase="certificate")).hessian
    assert problem.gathered.gram is not None
    return problem.gathered.gram


class _Coefficients(ProbeSpace):
    """The coefficients that no bound or kink holds. Each product with the Hessian costs a pass."""

    def __init__(self, problem: Problem, x: Vector, free: Mask) -> None:
        self._problem, self._x, self._free = problem, x, free
        self.dimension, self.most_products = len(x), 4 * len(x) + 20

    def random_side(self) -> Flow[Vector]:
        problem = self._problem
        probe = self._free * problem.rng.standard_normal(self.dimension) / np.sqrt(problem.units)
        return self._times(problem.natural_start, probe)

    def precondition(self, residual: Vector) -> Flow[Vector]:
        return at_once(residual / self._problem.units)

    def hessian_times(self, direction: Vector) -> Flow[Vector]:
        return self._times(self._x, direction)

    def squared_length(self, direction: Vector) -> float:
        return float(direction**2 @ self._problem.units)

    def _times(self, x: Vector, direction: Vector) -> Flow[Vector]:
        summed = yield from self._problem.sites.summed(
            HessianVector(x, self._problem.smoothing, direction), "certificate"
        )
        return self._free * summed.product
