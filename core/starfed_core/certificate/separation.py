"""Whether an unpenalised likelihood has a maximum at all. A small gap alone does not show that."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from starfed_core.base.arrays import Matrix
from starfed_core.certificate.gap import Bound, LocalModel
from starfed_core.certificate.probe import ProbeSpace, least_relative_curvature
from starfed_core.maths.spectra import null_space, relative_curvatures
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import CERTIFIED, Ending

VANISHED = 1e-9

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


@dataclass(frozen=True)
class RowFacts:
    """What is known of the rows, where the infimum may lie at infinity."""

    count: int
    is_any_misfitted: bool
    least_curvature: float
    """No row's is lower."""
    typical_curvature: float
    gram: Callable[[], Flow[Matrix]]
    """The Hessian at zero, in the local model's coordinates."""
    probe: Callable[[], ProbeSpace]
    probes: list[tuple[float, float]]
    """The gap at each earlier probe, and the curvature that it found."""


def existence(rows: RowFacts, model: LocalModel | None, bound: Bound) -> Flow[Ending | None]:
    """Whether a minimiser exists, if that can be told yet. It does if the Newton step moves no row's predictor by
    as much as 1, since the step then gives a feasible dual point; under separation it keeps moving some by about 1."""
    if model is None or model.hessian is None or bound.step is None:
        return (yield from _without_matrix(rows, bound.gap))
    step, hessian = bound.step, model.hessian
    reach = math.sqrt(rows.count / rows.typical_curvature) * np.abs(step) @ np.sqrt(model.units)
    if reach < 0.5 and not null_space(hessian).size:
        return CERTIFIED
    gram, free = (yield from rows.gram()), model.penalty.free_coordinates(model.point)
    relative = relative_curvatures(hessian[free][:, free], gram[free][:, free])
    if relative.size and relative[0] < VANISHED * relative[-1]:
        return PARTLY_SEPARATED
    return CERTIFIED if 4 * rows.count * step @ gram @ step < 0.25 else None


def _without_matrix(rows: RowFacts, gap: float) -> Flow[Ending | None]:
    """The gap bounds the gradient, and the gradient over the least curvature bounds the step."""

    def bounds_the_step(least_curvature: float) -> bool:
        return rows.count * gap * rows.typical_curvature < 0.25 * least_curvature**2

    if bounds_the_step(rows.least_curvature):
        return CERTIFIED
    if rows.probes and gap > 1e-3 * rows.probes[-1][0] and not bounds_the_step(rows.probes[-1][1]):
        return None  # a probe is dear, and little has changed since the last
    relative = yield from least_relative_curvature(rows.probe())
    if relative == 0:
        return PARTLY_SEPARATED
    rows.probes.append((gap, (relative or 0.0) * rows.typical_curvature))
    return CERTIFIED if bounds_the_step(rows.probes[-1][1]) else None
