"""From the columns of all sites to a well-conditioned basis of what one site's rows span."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from starfed_core.base.arrays import Indices, Matrix, Vector
from starfed_core.design.planning import scaled
from starfed_core.maths.loss import Loss
from starfed_core.maths.orthogonalising import WORTH_REPLACING, Orthogonaliser
from starfed_core.maths.spectra import is_clearly_definite
from starfed_core.models.site_sums import SiteSums
from starfed_core.protocol.documents import Basis, Plan
from starfed_core.protocol.moments import Moments
from starfed_core.protocol.operations.own_estimate import Obstacle

Prepare = Callable[[Plan], SiteSums[Any]]
_MOST_PASSES = 40
_ALIAS_ERROR, _ROUNDING = 10 * Loss.alias_tolerance, 1e-13
"""Of a dropped column's length, and of those that it is a sum of: more than can be left between the two."""


@dataclass(frozen=True)
class OwnColumns:
    plan: Plan
    sums: SiteSums[Any]
    gram: Matrix


def own_columns(prepare: Prepare, plan: Plan, sums: SiteSums[Any], column: int) -> OwnColumns | Obstacle:
    """`sums` are under `plan`. Other columns may go, as long as this one's coefficient keeps its meaning."""
    raw_lengths = np.sqrt(sums.gram(None).diagonal() / sums.weight)
    moments = Moments.read(sums.design_moments(), sums.rows, plan.design.width)
    centred = scaled(plan.model_copy(update={"total_weight": sums.weight * plan.total_weight}), moments, False)
    floors = Loss.alias_tolerance * raw_lengths
    gram = (sums := prepare(plan := centred)).gram(None)
    columns = Orthogonaliser(np.sqrt(gram.diagonal()), floors, np.arange(len(gram)))
    if columns.lengths[column] <= floors[column]:
        return Obstacle.CONSTANT
    for _ in range(_MOST_PASSES):
        count, has_changed = len(columns.kept), columns.refine(gram)
        if column not in columns.kept:
            return Obstacle.ALIASED
        if not has_changed and len(columns.kept) == count:
            break
        plan = _in_basis(centred, columns.mixing[:, columns.kept], columns.kept)
        gram = (sums := prepare(plan)).gram(None)
    else:
        return Obstacle.NOT_CONVERGED
    mixing, lower = columns.mixing[:, columns.kept], np.linalg.cholesky(gram)
    wanted = np.eye(len(raw_lengths))[column]
    if plan.center and not column:
        wanted[1:] = -np.array(plan.center)
    reach = float(np.linalg.norm(solve_triangular(lower, wanted @ mixing, lower=True)))
    if _is_aliased(wanted, reach, columns, raw_lengths):
        return Obstacle.ALIASED
    if not is_clearly_definite(gram, WORTH_REPLACING):
        # A curvature that vanishes is told from rounding only where the columns are far from collinear.
        orthogonal = solve_triangular(lower / lower.diagonal(), mixing.T, lower=True).T
        gram = (sums := prepare(plan := _in_basis(centred, orthogonal, columns.kept))).gram(None)
    return OwnColumns(plan, sums, gram)


def _is_aliased(wanted: Vector, reach: float, columns: Orthogonaliser, raw_lengths: Vector) -> bool:
    """`reach` is the most that the coefficient can change while the predictors move by a length of 1."""
    for dropped in np.setdiff1d(np.arange(len(wanted)), columns.kept).tolist():
        null = columns.mixing[:, dropped]
        error = _ALIAS_ERROR * raw_lengths[dropped] + _ROUNDING * float(np.abs(null) @ raw_lengths)
        if abs(wanted @ null + wanted[dropped]) > reach * error:
            return True
    return False


def _in_basis(plan: Plan, mixing: Matrix, kept: Indices) -> Plan:
    replaced: dict[int, dict[int, float]] = {}
    for column, weights in zip(kept.tolist(), mixing.T, strict=True):
        if len(rows := np.flatnonzero(weights)) > 1:
            replaced[column] = dict(zip(rows.tolist(), weights[rows].tolist(), strict=True))
    dropped = np.setdiff1d(np.arange(len(mixing)), kept).tolist()
    return plan.model_copy(update={"basis": Basis(dropped=dropped, replaced=replaced)})
