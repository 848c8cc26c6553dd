"""The plain fit of a sum over agents: rows of one table, or functions of their own."""

import contextlib
from dataclasses import replace
from typing import Any, cast

import numpy as np

from starfed_core.analyses.base import RunState
from starfed_core.analyses.fit import Fit
from starfed_core.analyses.matching import solver_for_nonconvex
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import InputError, Overflow
from starfed_core.design.curvature_choice import widest_first_reply
from starfed_core.design.harmonise import Site, common_kind
from starfed_core.design.meaning.sharing import labels_in_use
from starfed_core.design.planning import PooledSummary, are_convex
from starfed_core.design.rank import aliased_terms
from starfed_core.design.site_warnings import unscored_rows
from starfed_core.job.tables import ModelSettings
from starfed_core.models.base import Fields
from starfed_core.protocol.catalogue import ON_A_SUM, ON_ROWS, TRACKING
from starfed_core.protocol.documents import Factor
from starfed_core.protocol.operation import Kinds, Operation
from starfed_core.protocol.operations.describing import Describe, SumPowers
from starfed_core.protocol.operations.first_reply import DescribeWithSums
from starfed_core.protocol.operations.of_models import NullModel
from starfed_core.protocol.operations.outcomes import OutcomesByCell
from starfed_core.protocol.operations.reports import ScoreHeldOut
from starfed_core.results.holdout import HeldOutScores, Scores, score_held_out
from starfed_core.results.model import FittedModel, reading_of
from starfed_core.results.parameters import Parameters
from starfed_core.results.separating_terms import name_separation
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import CERTIFIED, Ending, Status
from starfed_core.setup.knots import operations_for_knots
from starfed_core.setup.planning_passes import summarise
from starfed_core.setup.separated_levels import leave_out_separated_levels
from starfed_core.solvers.certificate.separation import PARTLY_SEPARATED
from starfed_core.solvers.driver.polish import polished
from starfed_core.solvers.driver.solver import SumSolver
from starfed_core.solvers.minimiser import Minimiser, Solution
from starfed_core.solvers.problems.finite_sum import Problem

_ROUGH_START = 1e-4
"""The rounding of sums that give only a start. Those that give the answer or the rank are precise."""


