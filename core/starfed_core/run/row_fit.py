"""Fitting a sum over agents: rows of one table, or functions of their own."""

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import InputError, Overflow
from starfed_core.design.harmonise import Site
from starfed_core.design.meaning.sharing import labels_in_use
from starfed_core.design.planning import PooledSummary
from starfed_core.design.site_warnings import lost_rows, unscored_rows
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.families import family_of
from starfed_core.maths.families.base import LabelKind
from starfed_core.protocol.coordinates import carried_over
from starfed_core.protocol.documents import Factor
from starfed_core.results.document import Choice, PathPoint
from starfed_core.results.holdout import HeldOutScores, Scores, score_held_out
from starfed_core.results.inference import Inferred, aliased_terms
from starfed_core.results.model import FittedModel, Survival, coefficient_tables, reading_of
from starfed_core.results.separating_terms import name_separation
from starfed_core.run.design_review import Restart
from starfed_core.run.fit import Fit
from starfed_core.run.row_design import pool_sites, review_for, with_products_centred
from starfed_core.run.row_inference import infer_by_rows, report_survival
from starfed_core.run.secure_setup import units_of
from starfed_core.run.separated_levels import with_separated_levels
from starfed_core.run.shape_search import ShapeSearch
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import CERTIFIED, Ending, Status
from starfed_core.solvers.certificate.separation import PARTLY_SEPARATED
from starfed_core.solvers.certificate.verdict import Verdict
from starfed_core.solvers.driver.continuation import solve_sum
from starfed_core.solvers.driver.newton_step import step_past_fitted_rows
from starfed_core.solvers.driver.search import drive
from starfed_core.solvers.driver.solver import SumSolver
from starfed_core.solvers.firth import search_with_firth
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals
from starfed_core.solvers.registry import sums_only_without_matrices

_STREAM_ENDED = Ending("incomplete", "the horizon was reached; a stream has no exact gradient, so no certificate")


