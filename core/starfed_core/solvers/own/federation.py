"""What a user's method sees of the sites."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.base.errors import Overflow
from starfed_core.maths.prox import DiagonalMetric
from starfed_core.protocol.operations.derivatives import Gradient
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.driver.stages import gather_constants, measure_constants
from starfed_core.solvers.own.coordinates import Coordinates
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import gather_totals

type Asking[Answer] = Generator[Any, Any, Answer]


@dataclass(frozen=True)
class OfAll:
    """A question for every site."""

    flow: Flow[Any]


@dataclass(frozen=True)
class OfNext:
    """A question for the site whose turn it is or, if that one is silent, for the next."""

    point_for: Callable[[int], Vector]
    probabilities: Vector | None


class Federation:
    """The objective is the sum of the sites' functions plus a penalty. Ask the sites with `yield from`.

    Points and gradients are in coordinates in which the columns have one scale, unless `steps = "paper"`.
    """

    def __init__(self, problem: Problem, start: Vector) -> None:
        self._problem, self._start = problem, start
        self._coordinates = Coordinates(problem)
        self.rng: np.random.Generator = problem.rng
        """Seeded by the job."""

    def __len__(self) -> int:
        return self._problem.agents

    def gradients(self, x: ArrayLike) -> Asking[Matrix]:
        """One pass: a row for each site."""
        question = Gradient(self._coordinates.for_sites(x), self._problem.smoothing)
        replies = yield OfAll(self._problem.sites.each(question))
        return np.array([reply.gradient for reply in replies]) / self._coordinates.scales

    def next_gradient(
        self, x: ArrayLike | Callable[[int], ArrayLike], probabilities: ArrayLike | None = None
    ) -> Asking[tuple[int, Vector]]:
        """One round: the site that answered, and its gradient. `x` may be a function that gives each site's point.

        Turns are shuffled, or drawn by `probabilities`, a pass at a time. A silent site owes its turn.
        """
        chances = None if probabilities is None else np.array(probabilities, dtype=float)
        if chances is not None and not (chances.shape == (len(self),) and 0 < chances.min() <= chances.max() < np.inf):
            raise ValueError(f"probabilities should be {len(self)} positive numbers")
        site, gradient = yield OfNext(lambda site: self._coordinates.for_sites(x(site) if callable(x) else x), chances)
        return site, gradient / self._coordinates.scales

    def objective(self, x: ArrayLike) -> Asking[tuple[float, Vector]]:
        """One pass: the objective, and its gradient without any l1 penalty or constraint.
        Where a site's function is not finite, they are infinite and NaN."""
        problem, point = self._problem, self._coordinates.for_sites(x)

        def ask() -> Flow[tuple[float, Vector]]:
            try:
                found = yield from gather_totals(problem, point, curvature=False)
            except Overflow:
                return math.inf, np.full(problem.size, math.nan)
            return found.objective, found.gradient + problem.penalty.l2 * point

        value, gradient = yield OfAll(ask())
        return value, gradient / self._coordinates.scales

    def lipschitz(self) -> Asking[Vector]:
        """One pass: each site's Lipschitz constant. Where none is known, it is the top curvature at the start."""
        constants: Vector = yield OfAll(self._constants())
        return constants

    def prox(self, x: ArrayLike, step: float) -> Vector:
        """The z that minimises `penalty(z) + |z - x|^2 / (2 step)` within the constraints. It asks no site."""
        own, zero = self._coordinates, np.zeros(self._problem.size)
        point = DiagonalMetric(own.weights).step(self._problem.penalty, zero, own.for_sites(x), 1 / step)
        return own.for_method(point)

    def _constants(self) -> Flow[Vector]:
        problem, loss = self._problem, self._problem.loss
        if problem.pooled.lacks_lipschitz:
            return (yield from measure_constants(problem, (yield from gather_totals(problem, self._start, False))))
        weights = self._coordinates.weights if self._coordinates.are_scaled else None
        is_bounded = loss is not None and math.isfinite(loss.curvature_bound)
        return (yield from gather_constants(problem, self._start, weights, everywhere=is_bounded))[0]
