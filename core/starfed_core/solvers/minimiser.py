"""One loss at one penalty, minimised on a design whose rank and basis are looked into whenever that is called for."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import Overflow
from starfed_core.design.aliases import Aliases
from starfed_core.design.first_replies import PooledProducts, pooled_products
from starfed_core.design.planning import PooledSummary
from starfed_core.design.rank import Restart
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.families.base import Family
from starfed_core.maths.loss import Loss
from starfed_core.protocol.coordinates import carried_over
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import Ending, StopRule
from starfed_core.setup.describing import FitSetup
from starfed_core.setup.planning_passes import review_for, with_products_centred
from starfed_core.setup.separated_levels import separated_levels, spans_to_ask_about
from starfed_core.solvers.certificate.by_rows import ILL_CONDITIONED
from starfed_core.solvers.certificate.separation import PARTLY_SEPARATED
from starfed_core.solvers.certificate.verdict import Verdict
from starfed_core.solvers.driver.continuation import solve_sum
from starfed_core.solvers.driver.newton_step import line_search, step_past_fitted_rows
from starfed_core.solvers.driver.solver import SumSolver
from starfed_core.solvers.first_guess import guess_from, null_guess
from starfed_core.solvers.problems.finite_sum import Gathered, Problem
from starfed_core.solvers.problems.totals import Totals

_STREAM_ENDED = Ending("incomplete", "the horizon was reached; a stream has no exact gradient, so no certificate")


@dataclass(frozen=True)
class Solution:
    setup: FitSetup
    problem: Problem
    verdict: Verdict[Totals]
    collinear: Sequence[str]
    """The dropped terms, and those that they are sums of."""
    aliases: Aliases

    def ended(self, ending: Ending) -> Solution:
        return replace(self, verdict=replace(self.verdict, ending=ending))


@dataclass
class Minimiser:
    setup: FitSetup
    solver: SumSolver
    rule: StopRule
    rng: np.random.Generator
    first: PooledSummary
    """Starting points and checkpoints are in its coordinates, whatever basis a fit moves to."""
    problem: Problem | None = None
    """The latest."""
    _by_levels: str | None = None
    _has_asked_levels: bool = False

    def begin(self, settings: ModelSettings, start: Vector | None, with_inference: bool) -> Flow[None]:
        self._settings, self._review = settings, review_for(self.setup, self.first, settings, self._products)
        self._given = start
        self._infers = with_inference and settings.inference and settings.is_unpenalised
        self._needs_rank = self._review is not None and self._review.is_needed_at_once
        self._restart = yield from with_products_centred(self.setup, Restart(self.first, start), settings)

    @cached_property
    def _products(self) -> PooledProducts | None:
        return pooled_products(self.setup.sites, self.first.plan, self.setup.job.data) if self.first.matrices else None

    def minimise(
        self,
        search: Callable[[Problem, Vector], Flow[Verdict[Totals]]] | None = None,
        shaped: tuple[float, Loss] | None = None,
        needs_rank: bool = False,
    ) -> Flow[Solution]:
        """From where the last call ended, by the job's method unless a model has a search of its own.
        `shaped` is a value for the loss's own parameter, with the loss at that value."""
        review, search = self._review, search or partial(solve_sum, self.solver)
        if review and (needs_rank or self._needs_rank):
            self._restart, self._needs_rank = Restart((yield from review.settle_rank()), None), False
        shape, loss = shaped or (None, self.setup.loss)
        goes_on: Gathered | None = None
        while True:
            problem, start = self._pose(shape, loss, goes_on)
            if problem.pooled.reference_curvature is not None and not goes_on:
                start = yield from step_past_fitted_rows(problem, start)
            verdict = yield from _search_from(search, problem, start)
            self.setup.progress.point, again = verdict.point.copy, None
            is_ill = verdict.ending is ILL_CONDITIONED
            is_proven = self._by_levels or problem.gathered.measurements.is_separation_proven
            if review and (is_ill or verdict.ending is PARTLY_SEPARATED) and not is_proven:
                again = yield from review.after(problem.pooled, verdict.point, verdict.objective, is_ill)
            self._restart = again or Restart(problem.pooled, verdict.point)
            if again is None:
                collinear, aliases = (review.collinear, review.aliases) if review else ([], {})
                return Solution(self.setup, problem, verdict, collinear, aliases)
            is_unchanged = again.pooled is problem.pooled and again.start is verdict.point
            goes_on = replace(problem.gathered, at_hand=verdict.totals) if is_unchanged else None

    def separated_levels(self) -> Flow[str | None]:
        """In words, the levels whose rows all have one outcome. The sites are asked once."""
        if not self._has_asked_levels:
            self._by_levels, self._has_asked_levels = (yield from separated_levels(self.setup, self.first.plan)), True
        return self._by_levels

    def _has_separated_level(self, share_again: Callable[[], None]) -> Flow[bool]:
        found = yield from self.separated_levels()
        share_again()
        return found is not None

    def in_first_coordinates(self, x: Vector) -> Vector | None:
        return carried_over(x, self.problem.pooled.plan, self.first.plan) if self.problem else x

    def _pose(self, shape: float | None, loss: Loss, gathered: Gathered | None = None) -> tuple[Problem, Vector]:
        setup, solver, job, (pooled, start) = self.setup, self.solver, self.setup.job, self._restart
        if shape and pooled.has_rows:
            pooled = replace(pooled, plan=pooled.plan.model_copy(update={"shape": shape}))
        # Agents that never compute with the penalty need no new set-up along a path.
        shared = job.model if solver.works_on_own_columns else self._settings
        (share := partial(setup.sums.share_problem, pooled, shared, setup.loss if pooled.has_rows else None))()
        # Only where each row has a loss of its own is such a level sure to have no finite coefficient.
        levels_tell = isinstance(loss, Family) and self._settings.is_unpenalised and job.method.steps == "auto"
        sums, has_null_curve = self._products, job.data.roles.offset and pooled.plan.intercept and not loss.is_quadratic
        problem = self.problem = Problem(
            pooled,
            self._settings,
            loss if pooled.has_rows else None,
            replace(setup.sums.sites(pooled.layout), shows_single_sites=solver.needs_single_sites),
            self.rng,
            setup.progress,
            replace(self.rule, when_exhausted=_STREAM_ENDED) if pooled.kind == "stream" else self.rule,
            follows_paper=job.method.steps == "paper",
            counts_samples=solver.draws_samples,
            in_flight=job.network.max_in_flight(len(setup.sums.names)),
            wants_inference=self._infers and pooled.matrices and pooled.has_rows,
            least_trusted=self._review.least_trusted if self._review else 0.0,
            sees_replies=setup.sums.shows_single_sites,
            expected_hessian=loss.typical_curvature(pooled.label_spread) * sums.gram_in(pooled.plan) if sums else None,
            typical_offset=float(sums.by_offset[0]) if sums else 0.0,
            null_guess=null_guess(sums, loss) if has_null_curve else None,
            has_separated_level=partial(self._has_separated_level, share) if levels_tell else None,
            level_spans=cache(partial(spans_to_ask_about, setup, pooled.plan)) if levels_tell else list,
            gathered=gathered or Gathered(),
        )
        if start is None or len(start) != problem.size:
            start = problem.origin if problem.follows_paper and pooled.start is None else problem.natural_start
            if (guess := guess_from(sums, pooled.plan, loss, problem.penalty, pooled.gram)) is not None:
                start = problem.gathered.guess = guess
        elif start is self._given and solver.takes_first_guess and not problem.follows_paper:
            problem.gathered.guess = start  # a checkpoint may hold a point that was never tried
        if sums and sums.is_precise and pooled.plan.basis is None and pooled.reference_curvature is None:
            problem.gathered.gram = problem.expected_hessian
        setup.progress.point = start.copy
        return problem, start


def _search_from(
    search: Callable[[Problem, Vector], Flow[Verdict[Totals]]], problem: Problem, start: Vector
) -> Flow[Verdict[Totals]]:
    """A guess that overshoots is drawn back toward the natural start."""
    try:
        return (yield from search(problem, start))
    except Overflow:
        if problem.gathered.guess is None:
            raise
    natural, problem.gathered.guess, problem.progress.point = problem.natural_start, None, problem.natural_start.copy
    length = yield from line_search(problem, natural, start - natural, math.inf)
    return (yield from search(problem, natural + length * (start - natural)))
