"""One coefficient with its standard error, as R would give them for one site's rows."""

import math
from dataclasses import replace

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.maths.families.bounded import ZONES, Bounded
from starfed_core.maths.loss import Likelihood, Loss
from starfed_core.models.one_site.columns import OwnColumns, Prepare, own_columns
from starfed_core.models.one_site.newton import OwnProblem
from starfed_core.protocol.coordinates import estimates, to_data_scale
from starfed_core.protocol.documents import Plan
from starfed_core.protocol.operations.of_models import ShapedRows
from starfed_core.protocol.operations.own_estimate import EstimateAlone, Obstacle, OwnEstimate

_UNTOUCHED = 1e-6
"""A coefficient with less of its variance along the separating directions has no part in the separation."""
_NO_RESIDUAL = 1e-20
"""Of the predictor's square. Residuals that are smaller are rounding."""
_NO_SCORES = 1e-9
"""Of the variance that the residuals would give. In so small a sandwich the scores cancel, as a single cluster's do."""
_MOST_TURNS, _SAME_THETA = 100, 1e-7
_THETAS = (1e-6, 1e10)
"""At the upper end the model is Poisson's."""


@np.errstate(all="ignore")
def own_estimate(prepare: Prepare, plan: Plan, loss: Loss, asked: EstimateAlone) -> OwnEstimate:
    if not (sums := prepare(plan)).rows:
        return OwnEstimate.lacking(Obstacle.FEW_ROWS)
    if plan.further and (null := sums.inference_sums(np.zeros(plan.size)).null):
        # An ordered class that is absent here has no room between its thresholds.
        classes = [name for name, weight in zip(plan.classes, null.label_sums, strict=True) if weight]
        if len(classes) < 2:
            return OwnEstimate.lacking(Obstacle.SEPARATED)
        sums = prepare(plan := plan.model_copy(update={"classes": classes, "blocks": loss.blocks(len(classes))}))
    columns = own_columns(prepare, plan, sums, int(asked.coordinate) // plan.outputs)
    del sums
    if isinstance(columns, Obstacle):
        return OwnEstimate.lacking(columns)
    if columns.sums.rows <= columns.plan.columns and not loss.can_separate:
        return OwnEstimate.lacking(Obstacle.FEW_ROWS)
    problem = OwnProblem(columns, loss)
    if isinstance(loss, Bounded):
        found = _within_range(problem, columns)
        return OwnEstimate.lacking(found) if isinstance(found, Obstacle) else _at(found, problem, columns, loss, asked)
    if (x := problem.minimum(problem.start)) is not None and isinstance(columns.sums, ShapedRows):
        columns, x = _with_own_theta(prepare, columns, loss, x)
        problem = OwnProblem(columns, loss)
    return OwnEstimate.lacking(Obstacle.NOT_CONVERGED) if x is None else _at(x, problem, columns, loss, asked)


def _at(x: Vector, problem: OwnProblem, columns: OwnColumns, loss: Loss, asked: EstimateAlone) -> OwnEstimate:
    plan, sums, weight = columns.plan, columns.sums, columns.plan.total_weight
    wanted = to_data_scale(plan, np.eye(plan.size))[int(asked.coordinate)]
    observed, found = problem.curvature(sums.hessian(x)), sums.inference_sums(x)
    kept, vanished = observed.parts(wanted)
    if vanished > _UNTOUCHED * kept:
        return OwnEstimate.lacking(Obstacle.SEPARATED if loss.can_separate else Obstacle.NO_VARIANCE)
    total, pearson = sums.value(x) * weight, found.pearson or 0.0
    fit = loss.statistics(Likelihood(sums.rows, plan.size, total, found.log_weights, 0.0, 0.0, weight, pearson))
    if fit.dispersion is None:
        return OwnEstimate.lacking(Obstacle.FEW_ROWS)
    expected = problem.curvature(found.information.dense()) if found.information else observed
    influence = expected.solve(wanted) / weight
    unscaled, robust = float(wanted @ influence), float(influence @ found.squared_gradients.dense() @ influence)
    variance = robust if asked.is_robust or fit.only_robust else fit.dispersion * unscaled
    # Both are dispersions, for weights whose mean is 1.
    shown = variance / unscaled * sums.rows / weight
    usual = loss.squared_error(total / weight, sums.rows, sums.rows) * sums.rows
    if not shown > max(_NO_SCORES * usual, _NO_RESIDUAL * observed.level * problem.squared_size(x)):
        return OwnEstimate.lacking(Obstacle.NO_VARIANCE)
    rows_left = float(sums.rows_that_count(x)) if observed.has_vanished.any() else None
    return OwnEstimate(float(estimates(plan, x)[int(asked.coordinate)]), math.sqrt(variance), rows_left=rows_left)


def _within_range(problem: OwnProblem, columns: OwnColumns) -> Vector | Obstacle:
    """Through ever narrower zones of smoothing, as the pooled fit goes, until no row lies in one."""
    x = problem.start
    for zone in ZONES:
        columns.sums.set_smoothing(zone)
        if (found := problem.minimum(x)) is None:
            return Obstacle.NOT_CONVERGED
        x, rows = found, columns.sums.extreme_rows(found)
        if rows and not rows.smoothed:
            return Obstacle.AT_BOUNDARY if rows.out_of_range else x
    return Obstacle.AT_BOUNDARY


def _with_own_theta(prepare: Prepare, columns: OwnColumns, loss: Loss, x: Vector) -> tuple[OwnColumns, Vector | None]:
    """Theta and the coefficients are nearly orthogonal, so they take turns."""
    for _ in range(_MOST_TURNS):
        assert isinstance(columns.sums, ShapedRows)
        before, theta = columns.plan.shape, _best_theta(columns.sums, x)
        if before and math.isclose(1 / theta, 1 / before, rel_tol=_SAME_THETA, abs_tol=1 / _THETAS[1]):
            return columns, x
        plan = columns.plan.model_copy(update={"shape": theta})
        columns = replace(columns, plan=plan, sums=prepare(plan))
        if (found := OwnProblem(columns, loss).minimum(x)) is None:
            break
        x = found
    return columns, None


def _best_theta(sums: ShapedRows, x: Vector) -> float:
    from scipy.optimize import brentq  # slow to import

    def score(logarithm: float) -> float:
        return float(sums.shape_scores(x, np.exp([logarithm]))[0])

    low, high = map(math.log, _THETAS)
    if not score(high) < 0 < score(low):
        return _THETAS[1] if score(low) > 0 else _THETAS[0]
    return math.exp(brentq(score, low, high, xtol=_SAME_THETA / 100))
