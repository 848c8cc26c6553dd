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

_SAME, _NEAR, _FAR = 1e-3, 0.01, 0.5
"""From how far a Hessian is borrowed: when passes are running out, by any step before that, and by none."""
_SHARE = 0.25
"""Between the last two, it is this share of the step's square, about the error that Newton's own step leaves."""
_OF_ALL_ROWS = 0.05
"""A fold takes a Hessian of all rows to be at least so far from its own."""
_BENT, _LONG, _RISKY, _LONGEST = 0.05, 0.3, 1.0, 6.0
"""From the first, a step allows for falling curvature. From the second, other lengths are tried too, and from the
third a short one even for the first step."""
_LADDER = (1, 3, 1 / 3)
"""Times the length of a step that is cut short."""
_RARE_SHARE = 0.2
"""How much a move counts that only the rows of one level make."""
_ROUGH_GAP, _CLOSE_GAP, _LAST_GAP = 1e-3, 1e-4, 1e-5
"""Below these, a point is roughly known; a borrowed Hessian must be good; and the next step may be the last."""
_SLOW, _CRAWLING = 1e-3, 0.05
"""Shares of the gap that a pass leaves."""
_NEIGHBOURS = 4


def next_trials(
    search: PathSearch, targets: Sequence[Target], most_matrices: int, is_urgent: bool, lender: PathSearch | None
) -> list[Sample]:
    """The least penalised go first. `lender` is the search on all rows, which has chosen its trials."""
    asked, curvatures, fold = list[Sample](), list[Curvature](), search.rows.fold
    for at, target in reversed(list(enumerate(targets))):
        target.trials = []
        if not target.is_open:
            continue
        steps, lent = _Steps(search, target), [each.curvature for each in lender.targets[at].trials] if lender else []
        guesses = [(x, _NEAR if is_urgent else _FAR) for x in _guesses(targets[:at], target)]
        for point, reach in [*steps.points(is_urgent), *guesses]:
            others = [*curvatures[-_NEIGHBOURS:], *filter(None, lent)]
            curvature = steps.to_borrow(point, reach if len(curvatures) < most_matrices else math.inf, others)
            if curvature is None:
                curvatures.append(curvature := Curvature(fold, point))
            target.trials.append(Sample(fold, point, curvature))
        asked += target.trials
    return asked


def _guesses(before: Sequence[Target], target: Target) -> Iterator[Vector]:
    """Where a line nearly parts the classes, Newton's steps crawl. But the answer then grows along its own direction,
    about as the penalty's logarithm falls, so the last two penalties that are roughly known point to it."""
    if target.base is None or target.earlier is None or target.gap < _ROUGH_GAP or target.left < _CRAWLING:
        return
    penalty, known = target.penalty, [each for each in before if each.gap < _ROUGH_GAP][-2:]
    yield np.clip(2 * (target.base.point + target.step), penalty.lower, penalty.upper)
    sizes = [float(each.penalty.l1.max() + each.penalty.l2.max()) for each in (*known, target)]
    if len(known) == 2 and sizes[0] > sizes[1] > sizes[2] > 0:
        first, last = (each.base.point + each.step for each in known if each.base)
        guess = last + (last - first) * math.log(sizes[2] / sizes[1]) / math.log(sizes[1] / sizes[0])
        yield np.clip(np.where((guess * last <= 0) & (penalty.l1 > 0), 0.0, guess), penalty.lower, penalty.upper)


class _Steps:
    def __init__(self, search: PathSearch, target: Target) -> None:
        assert target.base is not None and target.base.curvature is not None
        self._search, self._problem, self._target = search, search.problem, target
        self._base, self._held = target.base, target.base.curvature
        self._gradient, self._hessian = search.derivatives(target.base)

    def points(self, is_urgent: bool) -> Iterator[tuple[Vector, float]]:
        """Each with the distance from which it may borrow a Hessian. Once it is urgent, passes count for more than
        matrices."""
        target, x, penalty = self._target, self._base.point, self._target.penalty
        newton = np.clip(x + target.step, penalty.lower, penalty.upper)
        if self._problem.is_quadratic:
            yield newton, math.inf
            return
        whole = self._distance(target.step)
        length = min(target.length, _LONGEST / max(whole, _LONGEST))
        if length < 1 and target.gap > self._problem.tolerance:
            # Some row has moved much further than the others, so distances are not to be trusted.
            yield from ((x + min(share * length, 1) * target.step, _NEAR) for share in _LADDER)
            return
        # On a tail that few rows make, a step looks short, but leaves a third of the gap.
        size = max(whole, 3 * target.left)
        reach, spare = (_SAME, _SAME) if is_urgent else (min(max(_NEAR, _SHARE * min(size, 1) * size), _FAR), _FAR)
        is_a_candidate = self._base.fold == NO_FOLD and target.gap < _LAST_GAP  # for the final certificate
        reach, spare = (0.0, 0.0) if self._borrowed_badly or is_a_candidate else (reach, spare)
        ahead = self._curvature_ahead(newton) if size > _BENT else None
        yield newton, reach if ahead is None else spare
        if ahead is not None:
            yield self._stepped(ahead), reach
        elif size > _LONG:
            yield self._stepped(self._hessian / 2), spare
        if is_urgent and target.left > _CRAWLING:
            yield from ((x + share * target.step, spare) for share in (0.25, 0.5, 0.75))
            yield self._stepped(self._hessian / 3), spare
        elif whole > _RISKY and target.earlier is None:
            yield x + target.step / 3, _OF_ALL_ROWS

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
