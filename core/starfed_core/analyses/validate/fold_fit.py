"""The fit without one fold: Newton's steps, to the certificate of any fit. It asks no site itself."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, NoReturn

import numpy as np

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.base.errors import listing
from starfed_core.design.planning import PooledSummary
from starfed_core.maths.gap_bounds import MOST_STANDARD_ERRORS, LocalModel
from starfed_core.maths.prox import DenseMetric
from starfed_core.maths.rounding import is_level
from starfed_core.maths.spectra import relative_curvatures, weakest_directions
from starfed_core.protocol.operations.design_sums import ReachReply
from starfed_core.results.separating_terms import terms_along
from starfed_core.runtime.flow import Flow, at_once
from starfed_core.runtime.outcome import CERTIFIED
from starfed_core.runtime.progress import Progress
from starfed_core.setup.folds import TrainingRows
from starfed_core.solvers.certificate.by_rows import lightest_row, scale_at
from starfed_core.solvers.certificate.separation import SAFE_MOVE, VANISHED, RowFacts
from starfed_core.solvers.certificate.verdict import Evidence, judge
from starfed_core.solvers.driver.higher_order import newton_move
from starfed_core.solvers.driver.polish import polished
from starfed_core.solvers.problems.finite_sum import Expansion, Gathered, Problem
from starfed_core.solvers.problems.measurements import Measurements
from starfed_core.solvers.problems.totals import Totals

_FAR = 1e-2
"""A gap from which a short step is tried too."""
_CRAWLING = 0.02
"""The share of the gap that a pass leaves on a tail, where longer steps are tried too."""
_SHORTENING = 16
"""Of a step, once all of its trials have failed."""


class Sums(NamedTuple):
    """At one point, over the rows outside a fold, by their shares of all weight."""

    point: Vector
    loss: float
    gradient: Vector
    hessian: Matrix


class FoldFit:
    """It works in coordinates of its own, since it standardises the columns in its own rows."""

    def __init__(self, whole: Problem, first: PooledSummary, rows: TrainingRows, starts: Sequence[Sums]) -> None:
        """`first` is the summary from before any change of basis. The starts begin with the origin and the natural
        start."""
        self.rows, self._whole, self._first, self._stretch = rows, whole, first, rows.stretch(whole.pooled.plan)
        self._problem = replace(whole, pooled=rows.summary(whole.pooled), gathered=Gathered())
        origin, natural, *guesses = map(self._own, starts)
        self._problem.gathered.references = origin.objective, natural.objective
        self._best, self._gram = min([natural, *guesses], key=lambda each: each.objective), _hessian(natural)
        self._length, self._left, self._fall = 1.0, 0.0, math.inf
        self.gap = math.inf
        self.point: Vector | None = None
        """In the plan's coordinates, once it is certified."""
        self.fault = ""
        """Why it never will be."""

    @property
    def is_open(self) -> bool:
        return self.point is None and not self.fault

    def undetermined_terms(self, of_all_rows: Matrix) -> list[str] | None:
        """Those that only the fold's own rows tell apart, if there are any. The matrix is the Hessian at the start."""
        own = self._gram * np.outer(self._stretch, self._stretch)
        if relative_curvatures(own, of_all_rows).min(initial=1.0) >= VANISHED:
            return None
        directions = weakest_directions(own, of_all_rows, VANISHED)
        return terms_along(directions @ np.sqrt(np.arange(len(directions.T)) + 2.0), self._whole, self._first)

    def judge(self) -> Flow[None]:
        problem, best = self._problem, self._best
        model = LocalModel(problem.penalty, best.point, best.gradient, best.hessian, best.diagonal, problem.units)
        bound, rows = model.bound(), self._row_facts() if problem.can_separate else None
        assert problem.gathered.references is not None and bound.step is not None
        squared_error = scale_at(problem, best.objective) / MOST_STANDARD_ERRORS**2
        evidence = Evidence(best, problem.gathered.references, bound, model, rows, squared_error=squared_error)
        verdict = yield from judge(evidence, problem.tolerance, Progress())
        self._left = bound.gap / self._fall if self._fall else 0.0
        self._newton, self._fall, self.gap = bound.step, bound.gap, verdict.gap
        if verdict.ending is CERTIFIED:
            self.point = polished(problem, verdict).point / self._stretch
        elif verdict.ending and rows and (direction := rows.measurements.vanished) is not None:
            names = terms_along(direction / self._stretch, self._whole, self._first)
            along = f" along {listing(names, 12)}" * bool(names)
            self.fault = f"the other rows are separated{along}, or all but so, and no finite model fits them best"

    def trials(self) -> list[Vector]:
        """The most promising first."""
        problem, best, newton = self._problem, self._best, self._newton
        if self._length < 1:
            moves = [self._length * newton, self._length * newton / 4]
        else:
            here = Expansion(best.point, best.gradient, _hessian(best))
            moves = [newton_move(problem, here, DenseMetric(here.hessian, units=problem.units)).move]
            moves += [newton, 3 * newton] * (self._left > _CRAWLING)
            moves += [newton / 3] * (self.gap > _FAR and not problem.is_quadratic)
        penalty = problem.penalty
        return [np.clip(best.point + each, penalty.lower, penalty.upper) / self._stretch for each in moves]

    def take(self, tried: Sequence[Sums]) -> None:
        """Where rounding hides the difference, the first trial is the better."""
        found = list(map(self._own, tried))
        least = min(each.objective for each in [self._best, *found])
        if better := [each for each in found if is_level(each.objective, least)]:
            self._best, self._length = better[0], 1.0
        else:
            self._length /= _SHORTENING

    def _own(self, sums: Sums) -> Totals:
        stretch, weight = self._stretch, self.rows.weight
        x, hessian = sums.point * stretch, sums.hessian / weight / np.outer(stretch, stretch)
        objective = sums.loss / weight + self._problem.penalty.value(x)
        return Totals(x, objective, sums.gradient / weight / stretch, hessian, hessian.diagonal(), *[None] * 4)

    def _row_facts(self) -> RowFacts:
        """The sites are not asked about single rows, so the design's Gram matrix must bound how far those move."""
        problem, pooled, loss = self._problem, self._problem.pooled, self._problem.loss
        assert loss is not None
        count, typical = sum(pooled.rows), loss.typical_curvature(pooled.label_spread)

        def moves_a_row(step: Vector, most: float) -> Flow[ReachReply]:
            squared = count * float(step @ self._gram @ step) / (typical * lightest_row(problem))
            return at_once(ReachReply(float(squared >= most**2), 0.0))

        return RowFacts(
            count,
            is_any_misfitted=True,
            least_curvature=0.0,
            typical_curvature=typical,
            gram=partial(at_once, self._gram),
            probe=_no_probe,
            measurements=Measurements(),
            moves_a_row=moves_a_row,
            has_row_bounds=pooled.bounds_each_row,
            most_move=SAFE_MOVE * loss.tail_step,
            is_gram_local=True,
        )


def _hessian(totals: Totals) -> Matrix:
    assert totals.hessian is not None
    return totals.hessian


def _no_probe() -> NoReturn:
    raise AssertionError("every point has its Hessian")
