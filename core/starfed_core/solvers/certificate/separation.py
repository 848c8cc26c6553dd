"""Whether an unpenalised likelihood has a maximum at all. A small gap alone does not show that."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from starfed_core.base.arrays import Mask, Matrix, Vector
from starfed_core.maths.gap_bounds import Bound, LocalModel
from starfed_core.maths.spectra import null_space, relative_curvatures, weakest_directions
from starfed_core.protocol.operations.design_sums import ReachReply
from starfed_core.protocol.operations.reports import SATURATED
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import Ending
from starfed_core.solvers.certificate.probe import ProbeSpace, least_relative_curvature
from starfed_core.solvers.problems.measurements import Measurements

VANISHED = 1e-9
"""A curvature below this share of its value at the start rests only on rows that are fitted almost exactly. A relative
gap so small is also where a separation is first looked for."""
SAFE_MOVE = 0.5
"""Under separation the Newton step moves some row's predictor by about 1, so half of that shows a minimum with room
to spare."""

_CURVATURE_AT_ZERO = 0.25
"""That of the logistic loss."""
_GONE = 1e-5
"""Of the level at which a curvature has vanished. Below it the Newton step is rounding, and no site is asked about
it."""
_NEARLY_VANISHED = 100
"""Directions within this factor of that level are named too, since several levels may separate at different paces."""

EXISTS = Ending("incomplete", "a minimum exists, which is no certificate without a small gap")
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
    """The Hessian is at least this times the design's Gram matrix."""
    typical_curvature: float
    gram: Callable[[], Flow[Matrix]]
    """The Hessian at zero, in the local model's coordinates."""
    probe: Callable[[], ProbeSpace]
    measurements: Measurements
    moves_a_row: Callable[[Vector, float], Flow[ReachReply]] | None = None
    """Asks the sites whether a step changes some row's predictor by so much."""
    has_row_bounds: bool = True
    """Whether the local model's `units` bound each row's entries."""
    most_move: float = SAFE_MOVE
    """What the Newton step may still change a row's predictor by."""
    is_gram_local: bool = False
    """`gram` is instead the curvature nearby, less that of the rows which are fitted almost exactly. Or there is no
    intercept whose curvature would stay; either way, a loss of curvature is judged against `gram` alone."""
    tail_step: float = 1.0
    is_gram_known: bool = False
    """`gram` costs no pass."""
    keeps_curvature: bool = False
    """It is known that none has vanished."""
    lightest_row: float = 1.0
    """Its share of the mean weight. A probe measures curvature against a Gram matrix that has the weights in it."""


def existence(rows: RowFacts, model: LocalModel | None, bound: Bound, may_certify: bool) -> Flow[Ending | None]:
    """Whether a minimiser exists, if that can be told yet. It does if the Newton step moves no row's predictor by
    as much as 1, since the step then gives a feasible dual point; under separation it keeps moving some by about 1."""
    if model is None or model.hessian is None or bound.step is None:
        return (yield from _without_matrix(rows, bound.gap if may_certify else math.inf))
    step, hessian = bound.step, model.hessian
    reach = math.sqrt(rows.count / rows.typical_curvature) * np.abs(step) @ np.sqrt(model.units)
    is_definite = not null_space(hessian).size
    if is_definite and rows.has_row_bounds and reach < rows.most_move:
        return EXISTS
    ask = partial(rows.moves_a_row, step, rows.most_move) if is_definite and rows.moves_a_row else None
    free, reply = model.penalty.free_coordinates(model.point), None
    if rows.is_gram_known and not may_certify and not _fading(rows, hessian, (yield from rows.gram()), free):
        return None
    if ask and reach < rows.measurements.moving_step / 2:  # asking costs a pass, and a separation's steps do not shrink
        if not (reply := (yield from ask())).moved:
            return EXISTS
        rows.measurements.moving_step = float(reach)
    if fading := _fading(rows, hessian, gram := (yield from rows.gram()), free):
        least, ceiling = fading
        if ask and least > _GONE * ceiling and (reply or (yield from ask())).worsened:
            return None  # rows on both sides are fitted almost exactly, and the minimum may lie between them
        weakest = weakest_directions(hessian[free][:, free], gram[free][:, free], _NEARLY_VANISHED * ceiling)
        rows.measurements.vanished = np.zeros(len(free))
        rows.measurements.vanished[free] = weakest @ np.random.default_rng(0).uniform(1, 2, len(weakest.T))
        return PARTLY_SEPARATED
    # No row moves by more than the root of all rows' squared moves, which `gram` gives up to its curvature.
    return EXISTS if ask is None and rows.count * step @ gram @ step < _CURVATURE_AT_ZERO * SAFE_MOVE**2 else None


def _fading(rows: RowFacts, hessian: Matrix, gram: Matrix, free: Mask) -> tuple[float, float] | None:
    """If some direction has lost its curvature: what is left there, and the level that counts as lost."""
    relative = relative_curvatures(hessian[free][:, free], gram[free][:, free])
    if relative.size and relative[0] < (ceiling := VANISHED * (1.0 if rows.is_gram_local else relative[-1])):
        return float(relative[0]), float(ceiling)
    return None


def _without_matrix(rows: RowFacts, gap: float) -> Flow[Ending | None]:
    """The gap bounds the step's length in the Hessian, and the least curvature turns that into a bound on each row."""

    def bounds_the_step(least_curvature: float) -> bool:
        return rows.count * gap < (SAFE_MOVE * rows.tail_step) ** 2 * least_curvature

    if bounds_the_step(rows.least_curvature):
        return EXISTS
    if rows.least_curvature >= SATURATED or rows.keeps_curvature:
        return None  # a little more training settles it, or else saturates some row
    known = rows.measurements
    known.doubts += 1
    if known.doubts.bit_count() > 1 and not bounds_the_step(known.probed_curvature):
        return None  # a probe is dear, so they come at doubling intervals unless one is likely to settle it
    space = rows.probe()
    space.accuracy *= rows.lightest_row**2  # light rows have so much less of the residual
    relative = yield from least_relative_curvature(space)
    if relative == 0:
        known.vanished = space.vanished
        return PARTLY_SEPARATED
    known.probed_curvature = (relative or 0.0) * rows.typical_curvature * rows.lightest_row
    return EXISTS if bounds_the_step(known.probed_curvature) else None
