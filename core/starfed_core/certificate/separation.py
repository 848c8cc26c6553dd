"""Whether an unpenalised likelihood has a maximum at all. A small gap alone does not show that."""

import math

import numpy as np

from starfed_core.base.arrays import Mask, Vector
from starfed_core.maths.spectra import null_space, relative_curvatures
from starfed_core.problems.finite_sum import Problem
from starfed_core.problems.totals import Totals, gather_totals
from starfed_core.protocol.operations.derivatives import HessianVector
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import CERTIFIED, Ending

_VANISHED = 1e-9

SEPARATED = Ending(
    "failed",
    "the data are perfectly separated, so no finite model fits best and the coefficients grow without end; "
    "add a penalty (model.l2), or remove the separating feature",
)
PARTLY_SEPARATED = Ending(
    "failed",
    "some rows are perfectly separated (such as a level whose rows all have one label), so a coefficient grows "
    "without end; add a penalty (model.l2), or merge or remove the separating level",
)


def existence(problem: Problem, found: Totals, step: Vector) -> Flow[Ending | None]:
    """Whether a minimiser exists. It does if the Newton step moves no row's predictor by as much as 1,
    since the step then gives a feasible dual point; under separation it keeps moving some by about 1."""
    rows = sum(problem.pooled.rows)
    reach = math.sqrt(rows) * np.abs(step) @ np.sqrt(problem.pooled.second_moments)
    if found.hessian is None:
        if found.extreme_rows and found.extreme_rows.saturated:
            return (yield from _probe_curvature(problem, found.point))
        return CERTIFIED if reach < 0.5 else None
    if reach < 0.5 and not null_space(found.hessian).size:
        return CERTIFIED
    if problem.gathered.gram is None:
        problem.gathered.gram = (yield from gather_totals(problem, np.zeros(problem.size), phase="certificate")).hessian
    assert problem.gathered.gram is not None
    free = _free(problem, found.point)
    relative = relative_curvatures(found.hessian[free][:, free], problem.gathered.gram[free][:, free])
    if relative.size and relative[0] < _VANISHED * relative[-1]:
        return PARTLY_SEPARATED
    return CERTIFIED if 4 * rows * step @ problem.gathered.gram @ step < 0.25 else None


def _probe_curvature(problem: Problem, x: Vector) -> Flow[Ending | None]:
    """Without matrices: solve `H d = G r` by conjugate gradients, for a random r and the design's own Gram matrix G.
    The solution dwarfs r exactly when the curvature has vanished in a direction that changes predictions."""
    units, free = problem.units, _free(problem, x)
    probe = free * problem.rng.standard_normal(len(x)) / np.sqrt(units)
    residual = free * (yield from _hessian_times(problem, np.zeros(len(x)), probe))
    solution, direction, size = np.zeros(len(x)), residual / units, residual @ (residual / units)
    goal = 1e-12 * size / len(x)
    for _ in range(min(4 * len(x) + 20, 2000)):
        if size <= goal:
            return CERTIFIED
        image = free * (yield from _hessian_times(problem, x, direction))
        length = size / max(float(direction @ image), 1e-300)
        solution, residual = solution + length * direction, residual - length * image
        if not solution**2 @ units < 1e12 * len(x):
            return PARTLY_SEPARATED
        before, size = size, residual @ (residual / units)
        direction = residual / units + size / before * direction
    return None


def _hessian_times(problem: Problem, x: Vector, direction: Vector) -> Flow[Vector]:
    return (yield from problem.sites.summed(HessianVector(x, problem.smoothing, direction), "certificate")).product


def _free(problem: Problem, x: Vector) -> Mask:
    penalty = problem.penalty
    return np.asarray((x > penalty.lower) & (x < penalty.upper) & ((x != 0) | (penalty.l1 == 0)))
