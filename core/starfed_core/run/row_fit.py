"""Fitting a sum over agents: rows of one table, or functions of their own."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import InputError, Overflow, listing
from starfed_core.certificate.verdict import Verdict
from starfed_core.job.tables import Model, Reading
from starfed_core.maths.families import family_of
from starfed_core.maths.families.base import LabelKind
from starfed_core.methods.driver.continuation import solve_sum
from starfed_core.methods.driver.solver import SumSolver
from starfed_core.problems.finite_sum import Problem
from starfed_core.problems.totals import Totals, gather_totals
from starfed_core.protocol.documents import Factor, Plan
from starfed_core.protocol.operations.describing import ColumnMoments
from starfed_core.protocol.operations.reports import DesignMoments
from starfed_core.results.document import Choice, PathPoint
from starfed_core.results.holdout import score_held_out
from starfed_core.results.inference import collinear_terms, infer
from starfed_core.results.model import ByTerm, FittedModel, Inference, coefficient_tables
from starfed_core.run.fit import WITHOUT_MATRICES, Fit
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import CERTIFIED, Ending, Status
from starfed_core.setup.harmonise import Site, common_kind
from starfed_core.setup.moments import Moments
from starfed_core.setup.planning import PooledSummary, draft_plan, summarise_functions, summarise_rows

_STREAM_ENDED = Ending("incomplete", "the horizon was reached; a stream has no exact gradient, so no certificate")


@dataclass(kw_only=True)
class RowFit(Fit):
    solver: SumSolver
    problem: Problem | None = None
    _answer: Vector | None = None
    _inference: tuple[ByTerm | None, Inference | None] = (None, None)

    def run(self, sites: list[Site]) -> Flow[Ending]:
        pooled = yield from self._pool(sites)
        models, evaluates = self.job.models(), any(site.description.held_out for site in sites)
        is_path = bool(self.job.path.l1 or self.job.path.l2)
        if is_path and not evaluates:
            raise InputError("[path] chooses by held-out rows; set data.holdout or data.test_files")
        chosen = models[0]
        if is_path:
            for model in models[len(self.path) :]:
                if (ending := (yield from self._path_step(pooled, model))) is not CERTIFIED:
                    return ending
            best = self._best_on_path()
            chosen, self.start = models[best], self.best_point
            self.chosen = Choice(chosen.l1, chosen.l2, self.job.path.metric)
        problem, verdict = yield from self._solve(pooled, chosen, with_inference=True)
        if verdict.ending is CERTIFIED:
            yield from self._infer(problem, verdict)
            if evaluates:
                self.evaluation = yield from score_held_out(self.sites(), family_of(problem.model), verdict.point)
        self._answer = verdict.point
        return self.conclude(verdict)

    def _pool(self, sites: list[Site]) -> Flow[PooledSummary]:
        job, kind = self.job, common_kind(sites)
        if kind in ("function", "stream"):
            if kind == "stream" and not self.solver.draws_samples:
                raise InputError('a stream of samples needs stochastic = true, with name = "rgem" or "varag"')
            return summarise_functions(job, sites, self.solver.needs_matrices)
        if kind == "block":
            raise InputError('the sites hold blocks (.npz files), which need partition = "blocks"')
        plan, moments = draft_plan(job, sites)
        if moments is None:
            moments = yield from self._measure(sites, plan)
        if empty := [site.name for site in sites if not site.description.rows]:
            self.progress.note(f"no usable row at {listing(empty)}: every row there lacks a value")
        return summarise_rows(job, sites, plan, moments, self.solver.works_on_own_columns, self.solver.needs_matrices)

    def _measure(self, sites: list[Site], plan: Plan) -> Flow[Moments]:
        self.brief(plan)

        def read(agent: int, reply: ColumnMoments) -> Moments:
            return Moments.read(reply, sites[agent].description.rows, plan.design.width)

        parts = yield from self.sites().each_read(DesignMoments(np.zeros(plan.size)), read, "setup")
        return sum(parts, Moments.empty(plan.design.width))

    def _solve(
        self, pooled: PooledSummary, model: Model, with_inference: bool = False
    ) -> Flow[tuple[Problem, Verdict[Totals]]]:
        solver, method = self.solver, self.job.method
        # Agents that never compute with the penalty need not be briefed anew along a path.
        self.brief(pooled.plan, None if solver.works_on_own_columns else model)
        model = self._posed(model)
        infers = with_inference and model.inference and model.is_unpenalised and pooled.matrices and pooled.has_rows
        problem = self.problem = Problem(
            pooled,
            model,
            replace(self.sites(pooled.layout), shows_single_sites=solver.needs_single_sites),
            self.rng,
            self.progress,
            replace(self.rule, when_exhausted=_STREAM_ENDED) if pooled.kind == "stream" else self.rule,
            follows_paper=method.steps == "paper",
            counts_samples=solver.draws_samples,
            in_flight=self.job.network.max_in_flight(len(self.names)),
            wants_inference=infers,
        )
        start = self.start
        if start is None or len(start) != problem.size:
            start = problem.origin if method.steps == "paper" else problem.natural_start
        self.progress.point = lambda: start
        verdict = yield from solve_sum(solver, problem, start)
        self.progress.point = lambda: verdict.point
        return problem, verdict

    def _posed(self, model: Model) -> Model:
        return model

    def _path_step(self, pooled: PooledSummary, model: Model) -> Flow[Ending]:
        problem, verdict = yield from self._solve(pooled, model)
        assert verdict.ending is not None
        if verdict.ending is CERTIFIED:
            scores = yield from score_held_out(self.sites(), family_of(problem.model), verdict.point)
            nonzero = int(np.count_nonzero(verdict.point[problem.penalty.penalised]))
            self.path.append(PathPoint(model.l1, model.l2, verdict.objective, nonzero, scores.overall))
            if self._best_on_path() == len(self.path) - 1:
                self.best_point = verdict.point
            self.start = verdict.point
        return verdict.ending

    def _best_on_path(self) -> int:
        return int(np.argmin([entry.overall.badness(self.job.path.metric) for entry in self.path]))

    def _infer(self, problem: Problem, verdict: Verdict[Totals]) -> Flow[None]:
        found = verdict.totals
        if not (problem.model.is_unpenalised and problem.pooled.has_rows):
            return
        if found.hessian is None:
            self.progress.note(WITHOUT_MATRICES)
            return
        self.note_collinear(collinear_terms(problem.pooled.plan, found.hessian))
        if problem.wants_inference and found.inference is None:
            again = yield from gather_totals(problem, found.point, curvature=False, phase="certificate", inference=True)
            found = replace(found, inference=again.inference)
        if problem.wants_inference:
            self._inference = infer(problem.pooled.plan, family_of(problem.model), found)

    def resume_point(self) -> Vector | None:
        with contextlib.suppress(Overflow), np.errstate(all="ignore"):
            if self.progress.point and np.isfinite(point := self.progress.point()).all():
                return point
        return self.start

    def model(self, status: Status) -> FittedModel | None:
        x = self.resume_point() if self._answer is None else self._answer
        if self.problem is None or x is None:
            return None
        plan, data, family = self.problem.pooled.plan, self.job.data, self.problem.family
        by_class = family is not None and family.label_kind is LabelKind.MANY_CLASSES
        intercept, coefficients = coefficient_tables(plan, x, by_class)
        if family is None:
            return FittedModel(status=status, kind="vector", design=plan.design, coefficients=coefficients)
        offset = self.problem.objective.roles(data).offset
        return FittedModel(
            status=status,
            loss=self.job.model.loss,
            label=data.label_name,
            classes=plan.classes,
            design=plan.design,
            offset=Factor(column=offset.column, transform=offset.transform, power=offset.power) if offset else None,
            reading=Reading(columns=data.columns, missing=data.missing, recode=data.recode),
            positive=data.positive,
            intercept=intercept,
            coefficients=coefficients,
            standard_errors=self._inference[0],
            inference=self._inference[1],
        )
