"""The one judgement: from every site's exact derivatives at a point, to whether the run may end there."""

import math
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from starfed_core.base.arrays import Vector
from starfed_core.maths.gap_bounds import OBJECTIVE_ROUNDING, Bound, LocalModel, gap_scale
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import CERTIFIED, Ending
from starfed_core.runtime.progress import Progress
from starfed_core.solvers.certificate.separation import SEPARATED, VANISHED, RowFacts, existence


class Measured(Protocol):
    @property
    def point(self) -> Vector: ...
    @property
    def objective(self) -> float: ...


Found = TypeVar("Found", bound=Measured, covariant=True)


@dataclass(frozen=True)
class Verdict(Generic[Found]):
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
class Evidence(Generic[Found]):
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


def judge(evidence: Evidence[Found], tolerance: float, progress: Progress) -> Flow[Verdict[Found]]:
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
        ending = None if ending is CERTIFIED and gap > tolerance else ending
    elif gap <= tolerance and evidence.is_exact:
        ending = CERTIFIED
    return Verdict(totals, gap, scale, bound.kind if evidence.is_convex else "stationarity", ending)


def _is_settling(rows: RowFacts, bound: Bound, gap: float) -> bool:
    """On a logistic tail rounding may keep the gap above the tolerance, so separation is looked for sooner."""
    return rows.measurements.least_curvature is not None if bound.step is None else gap <= VANISHED
