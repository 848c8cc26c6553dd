"""A level whose own slopes put each of its rows on its own side proves a separation, long before the gap is small."""

import numpy as np

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.protocol.operations.design_sums import MovesARow
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.problems.finite_sum import Problem

_LEFT_IN_LEVEL = 0.5
"""In rows, the curvature and pull under which a level is worth a pass. One row on its wrong side pulls by more."""
_FAR = 1e6
"""So far along a direction, a row on its own side has no slope left in double precision."""
_LEAST_WEIGHT = 1e-13
"""Of a typical curvature. Less may be all rounding."""
_MOST_TRIES = 2


def fitted_level(problem: Problem, gradient: Vector, hessian: Matrix) -> Matrix | None:
    """The span of a level whose rows all seem to be fitted almost exactly."""
    if problem.gathered.measurements.level_tries >= _MOST_TRIES:
        return None
    rows, outputs = sum(problem.pooled.rows), problem.pooled.plan.outputs
    for span in problem.level_spans():
        shifts = span[:, :outputs]
        left = np.trace(shifts.T @ hessian @ shifts) + np.abs(gradient @ shifts).sum()
        has_rows = rows * (problem.pooled.means * shifts[:, 0]).sum() > 1e-3
        if has_rows and rows * left < _LEFT_IN_LEVEL:
            return span
    return None


def separates_a_level(problem: Problem, x: Vector, gradient: Vector, hessian: Matrix) -> Flow[bool]:
    """The sites say whether shifting the level would move any row that still pulls, far out along its slopes."""
    if (span := fitted_level(problem, gradient, hessian)) is None:
        return False
    known = problem.gathered.measurements
    known.level_tries += 1
    # Weighted by curvature, so that the rows nearest to the boundary keep their predictors.
    roots = np.sqrt(problem.units)[:, None]
    basis = np.linalg.qr(roots * span).Q / roots
    weighted = basis.T @ (hessian + np.diag(_LEAST_WEIGHT * problem.units))
    direction = basis @ np.linalg.lstsq(weighted @ basis, weighted @ x)[0]
    reply = yield from problem.sites.summed(MovesARow(_FAR * direction, None, span[:, 0], 0.5), "certificate")
    if not reply.moved:
        known.vanished, known.is_separation_proven = direction, True
    return not reply.moved
