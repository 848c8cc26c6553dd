"""The deviance of the model with only an intercept. Without an offset it follows from sums that are at hand."""

from collections.abc import Callable
from typing import Any

from scipy.special import xlogy

from starfed_core.maths.families.base import Family
from starfed_core.maths.families.bounded import Bounded
from starfed_core.maths.loss import LabelKind, Loss
from starfed_core.protocol.operations.of_models import NullModel
from starfed_core.protocol.operations.reports import InferenceSums, NullSums
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.problems.finite_sum import Problem

_MOST_STEPS, _LONGEST_STEP = 60, 3.0
_QUADRATIC_STEP = 1e-4
"""The gain of so short a step is its quadratic model's, to twelve digits."""


def null_deviance(
    loss: Loss, start: float | None, sums: NullSums, weight: float, sums_at: Callable[[float], Flow[NullSums]]
) -> Flow[float | None]:
    """`sums` are at the intercept `start`, which is None if the model has none. R's null model then has none either."""
    if start is None:
        return 2 * sums.half_deviance
    if loss.label_kind is LabelKind.MANY_CLASSES:
        return float(-2 * xlogy(sums.label_sums, sums.label_sums / weight).sum())
    assert isinstance(loss, Family)
    if sums.slope is None:
        return max(loss.null_deviance(sums.half_deviance, start, sums.label_sums, weight), 0.0)
    longest = _LONGEST_STEP
    for _ in range(_MOST_STEPS):
        if sums.slope is None or not sums.curvature:
            return None
        step = -sums.slope / sums.curvature
        if loss.is_quadratic or abs(step) < _QUADRATIC_STEP:
            return 2 * sums.half_deviance + sums.slope * step
        trial = start + max(min(step, longest), -longest)
        if (found := (yield from sums_at(trial))).half_deviance <= sums.half_deviance:
            start, sums = trial, found
        else:
            longest = abs(trial - start) / 2
    return None


def null_figures(problem: Problem, loss: Loss, sums: InferenceSums) -> Flow[dict[str, Any]]:
    """Its fields of an `Inference`, for a fit by rows."""
    if sums.null is None:
        return {}
    plan, weight = problem.pooled.plan, problem.pooled.plan.total_weight

    def sums_at(intercept: float) -> Flow[NullSums]:
        return problem.sites.summed(NullModel(intercept), "certificate")

    start = plan.start_intercept if plan.intercept else None
    # With an offset or no intercept, nothing keeps the null model's chances in range.
    is_known = not isinstance(loss, Bounded) or (plan.intercept and sums.null.slope is None)
    return {
        "null_deviance": (yield from null_deviance(loss, start, sums.null, weight, sums_at)) if is_known else None,
        "null_degrees_of_freedom": round(sums.rows) - plan.intercept * plan.outputs - plan.further,
        "label_totals": [weight, *(sums.null.label_sums + weight * plan.label_center).tolist()],
    }