@dataclass(kw_only=True)
class RowFit(Fit):
    solver: SumSolver
    problem: Problem | None = None
    _first: PooledSummary | None = None
    """Starting points and checkpoints are in its coordinates, whatever basis a fit moves to."""
    _descriptions: list[Site] = field(default_factory=list)
    _collinear: Sequence[str] = ()
    _answer: Vector | None = None
    _inferred: Inferred | None = None
    _survival: Survival | None = None
    _shape: ShapeSearch | None = None

    def run(self, sites: list[Site]) -> Flow[Ending]:
        pooled = self._first = yield from self._pool(sites)
        if self.may_change_method and self.solver.needs_matrices and not pooled.matrices:
            self.solver = sums_only_without_matrices(self.job)
            self.job = self.job.model_copy(
                update={"method": self.job.method.model_copy(update={"name": self.solver.name})}
            )
        self._descriptions = sites
        if pooled.has_rows and family_of(self.job.model).has_free_shape:
            self._shape = ShapeSearch(self.progress.tuning.get("shape") or 1.0)
        models, evaluates = self.job.models(), any(site.description.held_out for site in sites)
        is_path = bool(self.job.path.l1 or self.job.path.l2)
        if is_path and not evaluates:
            lost = "; ".join(itertools.islice(lost_rows(sites, self.job.data), 3))
            has_files = any(site.description.held_out_dropped for site in sites)
            cause = f"but none is usable: {lost}" if has_files else "so set data.holdout or data.test_files"
            raise InputError(f"[path] chooses by held-out rows, {cause}")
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
            yield from self._report(problem, verdict.totals)
            if evaluates:
                self.evaluation = yield from self._score(problem, verdict.point)
        self._answer = verdict.point
        return self.conclude(verdict)

    def _pool(self, sites: list[Site]) -> Flow[PooledSummary]:
        return pool_sites(self, sites, self.solver)

    def _solve(
        self, pooled: PooledSummary, model: ModelSettings, with_inference: bool = False
    ) -> Flow[tuple[Problem, Verdict[Totals]]]:
        review = review_for(self, self._descriptions, pooled, model)
        restart = yield from with_products_centred(self, self._descriptions, pooled, model)
        if self._shape:
            self._shape.begin()
        if review and (review.is_needed_at_once or model.firth):
            restart = Restart((yield from review.settle_rank()), None)
        while True:
            problem, start = self._pose(restart, model, with_inference, review.least_trusted if review else 0.0)
            if problem.pooled.reference_curvature is not None:
                start = yield from step_past_fitted_rows(problem, start)
            if model.firth:
                verdict = yield from drive(search_with_firth(problem, start), problem.rule, self.progress)
            else:
                verdict = yield from solve_sum(self.solver, problem, start)
            self.progress.point = verdict.point.copy
            if review and (again := (yield from review.after(problem, verdict))):
                restart = again
                continue
            if self._shape is None or verdict.ending is not CERTIFIED:
                break
            if ending := (yield from self._shape.turn(problem, verdict.point)):
                verdict = replace(verdict, ending=ending)
                break
            restart, self.progress.tuning["shape"] = Restart(problem.pooled, verdict.point), self._shape.value
        self._collinear = review.collinear if review else ()
        assert verdict.ending is not None
        ending, by_levels = verdict.ending, None
        if ending is PARTLY_SEPARATED:
            by_levels = yield from with_separated_levels(self, self._descriptions, pooled.plan)
        return problem, replace(verdict, ending=name_separation(ending, problem, pooled, verdict.point, by_levels))

    def _pose(
        self, restart: Restart, model: ModelSettings, with_inference: bool, least_trusted: float
    ) -> tuple[Problem, Vector]:
        solver, method, (pooled, start) = self.solver, self.job.method, restart
        if self._shape:
            pooled = replace(pooled, plan=pooled.plan.model_copy(update={"shape": self._shape.value}))
        # Agents that never compute with the penalty need no new set-up along a path.
        units = units_of(pooled, family_of(model) if pooled.has_rows else None) if self.secure_sums else None
        self.share_setup(pooled.plan, None if solver.works_on_own_columns else model, units=units)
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
            least_trusted=least_trusted,
        )
        if start is None or len(start) != problem.size:
            start = problem.origin if method.steps == "paper" else problem.natural_start
        self.progress.point = start.copy
        return problem, start

    def _posed(self, model: ModelSettings) -> ModelSettings:
        return model

    def _path_step(self, pooled: PooledSummary, model: ModelSettings) -> Flow[Ending]:
        problem, verdict = yield from self._solve(pooled, model)
        assert verdict.ending is not None
        if verdict.ending is CERTIFIED:
            scores = yield from self._score(problem, verdict.point)
            nonzero = int(np.count_nonzero(verdict.point[problem.penalty.penalised]))
            self.path.append(PathPoint(model.l1, model.l2, verdict.objective, nonzero, scores.overall))
            self.start = carried_over(verdict.point, problem.pooled.plan, pooled.plan)
            if self._best_on_path() == len(self.path) - 1:
                self.best_point = self.start
        return verdict.ending

    def _score(self, problem: Problem, x: Vector) -> Flow[HeldOutScores]:
        unseen: list[tuple[Vector | None, bool]] = []
        try:
            scores, design = (
                (yield from score_held_out(self.sites(), family_of(problem.model), x, unseen)),
                problem.pooled.plan.design,
            )
        except Overflow:
            if not self.secure_sums:
                raise
            self.progress.warn("there is no held-out score, since a site withholds its part or it is not finite")
            return HeldOutScores(Scores(0), {})
        for site, (flags, is_withheld) in zip(self._descriptions, unseen, strict=True):
            scored = None if is_withheld else scores.sites[site.name].rows
            if warning := unscored_rows(site, scored, flags, design, self.job.data.label_name):
                self.progress.warn(warning)
        return replace(scores, sites={}) if self.secure_sums else scores

    def _best_on_path(self) -> int:
        return int(np.argmin([entry.overall.badness(self.job.path.metric) for entry in self.path]))

    def _report(self, problem: Problem, found: Totals) -> Flow[None]:
        self._inferred = inferred = yield from infer_by_rows(self, problem, found, self._descriptions, self._collinear)
        more: dict[str, object] = {"theta_standard_error": self._shape.standard_error} if self._shape else {}
        if problem.family and problem.family.has_risk_sets:
            own = self._survival = yield from report_survival(
                self, problem, found, bool(inferred and inferred.standard_errors)
            )
            more["label_totals"] = [problem.pooled.plan.total_weight, own.events, own.null_log_likelihood]
        if inferred:
            self._inferred = replace(inferred, summary=inferred.summary.model_copy(update=more))

    def _iterate(self) -> Vector | None:
        with contextlib.suppress(Overflow), np.errstate(all="ignore"):
            if self.progress.point and np.isfinite(point := self.progress.point()).all():
                return point
        return None

    def resume_point(self) -> Vector | None:
        if (x := self._iterate()) is None or not (self.problem and self._first):
            return self.start
        return carried_over(x, self.problem.pooled.plan, self._first.plan)

    def model(self, status: Status) -> FittedModel | None:
        x = self._iterate() if self._answer is None else self._answer
        if self.problem is None or x is None:
            return None
        plan, data, family = self.problem.pooled.plan, self.job.data, self.problem.family
        by_class = family is not None and family.label_kind is LabelKind.MANY_CLASSES
        intercept, coefficients = coefficient_tables(plan, x, by_class)
        if family is None:
            return FittedModel(status=status, kind="vector", design=plan.design, coefficients=coefficients)
        roles, model, inferred = data.roles, self.job.model, self._inferred
        offset, in_use = roles.offset, {each.column for term in plan.design.terms for each in term}
        derived = {
            name: each.text
            for name, each in roles.derived.items()
            if name in in_use or (offset and name == offset.column)
        }
        return FittedModel(
            status=status,
            loss=self.job.model.loss,
            label=data.label_name,
            classes=plan.classes,
            design=plan.design,
            offset=Factor(column=offset.column, transform=offset.transform, power=offset.power) if offset else None,
            **reading_of(data),
            value_labels=labels_in_use(self._descriptions, plan.design, roles) or None,
            reads_dates=any(
                own.kind == "dates" and own.name in roles.sources(in_use)
                for site in self._descriptions
                for own in site.description.values
            )
            or None,
            left_out=self.left_out or None,
            positive=data.positive,
            intercept=intercept,
            coefficients=coefficients,
            aliased=aliased_terms(plan),
            standard_errors=inferred.standard_errors if inferred else None,
            inference=inferred.summary if inferred else None,
            covariance=inferred.covariance if inferred else None,
            link=model.link if model.link in family.links[1:] else None,
            theta=plan.shape or model.theta,
            firth=model.firth or None,
            has_proportions=plan.has_proportions or None,
            survival=self._survival,
            derived=derived or None,
            constants=self.constants or None,
        )
