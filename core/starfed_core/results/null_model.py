"""The deviance of the model with only an intercept. Without an offset it follows from sums that are at hand."""

from collections.abc import Callable

from starfed_core.maths.families.base import Family
from starfed_core.protocol.operations.reports import NullSums
from starfed_core.runtime.flow import Flow

_MOST_STEPS, _LONGEST_STEP = 60, 3.0


def null_deviance(
    family: Family, start: float | None, sums: NullSums, weight: float, sums_at: Callable[[float], Flow[NullSums]]
) -> Flow[float | None]:
    """`sums` are at the intercept `start`, which is None if the model has none. R's null model then has none either."""
    if start is None:
        return 2 * sums.half_deviance
    if sums.slope is None:
        return max(family.null_deviance(sums.half_deviance, start, sums.label_sums, weight), 0.0)
    longest = _LONGEST_STEP
    for _ in range(_MOST_STEPS):
        if sums.slope is None or not sums.curvature:
            return None
        step = -sums.slope / sums.curvature
        if family.is_quadratic or abs(step) < 1e-4:
            return 2 * sums.half_deviance + sums.slope * step
        trial = start + max(min(step, longest), -longest)
        if (found := (yield from sums_at(trial))).half_deviance <= sums.half_deviance:
            start, sums = trial, found
        else:
            longest = abs(trial - start) / 2
    return None
