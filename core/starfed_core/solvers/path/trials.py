"""The points that a penalty tries next, and the Hessians that they ask for or borrow.

Distances are in units of the linear predictor, since a row's curvature changes by about a factor of e over one.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.maths.prox import DenseMetric
from starfed_core.protocol.operations.folds import NO_FOLD
from starfed_core.solvers.path.bending import mean_curvature_ahead
from starfed_core.solvers.path.samples import Curvature, Sample
from starfed_core.solvers.path.search import PathSearch, Target

_NEAR, _FAR = 0.01, 0.5
"""Any step may borrow a Hessian from the first distance, and none from beyond the second."""
_EASY_SHARE, _URGENT_SHARE = 0.25, 0.05
"""Between those, it is this share of the step's square, which is about the error that Newton's own step leaves."""
_OF_ALL_ROWS = 0.05
"""A fold takes a Hessian of all rows to be at least so far from its own."""
_BENT, _LONG, _RISKY, _LONGEST = 0.05, 0.3, 1.0, 6.0
"""From the first, a step allows for falling curvature. From the second, other lengths are tried too, and from the
third a short one even for the first step."""
_LADDER = (1, 3, 1 / 3)
"""Times the length of a step that is cut short."""
_RARE_SHARE = 0.2
"""How much a move counts that only the rows of one level make."""
_CLOSE_GAP, _SLOW = 1e-4, 1e-3
"""Below this gap, a borrowed Hessian that leaves more than that share of it is replaced."""
_LAST_GAP = 1e-5
"""From here a step may be the last."""
_NEIGHBOURS = 4


def next_trials(
    search: PathSearch, targets: Sequence[Target], most_matrices: int, urgent_gap: float, lender: PathSearch | None
) -> list[Sample]:
    """The penalties whose gap is urgent decide the number of passes, so they save less on Hessians. The least
    penalised go first. `lender` is the search on all rows, which has chosen its trials."""
    asked, curvatures, fold = list[Sample](), list[Curvature](), search.rows.fold
    for at, target in reversed(list(enumerate(targets))):
        target.trials = []
        if not target.is_open:
            continue
        steps, lent = _Steps(search, target), [each.curvature for each in lender.targets[at].trials] if lender else []
        for point, reach in steps.points(target.gap >= urgent_gap):
            others = [*curvatures[-_NEIGHBOURS:], *filter(None, lent)]
            curvature = steps.to_borrow(point, reach if len(curvatures) < most_matrices else math.inf, others)
            if curvature is None:
                curvatures.append(curvature := Curvature(fold, point))
            target.trials.append(Sample(fold, point, curvature))
        asked += target.trials
    return asked


class _Steps:
    def __init__(self, search: PathSearch, target: Target) -> None:
        assert target.base is not None and target.base.curvature is not None
        self._search, self._problem, self._target = search, search.problem, target
        self._base, self._held = target.base, target.base.curvature
        self._gradient, self._hessian = search.derivatives(target.base)

    def points(self, is_urgent: bool) -> Iterator[tuple[Vector, float]]:
        """Each with the distance from which it may borrow a Hessian."""
        target, x, penalty = self._target, self._base.point, self._target.penalty
        newton = np.clip(x + target.step, penalty.lower, penalty.upper)
        if self._problem.is_quadratic:
            yield newton, math.inf
            return
        whole = self._distance(target.step)
        length = min(target.length, _LONGEST / max(whole, _LONGEST))
        # On a tail that few rows make, a step looks short, but leaves a third of the gap.
        size = max(whole * length, 3 * target.left)
        reach = min(max(_NEAR, (_URGENT_SHARE if is_urgent else _EASY_SHARE) * min(size, 1) * size), _FAR)
        is_a_candidate = self._base.fold == NO_FOLD and target.gap < _LAST_GAP  # for the final certificate
        reach = 0.0 if self._borrowed_badly or is_a_candidate else reach
        spare = reach if is_urgent else _FAR
        if length < 1 and target.gap > self._problem.tolerance:
            # Some row has moved much further than the others, so distances are not to be trusted.
            yield from ((x + min(share * length, 1) * target.step, _NEAR) for share in _LADDER)
            return
        ahead = self._curvature_ahead(newton) if size > _BENT else None
        yield newton, reach if ahead is None else spare
        if ahead is not None:
            yield self._stepped(ahead), reach
        elif size > _LONG:
            yield self._stepped(self._hessian / 2), spare
        if size > _LONG and is_urgent:
            yield x + target.step / 2, spare
        elif whole > _RISKY and target.earlier is None:
            yield x + target.step / 3, _URGENT_SHARE

    @property
    def _borrowed_badly(self) -> bool:
        target, base = self._target, self._base
        is_slow = (target.left > _SLOW or not base.kept) if target.gap < _CLOSE_GAP else target.left > 0.5
        return is_slow and not base.has_own_curvature

    def _curvature_ahead(self, newton: Vector) -> Matrix | None:
        earlier = self._target.earlier
        if earlier is None or earlier.curvature is None or earlier.curvature.fold != self._held.fold:
            return None
        before, moved = self._search.derivatives(earlier)[1], self._held.point - earlier.curvature.point
        free = (self._base.point != 0) & (newton != 0)
        return mean_curvature_ahead(before, self._hessian, moved, self._target.step, free)

    def _stepped(self, curvature: Matrix) -> Vector:
        metric = DenseMetric(curvature, units=self._problem.units)
        return metric.step(self._target.penalty, self._gradient, self._base.point, 1.0)

    def to_borrow(self, point: Vector, reach: float, others: Sequence[Curvature]) -> Curvature | None:
        if self._problem.is_quadratic:
            return self._held
        distances = {
            each: max(self._distance(point - each.point), _OF_ALL_ROWS * (each.fold != self._base.fold))
            for each in [self._held, *others]
        }
        nearest = min(distances, key=distances.__getitem__)
        return nearest if distances[nearest] < reach or math.isinf(reach) else None

    @cached_property
    def _scales(self) -> tuple[float, Vector]:
        """The curvature of a typical row, and the typical size of each column's entries that are not zero."""
        pooled = self._problem.pooled
        typical = float(np.median(self._hessian.diagonal() / pooled.second_moments))
        return typical or 1.0, np.sqrt(pooled.second_moments / pooled.density)

    def _distance(self, move: Vector) -> float:
        """About how far the move takes the rows that count."""
        typical, heights = self._scales
        overall = math.sqrt(abs(float(move @ self._hessian @ move) / typical))
        return max(overall, _RARE_SHARE * float(np.abs(move * heights).max()))
