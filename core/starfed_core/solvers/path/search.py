"""The state of all penalties on one set of rows: each one's best point, its Newton step, and its certificate.

The sites' sums do not depend on the penalty, so each penalty steps from whichever point suits it best, whoever asked
for that point. Its neighbours thus serve as its line search.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.maths.gap_bounds import Bound, LocalModel
from starfed_core.maths.penalties import Penalty
from starfed_core.maths.rounding import is_level
from starfed_core.protocol.operations.folds import NO_FOLD
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.progress import Progress
from starfed_core.setup.folds import TrainingRows
from starfed_core.solvers.certificate.verdict import Evidence, judge
from starfed_core.solvers.path.samples import Sample
from starfed_core.solvers.problems.finite_sum import Problem

_SHORTENING = 8
"""Of a step, once all of its trials have failed."""
_MOST_FRUITLESS = 6
"""Passes in a row, after which a penalty is left to a fit of its own."""


@dataclass(frozen=True)
class Fitted:
    point: Vector
    objective: float
    references: tuple[float, float]
    """The objective at the origin and at the natural start."""
    gradient: Vector
    hessian: Matrix | None
    """Of a fit to all rows, unless it is borrowed."""


@dataclass(eq=False)
class Target:
    """One penalty."""

    penalty: Penalty
    base: Sample | None = None
    """The best point so far."""
    earlier: Sample | None = None
    """The last such point that had another Hessian."""
    step: Vector = field(default_factory=lambda: np.zeros(0))
    length: float = 1.0
    """Of the step; less after one has failed."""
    gap: float = math.inf
    fall: float = math.inf
    """The same, before it is made relative."""
    left: float = 0.0
    """The share of that which the last pass left."""
    trials: list[Sample] = field(default_factory=list)
    fruitless: int = 0
    fitted: Fitted | None = None
    """Once it is certified."""

    @property
    def is_open(self) -> bool:
        return self.fitted is None and self.fruitless < _MOST_FRUITLESS


class PathSearch:
    def __init__(self, problem: Problem, rows: TrainingRows, samples: Sequence[Sample]) -> None:
        """The first two samples are at the problem's origin and at its natural start."""
        self.problem, self.rows, self._references = problem, rows, samples[:2]
        self.targets: list[Target] = []
        self.take(samples)

    def take(self, samples: Sequence[Sample]) -> None:
        """The points that the next judgements choose among."""
        self._samples = [each for each in dict.fromkeys(samples) if each.is_usable]
        self._points = np.array([each.point for each in self._samples]).reshape(-1, self.problem.size)
        self._losses = np.array([each.loss for each in self._samples]) / self.rows.weight

    @property
    def has_a_point(self) -> bool:
        return bool(self._samples)

    def on_own_scale(self, penalty: Penalty) -> Penalty:
        """A fold's fit standardises the columns in its own rows."""
        stretch = self.rows.stretch(self.problem.pooled.plan)
        return replace(penalty, l1=penalty.l1 * stretch, l2=penalty.l2 * stretch**2)

    def derivatives(self, sample: Sample) -> tuple[Vector, Matrix]:
        """A Hessian of other rows than these is that of all rows."""
        assert sample.gradient is not None and sample.curvature and sample.curvature.hessian is not None
        weight = self.rows.weight if sample.curvature.fold == self.rows.fold else 1.0
        return sample.gradient / self.rows.weight, sample.curvature.hessian / weight

    def judge(self, target: Target, may_certify: bool = True) -> Flow[None]:
        """At the best point for this penalty: a certificate, or else the next step."""
        penalty, before, base = target.penalty, target.base, self._best_for(target)
        (gradient, hessian), (origin, natural) = self.derivatives(base), self._references
        references = self._objective(origin, penalty), self._objective(natural, penalty)
        own = hessian if base.kept == 1 and self.rows.fold == NO_FOLD else None
        reached = Fitted(base.point, self._objective(base, penalty), references, gradient, own)
        model = LocalModel(penalty, base.point, gradient, hessian, hessian.diagonal(), self.problem.units)
        bound = model.bound()
        # With a share of the curvature, the model can fall by at most as many times more.
        evidence = Evidence(reached, references, Bound(bound.gap / (base.kept or 1.0), bound.kind), model)
        verdict = yield from judge(evidence, self.problem.tolerance, Progress())
        target.left = min(bound.gap / target.fall, 1.0) if target.fall else 0.0
        if before:
            self._take_stock(target, before, base)
        assert bound.step is not None
        target.base, target.step, target.gap, target.fall = base, bound.step, verdict.gap, bound.gap
        target.fitted = reached if verdict.ending and base.kept and may_certify else None
        target.fruitless *= may_certify

    def _take_stock(self, target: Target, before: Sample, base: Sample) -> None:
        old, new, *tried = (self._objective(each, target.penalty) for each in (before, base, *target.trials))
        is_stuck, is_hidden = target.left > 0.5, is_level(new, old)
        has_failed = min(tried, default=old) >= old and (base is before or not is_hidden)
        target.length = target.length / _SHORTENING if has_failed and is_stuck else 1.0
        target.fruitless = (target.fruitless + 1) * (is_hidden and is_stuck)
        target.earlier = before if before.curvature is not base.curvature else target.earlier

    def _objective(self, sample: Sample, penalty: Penalty) -> float:
        return sample.loss / self.rows.weight + penalty.value(sample.point)

    def _best_for(self, target: Target) -> Sample:
        """Where rounding hides the difference, its own latest step is the better."""
        penalty, points = target.penalty, self._points
        objectives = self._losses + np.abs(points) @ penalty.l1 + points**2 @ penalty.l2 / 2
        objectives[((points < penalty.lower) | (points > penalty.upper)).any(axis=1)] = np.inf
        best = int(objectives.argmin())
        own = (each for each in target.trials[:1] if each.is_usable)
        level = (each for each in own if is_level(self._objective(each, penalty), objectives[best]))
        return next(level, self._samples[best])
