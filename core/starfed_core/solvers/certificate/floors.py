"""Without matrices: the sites' own lower bounds on their curvature, which cost no pass.

Where they show too little, the least curvature is measured instead.
"""

from dataclasses import replace

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Matrix, Vector
from starfed_core.maths.families.base import Nonsmooth, Piecewise
from starfed_core.maths.gap_bounds import Bound, LocalModel, penalty_suffices
from starfed_core.maths.spectra import is_clearly_definite
from starfed_core.protocol.operations.floors import EvaluateWithFloor
from starfed_core.solvers.problems.finite_sum import Problem

_GRACE = 4
_MOST_FRUITLESS = 3
"""Well under any method's limit, so that the curvature is measured before a run counts as stalled."""


def may_have_floor(problem: Problem) -> bool:
    if not _can_ask(problem) or isinstance(problem.loss, Nonsmooth) or problem.gathered.measurements.has_left_floors:
        return False
    return problem.size <= limits.NARROW and not penalty_suffices(problem.penalty, problem.units)


def uses_coupling(problem: Problem) -> bool:
    """Whether the intercept's row of the Hessian tightens what the l2 penalty proves. A row of a piecewise loss may
    leave its zone at once, so there it does not."""
    if not _can_ask(problem) or isinstance(problem.loss, Piecewise):
        return False
    return np.count_nonzero(~problem.penalty.penalised) == 1 and penalty_suffices(problem.penalty, problem.units)


def _can_ask(problem: Problem) -> bool:
    is_convex_sum = problem.pooled.has_rows and problem.objective.is_sum and not problem.penalty.folded
    return is_convex_sum and not problem.pooled.matrices and problem.sites.all_can(EvaluateWithFloor)


def bound_from_floor(model: LocalModel, floor: Matrix) -> Bound:
    return Bound(replace(model, hessian=floor).bound().gap, "gradient")


def least_relative_to(floor: Matrix, units: Vector) -> float:
    root = np.sqrt(units)
    return max(float(np.linalg.eigvalsh(floor / root / root[:, None])[0]), 0.0)


def foresee_from_floor(problem: Problem, x: Vector, gradient: Vector) -> float:
    """What the last floor would make of this gradient; 0 if there is none."""
    if (floor := problem.gathered.measurements.floor) is None:
        return 0.0
    return LocalModel(problem.penalty, x, gradient, floor, None, problem.units).bound().gap


def take_floor(problem: Problem, floor: Matrix | None) -> Matrix | None:
    """The floor of this verdict's point, if it is one to judge by."""
    known = problem.gathered.measurements
    if floor is None:
        return None
    known.floor = floor if is_clearly_definite(floor) else None
    known.fruitless_floors = 0 if problem.progress.is_improving else known.fruitless_floors + 1
    taken = known.floor
    if taken is None or known.fruitless_floors >= _MOST_FRUITLESS:
        known.leave_floors()
    return taken


def wait_for_floor(problem: Problem) -> None:
    """Count a step that only the floor's caution may have called for. Measuring costs at most a pass for each
    coefficient, so training waits about as long."""
    known = problem.gathered.measurements
    known.steps_for_floor += 1
    if known.steps_for_floor > problem.size + _GRACE:
        known.leave_floors()
