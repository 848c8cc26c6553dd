"""The one judgement: from every site's exact derivatives at a point, to whether the run may end there."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

from starfed_core.base.arrays import Vector
from starfed_core.maths.gap_bounds import MOST_STANDARD_ERRORS, OBJECTIVE_ROUNDING, Bound, LocalModel, gap_scale
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import CERTIFIED, Ending
from starfed_core.runtime.progress import Progress
from starfed_core.solvers.certificate.separation import EXISTS, SEPARATED, VANISHED, RowFacts, existence

_STATIONARY_MARGIN = 100
"""Such a distance rests on an estimated curvature and is no bound, so it is held to a tenth in standard errors."""
STALE, STALE_ERRORS = "stale replies", 0.005
"""That kind of certificate, and the share by which it lets standard errors be off."""
_LONGEST_SHAPE_STEP = 0.01
"""In a parameter's logarithm. A flat likelihood has huge standard errors, which would excuse any value."""


class Measured(Protocol):
    @property
    def point(self) -> Vector: ...
    @property
    def objective(self) -> float: ...


@dataclass(frozen=True)
class Verdict[Found: Measured]:
    totals: Found
    gap: float
    """Relative to `scale`."""
    scale: float
    kind: str
    ending: Ending | None = None

    @property
    def objective(self) -> float:
        return self.totals.objective

    @property
    def point(self) -> Vector:
        return self.totals.point


@dataclass(frozen=True)
class Evidence[Found: Measured]:
    totals: Found
    references: tuple[float, float]
    """F at zero and at the natural start."""
    bound: Bound
    model: LocalModel | None
    """None where the server cannot see the coordinates, and the bound is the sum of the sites' own."""
    rows: RowFacts | None = None
    """None if the minimum surely exists."""
    is_convex: bool = True
    is_exact: bool = True
    """False for a stream, whose gradients are estimates."""
    squared_error: float = math.inf
    """The gap one standard error from the minimum, where the fit has standard errors."""
    instead: Ending | None = None
    """Takes a certificate's place, where the loss is not the model's own at this point."""


def judge[Found: Measured](evidence: Evidence[Found], tolerance: float, progress: Progress) -> Flow[Verdict[Found]]:
    totals, rows, bound = evidence.totals, evidence.rows, evidence.bound
    scale = gap_scale(totals.objective, *evidence.references, evidence.squared_error)
    # So far out that rounding swallows the Newton step, the bound is 0; but such a point is no better than the start.
    shortfall = totals.objective - min(evidence.references) - OBJECTIVE_ROUNDING * abs(totals.objective)
    gap, ending = max(bound.gap, shortfall if evidence.is_convex else 0.0) / scale, None
    progress.objective, progress.gap = totals.objective, min(gap, 1.0)
    if rows and not rows.is_any_misfitted:
        ending = SEPARATED
    elif rows and (gap <= tolerance or _is_settling(rows, bound, gap)):
        ending = yield from existence(rows, evidence.model, bound, may_certify=gap <= tolerance)
        ending = _within(gap, tolerance) if ending is EXISTS else ending
    elif evidence.is_exact:
        ending = _within(gap, tolerance)
    if ending is CERTIFIED and evidence.instead:
        ending = evidence.instead
    return Verdict(totals, gap, scale, bound.kind if evidence.is_convex else "stationarity", ending)


def judge_duality_gap[Found: Measured](totals: Found, gap: float, scale: float, tolerance: float) -> Verdict[Found]:
    return Verdict(totals, gap, scale, "duality gap", _within(gap, tolerance))


def judge_stale[Found: Measured](
    totals: Found, bound: float, scale: float, of_errors: float, tolerance: float
) -> Verdict[Found]:
    """From proven bounds on the gap, and on the share by which the standard errors are off."""
    gap = bound / scale
    return Verdict(totals, gap, scale, STALE, _within(gap, tolerance) if of_errors <= STALE_ERRORS else None)


def judge_stationary[Found: Measured](
    totals: Found, distance: float, weight: float, tolerance: float
) -> Verdict[Found]:
    """`distance` is the length of a Newton step in squared standard errors, and `weight` that of all rows."""
    gap, scale = distance / MOST_STANDARD_ERRORS**2, MOST_STANDARD_ERRORS**2 / weight
    return Verdict(totals, gap, scale, "stationarity", _within(gap, tolerance / _STATIONARY_MARGIN))


def judge_slope[Found: Measured](totals: Found, slope: float, scale: float, tolerance: float) -> Verdict[Found]:
    """From a squared relative gradient, which bounds no gap."""
    return Verdict(totals, slope, scale, "stationarity", _within(slope, tolerance))


def judge_with_shape[Found: Measured](
    verdict: Verdict[Found], score: float, information: float, tolerance: float
) -> Verdict[Found]:
    """Certified coefficients stay so only if a further parameter is at its best too, by its slope and curvature."""
    is_near = information > 0 and abs(score) <= _LONGEST_SHAPE_STEP * information
    distance = score**2 / information if is_near else math.inf
    return (
        verdict if judge_stationary(verdict.totals, distance, 1.0, tolerance).ending else replace(verdict, ending=None)
    )


def _within(gap: float, tolerance: float) -> Ending | None:
    """No other code makes a certificate."""
    return CERTIFIED if gap <= tolerance else None


def _is_settling(rows: RowFacts, bound: Bound, gap: float) -> bool:
    """On a logistic tail rounding may keep the gap above the tolerance, so separation is looked for sooner."""
    return rows.measurements.least_curvature is not None if bound.step is None else gap <= VANISHED
