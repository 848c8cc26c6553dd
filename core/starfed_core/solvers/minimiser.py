"""One loss at one penalty, minimised on a design whose rank and basis are looked into whenever that is called for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.design.planning import PooledSummary
from starfed_core.design.rank import Restart
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.loss import Loss
from starfed_core.protocol.coordinates import carried_over
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import Ending, StopRule
from starfed_core.setup.describing import FitSetup
from starfed_core.setup.planning_passes import review_for, with_products_centred
from starfed_core.solvers.certificate.by_rows import ILL_CONDITIONED
from starfed_core.solvers.certificate.separation import PARTLY_SEPARATED
from starfed_core.solvers.certificate.verdict import Verdict
from starfed_core.solvers.driver.continuation import solve_sum
from starfed_core.solvers.driver.newton_step import step_past_fitted_rows
from starfed_core.solvers.driver.solver import SumSolver
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals

_STREAM_ENDED = Ending("incomplete", "the horizon was reached; a stream has no exact gradient, so no certificate")


@dataclass(frozen=True)
class Solution:
    setup: FitSetup
    problem: Problem
    verdict: Verdict[Totals]
    collinear: Sequence[str]
    """The dropped terms, and those that they are sums of."""

    def ended(self, ending: Ending) -> "Solution":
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

    def begin(self, settings: ModelSettings, start: Vector | None, with_inference: bool) -> Flow[None]:
        self._settings, self._review = settings, review_for(self.setup, self.first, settings)
        self._infers = with_inference and settings.inference and settings.is_unpenalised
        self._needs_rank = self._review is not None and self._review.is_needed_at_once
        self._restart = yield from with_products_centred(self.setup, Restart(self.first, start), settings)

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
        while True:
            problem, start = self._pose(*(shaped or (None, self.setup.loss)))
            if problem.pooled.reference_curvature is not None:
                start = yield from step_past_fitted_rows(problem, start)
            verdict = yield from search(problem, start)
            self.setup.progress.point, again = verdict.point.copy, None
            if review and ((is_ill := verdict.ending is ILL_CONDITIONED) or verdict.ending is PARTLY_SEPARATED):
                again = yield from review.after(problem.pooled, verdict.point, verdict.objective, is_ill)
            self._restart = again or Restart(problem.pooled, verdict.point)
            if again is None:
                return Solution(self.setup, problem, verdict, review.collinear if review else ())

    def in_first_coordinates(self, x: Vector) -> Vector | None:
        return carried_over(x, self.problem.pooled.plan, self.first.plan) if self.problem else x

    def _pose(self, shape: float | None, loss: Loss) -> tuple[Problem, Vector]:
        setup, solver, job, (pooled, start) = self.setup, self.solver, self.setup.job, self._restart
        if shape and pooled.has_rows:
            pooled = replace(pooled, plan=pooled.plan.model_copy(update={"shape": shape}))
        # Agents that never compute with the penalty need no new set-up along a path.
        shared = job.model if solver.works_on_own_columns else self._settings
        setup.sums.share_problem(pooled, shared, setup.loss if pooled.has_rows else None)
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
        )
        if start is None or len(start) != problem.size:
            start = problem.origin if problem.follows_paper else problem.natural_start
        setup.progress.point = start.copy
        return problem, start