class SumFit(Fit):
    minimiser: Minimiser | None = None
    start: Vector | None = None
    _answer: Vector | None = None
    _report: Fields | None = None

    @property
    def problem(self) -> Problem | None:
        return self.minimiser.problem if self.minimiser else None

    def operations(self, has_held_out_rows: bool) -> Kinds:
        model, roles = self.match.model, self.job.data.roles
        return (
            *(*self._of_method(), *self.sums.designing, *ON_ROWS, *model.operations),
            *[DescribeWithSums] * self._may_send_sums,
            *[SumPowers] * bool(roles.moment_calls),
            *operations_for_knots(self.sums),
            *[NullModel] * bool(self.infers and roles.offset),
            *[OutcomesByCell] * model.loss.can_separate,
            *[ScoreHeldOut] * has_held_out_rows,
        )

    def _of_method(self) -> Kinds:
        return ON_A_SUM + TRACKING * self.sums.shows_single_sites + self.match.solver.own_operations

    @property
    def _may_send_sums(self) -> bool:
        """With levels left out, the sums from before and after would differ by those rows' own."""
        job, solver, loss = self.job, cast(SumSolver, self.match.solver), self.match.model.loss
        is_open = self.uses_matrices and self.sums.shows_single_sites and job.model.separation != "drop"
        is_plain = job.model.objective == "mean" and job.model.penalty == "l1" and job.method.steps == "auto"
        return is_open and is_plain and solver.takes_first_guess and loss.starts_from_products

    def first_request(self) -> Operation[Any]:
        """For a site's description. A run that resumes has a better start than sums would give."""
        if not self._may_send_sums or self.start is not None or self.is_over:
            return Describe()
        is_rough = not (self.match.model.loss.is_quadratic or any(each.is_unpenalised for each in self.job.models()))
        return DescribeWithSums(widest_first_reply(len(self.names)), _ROUGH_START if is_rough else None)

    def run(self) -> Flow[Ending]:
        self.sums.first_request = self.first_request()
        return super().run()

    def fit(self, sites: list[Site]) -> Flow[Ending]:
        yield from self._set_up(sites)
        return (yield from self._fit_and_report(self.job.model))

    def _set_up(self, sites: list[Site]) -> Flow[None]:
        setup, solver, instead = self.setup, cast(SumSolver, self.match.solver), self.match.without_matrices
        yield from setup.agree(sites)
        if self.job.model.separation == "drop":
            yield from leave_out_separated_levels(setup)
        if common_kind(setup.sites) == "stream" and not solver.draws_samples:
            raise InputError('a stream of samples needs stochastic = true, with name = "rgem" or "varag"')
        if self.job.method.start_at and common_kind(setup.sites) not in ("function", "stream"):
            raise InputError("a starting point goes with the sites' own functions; a fit to data finds its own")
        if not are_convex(setup.sites):
            solver, instead = solver_for_nonconvex(self.match, "name" not in self._as_written.get("method", {})), None
            self.progress.note("the functions are not convex: a certificate shows a stationary point, and no minimum")
        needs_matrices = (solver.needs_matrices and not instead) or self.match.model.needs_matrices
        pooled = yield from self._summarise(needs_matrices, solver.works_on_own_columns)
        if instead and not pooled.matrices:
            solver = instead
        self.reported["method"] = solver.title
        self.minimiser = Minimiser(setup, solver, self.rule, self.rng, pooled)

    def _summarise(self, needs_matrices: bool, may_compact: bool) -> Flow[PooledSummary]:
        return summarise(self.setup, needs_matrices, may_compact)

    def _fit_and_report(self, settings: ModelSettings) -> Flow[Ending]:
        solution = yield from self._solve(settings, with_inference=True)
        if solution.verdict.ending is CERTIFIED:
            self._report = yield from self.match.model.report(solution)
            if any(site.description.held_out for site in self.setup.sites):
                self.reported["evaluation"] = yield from self._score(solution)
        self._answer = solution.verdict.point
        return self.conclude(solution.verdict)

    def _solve(self, settings: ModelSettings, with_inference: bool) -> Flow[Solution]:
        """A separation comes back with the names of its terms."""
        assert self.minimiser is not None
        yield from self.minimiser.begin(settings, self.start, with_inference)
        solution, first = (yield from self.match.model.solve(self.minimiser)), self.minimiser.first
        solution = replace(solution, verdict=polished(solution.problem, solution.verdict))
        ending = solution.verdict.ending
        assert ending is not None
        by_levels = (yield from self.minimiser.separated_levels()) if ending is PARTLY_SEPARATED else None
        return solution.ended(name_separation(ending, solution.problem, first, solution.verdict.point, by_levels))

    def _score(self, solution: Solution) -> Flow[HeldOutScores]:
        unseen: list[tuple[Vector | None, bool]] = []
        try:
            scores = yield from score_held_out(self.sums.sites(), self.setup.loss, solution.verdict.point, unseen)
        except Overflow:
            if self.sums.shows_single_sites:
                raise
            self.progress.warn("there is no held-out score, since a site withholds its part or it is not finite")
            return HeldOutScores(Scores(0), {})
        design = solution.problem.pooled.plan.design
        for site, (flags, is_withheld) in zip(self.setup.sites, unseen, strict=True):
            scored = None if is_withheld else scores.sites[site.name].rows
            if warning := unscored_rows(site, scored, flags, design, self.job.data.label_name):
                self.progress.warn(warning)
        return scores if self.sums.shows_single_sites else replace(scores, sites={})

    def _iterate(self) -> Vector | None:
        with contextlib.suppress(Overflow), np.errstate(all="ignore"):
            if self.progress.point and np.isfinite(point := self.progress.point()).all():
                return point
        return None

    def snapshot(self) -> RunState:
        x = self._iterate()
        point = self.start if x is None or self.minimiser is None else self.minimiser.in_first_coordinates(x)
        return replace(super().snapshot(), point=point)

    def resume(self, state: RunState) -> None:
        super().resume(state)
        self.start = state.point

    def model(self, status: Status) -> FittedModel | None:
        x = self._iterate() if self._answer is None else self._answer
        if self.problem is None or x is None:
            return None
        plan, data, settings, shared = self.problem.pooled.plan, self.job.data, self.job.model, self.sums.setup
        if self.problem.loss is None:
            return FittedModel(status=status, kind="vector", design=plan.design, **Parameters(plan).stored(x))
        roles, offset, sites = data.roles, data.roles.offset, self.setup.sites
        in_use = {each.column for term in plan.design.terms for each in term}
        derived = {
            name: each.text for name, each in roles.derived.items() if name in (*in_use, offset and offset.column)
        }
        dates = {own.name for site in sites for own in site.description.values if own.kind == "dates"}
        return FittedModel(
            status=status,
            loss=settings.loss,
            label=data.label_name,
            classes=plan.classes,
            design=plan.design,
            offset=Factor(column=offset.column, transform=offset.transform, power=offset.power) if offset else None,
            **reading_of(data),
            value_labels=labels_in_use(sites, plan.design, roles) or None,
            reads_dates=not dates.isdisjoint(roles.sources(in_use)) or None,
            left_out=shared.left_out or None,
            positive=data.positive,
            **self.match.model.parameters(plan).stored(x),
            aliased=aliased_terms(plan),
            **(self._report or {}),
            link=settings.link if settings.link in self.setup.loss.links[1:] else None,
            theta=plan.shape or settings.theta,
            firth=settings.firth or None,
            has_proportions=plan.has_proportions or None,
            derived=derived or None,
            constants=shared.constants or None,
        )
