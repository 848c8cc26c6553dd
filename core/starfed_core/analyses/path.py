"""A path of penalties, and then the one that scores best on held-out rows or over folds.

All its fits share their passes where they can. Whatever that leaves is fitted in turn, each from the last.
"""

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from starfed_core.analyses.base import RunState, ServerData
from starfed_core.analyses.matching import Match
from starfed_core.analyses.sum_fit import SumFit
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import InputError, Overflow
from starfed_core.design.first_replies import pooled_products
from starfed_core.design.harmonise import Site
from starfed_core.design.planning import PooledSummary
from starfed_core.design.site_warnings import lost_rows
from starfed_core.job.tables import Job, ModelSettings
from starfed_core.maths.families.base import Piecewise
from starfed_core.maths.families.bounded import Bounded
from starfed_core.models.glm.negative_binomial import FreeTheta
from starfed_core.protocol.coordinates import penalised, penalty_for
from starfed_core.protocol.operation import Kinds
from starfed_core.protocol.operations.folds import NO_FOLD, ScorePoints, SumFolds
from starfed_core.protocol.operations.many_points import EvaluatePoints
from starfed_core.protocol.operations.reports import HeldOutSums
from starfed_core.results.holdout import Scores
from starfed_core.results.outputs import Outputs
from starfed_core.results.path import MEASURES, Choice, CrossValidation, PathPoint, best_of, within_one_error
from starfed_core.results.path_scores import over_folds, score_points
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import CERTIFIED, Ending
from starfed_core.setup.folds import TrainingRows, fold_count, fold_names, gather_training_rows
from starfed_core.solvers.first_guess import guess_from
from starfed_core.solvers.minimiser import Minimiser, Solution
from starfed_core.solvers.path.finish import VARIANT, Finish
from starfed_core.solvers.path.grid import (
    check_allows_no_term,
    l1_beyond_all_terms,
    least_l1_for_no_term,
    no_term,
    values_down_from,
)
from starfed_core.solvers.path.search import Fitted
from starfed_core.solvers.path.together import AllAtOnce, matrices_for_each_fit
from starfed_core.solvers.problems.finite_sum import Problem

_LARGEST_L1 = "largest l1"
_MODELS_AT_ONCE = 120
_NUMBERS_KEPT = 10**7
"""Of the points. If another is chosen, its fit starts from the best."""
_ROUGH_MARGIN = 1 + 1e-7
"""A certified fit's gradient has about so many digits."""
_FEWEST_MATRICES = 2
_OF_ANY_METHOD = {"tolerance", "max_rounds", "seed", "curvature"}


@dataclass
class _Found:
    """What is known so far of one model of the path."""

    objective: float | None = None
    """Of its certified fit to all rows, like the next three."""
    point: Vector | None = None
    nonzero: int = 0
    together: Fitted | None = None
    """If the shared passes found it."""
    scores: Scores | None = None
    by_fold: dict[int, HeldOutSums] = field(default_factory=dict)


class _Ended(Exception):
    def __init__(self, ending: Ending) -> None:
        self.ending = ending


class PathFit(SumFit):
    _path: Sequence[PathPoint] = ()
    _best_point: Vector | None = None
    _together: AllAtOnce | None = None
    _fold_names: Sequence[str] = ()
    _folds: Sequence[TrainingRows] = ()

    def __init__(self, job: Job, found: Match, names: Sequence[str], server_data: ServerData = None) -> None:
        super().__init__(job, found, names, server_data)
        if job.path.l1 == "auto":
            check_allows_no_term(job.model)
        self._starts: dict[int, list[Vector]] = {}
        """By fold: points that were reached, the least penalised first."""
        self._found: dict[int, _Found] = {}
        """By the model's place in the path."""

    @property
    def needs_test_data(self) -> bool:
        return not (self.job.data.holdout or self.job.path.folds)

    def operations(self, has_held_out_rows: bool) -> Kinds:
        return (
            *super().operations(has_held_out_rows),
            *[EvaluatePoints] * self._may_share_passes,
            *[SumFolds] * bool(self.job.path.folds),
            ScorePoints,
        )

    @property
    def _may_share_passes(self) -> bool:
        """A job that chooses its method gets that method."""
        job, model, written = self.job, self.match.model, self._as_written.get("method", {})
        fields = type(job.method).model_fields
        chooses = any(value != fields[key].default for key, value in written.items() if key not in _OF_ANY_METHOD)
        is_plain = job.model.penalty == "l1" and job.model.objective == "mean" and not isinstance(model, FreeTheta)
        is_smooth = not isinstance(model.loss, Piecewise | Bounded) and job.model.constraint not in ("ball", "simplex")
        return is_plain and is_smooth and self.uses_matrices and not chooses

    def _summarise(self, needs_matrices: bool, may_compact: bool) -> Flow[PooledSummary]:
        pooled = yield from super()._summarise(needs_matrices, may_compact)
        return replace(pooled, plan=pooled.plan.model_copy(update={"folds": list(self._fold_names)}))

    def _set_up(self, sites: list[Site]) -> Flow[None]:
        if any(site.description.rows for site in sites):
            self._fold_names = fold_names(sites, self.job.data)
        yield from super()._set_up(sites)
        assert self.minimiser is not None
        self._whole, sites = self.minimiser, self.setup.sites
        if self.job.path.folds and not self._whole.first.has_rows:
            raise InputError("path.folds needs sites that hold rows")
        if not (self.job.path.folds or any(site.description.held_out for site in sites)):
            lost = "; ".join(itertools.islice(lost_rows(sites, self.job.data), 3))
            has_files = any(site.description.held_out_dropped for site in sites)
            cause = f"but none is usable: {lost}" if has_files else "so set data.holdout or data.test_files"
            raise InputError(f"[path] chooses by held-out rows, {cause}" + ", or path.folds" * (not has_files))

    def fit(self, sites: list[Site]) -> Flow[Ending]:
        yield from self._set_up(sites)
        try:
            while not self._models() or len(self._path) < len(self._models()):
                yield from self._extend()
        except _Ended as ended:
            return ended.ending
        at = yield from self._choose()
        found, settings = self._found.get(at, _Found()), self._models()[at]
        self.minimiser = replace(self._whole, solver=Finish.at(found.together)) if found.together else self._whole
        self.start = self._best_point if found.point is None else found.point
        return (yield from self._fit_and_report(settings))

    def _choose(self) -> Flow[int]:
        path, metric = self._path, self.job.path.metric
        places = {"min": best_of(path, metric), "1se": within_one_error(path, metric)}
        choices = {rule: Choice(path[at].l1, path[at].l2, metric) for rule, at in places.items()}
        self.reported["chosen"] = choices[self.job.path.choose]
        if self.job.path.folds:
            yield from self._learn_folds()
            if len(self._folds) < fold_count(self.job.data, self._whole.first.plan):
                self.progress.warn(f"only {len(self._folds)} of the folds have rows, and the curve rests on those")
            self.reported["cross_validation"] = CrossValidation(len(self._folds), MEASURES[metric], *choices.values())
        return places[self.job.path.choose]

    def _learn_folds(self) -> Flow[None]:
        if self.job.path.folds and not self._folds:
            self._folds = yield from gather_training_rows(self.setup, self._whole.first.plan)

    def _models(self, largest_l1: float | None = None) -> list[ModelSettings]:
        """None yet, while `"auto"` has not been worked out."""
        if self.job.path.l1 != "auto":
            return self.job.models()
        largest = largest_l1 or self.progress.tuning.get(_LARGEST_L1)
        return self.job.models(values_down_from(largest, self._whole.first)) if largest else []

    def _extend(self) -> Flow[None]:
        """By some more models."""
        first = len(self._path)
        with contextlib.suppress(Overflow):  # of a secure sum; a single fit can draw back its step
            yield from self._fit_together(first)
        self._together = None
        yield from self._learn_folds()
        if not self._models():
            yield from self._find_largest_l1()
        for at, settings in enumerate(self._models()[first : first + _MODELS_AT_ONCE], first):
            self._path = [*self._path, (yield from self._completed(self._found.setdefault(at, _Found()), settings))]
            if best_of(self._path, self.job.path.metric) == at:
                self._best_point = self._found[at].point
            if at * self._whole.first.plan.size > _NUMBERS_KEPT:
                del self._found[at]

    def _fit_together(self, first: int) -> Flow[None]:
        pooled, loss, job = self._whole.first, self.setup.loss, self.job
        sites, folds = self.sums.sites(pooled.layout), fold_count(job.data, pooled.plan)
        most = matrices_for_each_fit(pooled.plan.size, len(self.names), folds)
        is_able = pooled.matrices and pooled.has_rows and most >= _FEWEST_MATRICES and sites.all_can(EvaluatePoints)
        if not (self._may_share_passes and is_able):
            return

        def due(models: list[ModelSettings]) -> dict[int, ModelSettings]:
            """A fit with no penalty may lack a minimum or a full rank, which a single fit looks into."""
            own = enumerate(models[first : first + _MODELS_AT_ONCE], first)
            return {at: each for at, each in own if each.l1 or each.l2}

        if self._models() and not due(self._models()):
            return
        self.sums.share_problem(pooled, job.model, loss)
        problem = self._whole.problem = Problem(
            pooled, job.model, loss, sites, self.rng, self.progress, self.rule, False
        )
        self.minimiser, self.progress.point = self._whole, problem.natural_start.copy
        together, self.progress.variant = AllAtOnce(problem, folds, most), VARIANT
        yield from together.begin(self._starts, [] if self._starts else self._guesses(problem))
        self._together, self._folds = together, [each.rows for each in together.searches[1:]]
        if self._models():
            yield from together.fit(list(due(self._models()).values()))
        elif largest := (yield from together.fit_down_from_no_term(lambda l1: list(due(self._models(l1)).values()))):
            self.progress.tuning[_LARGEST_L1] = largest
        self._starts.update(together.iterates())
        if models := due(self._models()):
            fitted = together.fitted().items()
            certified = [(at, fold, each) for fold, own in fitted for at, each in zip(models, own, strict=True) if each]
            yield from self._take_certified(certified)

    def _guesses(self, problem: Problem) -> list[Vector]:
        """For both ends of the path, from the sites' first replies."""
        plan, least = problem.pooled.plan, self.job.models([0.0])[-1]
        sums = pooled_products(self.setup.sites, plan, self.job.data)
        ends = [no_term(problem.penalty), penalty_for(least, plan)]
        return [x for each in ends if (x := guess_from(sums, plan, self.setup.loss, each)) is not None]

    def _take_certified(self, certified: list[tuple[int, int, Fitted]]) -> Flow[None]:
        pooled, loss = self._whole.first, self.setup.loss
        for at, _, fitted in (each for each in certified if each[1] == NO_FOLD):
            nonzero = int(np.count_nonzero(fitted.point[penalised(pooled.plan)]))
            self._found[at] = _Found(fitted.objective, fitted.point, nonzero, together=fitted)
        scored = [each for each in certified if (each[1] != NO_FOLD) == bool(self._folds)]
        sums = yield from self._scored(pooled, [(fold, fitted.point) for _, fold, fitted in scored])
        for (at, fold, _), own in zip(scored, sums, strict=True):
            found = self._found.setdefault(at, _Found())
            if fold != NO_FOLD:
                found.by_fold[fold] = own
                continue
            found.scores = Scores.of(own, loss)
            if own.withheld:
                self.progress.warn("some site withholds its part of a held-out score, which then covers the others")

    def _scored(self, pooled: PooledSummary, points: list[tuple[int, Vector]]) -> Flow[list[HeldOutSums]]:
        """A fold's histograms are sent only if they choose."""
        loss, path = self.setup.loss, self.job.path
        ranks = path.metric == "auc" if path.folds else "auc" in loss.scores
        return score_points(self.sums.sites(pooled.layout), loss, points, ranks)

    def _find_largest_l1(self) -> Flow[None]:
        pooled, model = self._whole.first, self.job.model
        beyond = l1_beyond_all_terms(pooled, self.setup.loss.typical_slope(pooled.label_spread), model)
        solution = yield from self._fit_in_turn(TrainingRows(), self.job.models([beyond])[0])
        verdict, largest = solution.verdict, least_l1_for_no_term(model, pooled, solution.verdict.totals.gradient)
        self.progress.tuning[_LARGEST_L1] = largest * _ROUGH_MARGIN
        scores = None if self._folds else (yield from self._score(solution)).overall
        self._found[0] = _Found(verdict.objective, verdict.point, scores=scores)

    def _completed(self, found: _Found, settings: ModelSettings) -> Flow[PathPoint]:
        """With a fit of its own for whatever it lacks."""
        for rows in (each for each in self._folds if each.fold not in found.by_fold):
            solution = yield from self._fit_in_turn(rows, settings)
            point = [(rows.fold, solution.verdict.point)]
            (found.by_fold[rows.fold],) = yield from self._scored(solution.problem.pooled, point)
        if found.objective is None or not (self._folds or found.scores):
            solution = yield from self._fit_in_turn(TrainingRows(), settings, found.point)
            verdict = solution.verdict
            found.objective, found.point = verdict.objective, self._whole.in_first_coordinates(verdict.point)
            found.nonzero = int(np.count_nonzero(verdict.point[solution.problem.penalty.penalised]))
            found.scores = None if self._folds else (yield from self._score(solution)).overall
        folds, found.by_fold = [found.by_fold[each.fold] for each in self._folds], {}
        scores = (found.scores,) if found.scores else over_folds(folds, self.setup.loss, self.job.path.metric)
        return PathPoint(settings.l1, settings.l2, found.objective, found.nonzero, *scores)

    def _fit_in_turn(self, rows: TrainingRows, settings: ModelSettings, start: Vector | None = None) -> Flow[Solution]:
        whole, stretch = self._whole, rows.stretch(self._whole.first.plan)
        own = whole
        if rows.fold != NO_FOLD:  # the sums of the first replies are of all rows
            setup = replace(self.setup, sites=[replace(site, first_reply=None) for site in self.setup.sites])
            own = Minimiser(setup, whole.solver, self.rule, self.rng, rows.summary(whole.first))
        known = [start] if start is not None else self._starts.get(rows.fold) or self._starts.get(NO_FOLD)
        self.start = known[0] * stretch if known and len(known[0]) == len(stretch) else None
        self.minimiser, self.progress.point = own, None
        if self._folds:  # the zone that the last fit ended with is far too narrow to start from on other rows
            self.progress.tuning.pop("smoothing", None)
        solution = yield from self._solve(settings, with_inference=False)
        if (ending := solution.verdict.ending) and ending is not CERTIFIED:
            place = f"without one fold, at l1 = {settings.l1:g} and l2 = {settings.l2:g}: " * (own is not whole)
            raise _Ended(replace(ending, reason=place + ending.reason))
        reached = own.in_first_coordinates(solution.verdict.point)
        self._starts[rows.fold] = [] if reached is None else [reached / stretch]
        return solution

    def snapshot(self) -> RunState:
        starts = self._starts | (self._together.iterates() if self._together else {})
        state = replace(super().snapshot(), path=list(self._path), best_point=self._best_point)
        return replace(state, starts=starts) if self._together or self.job.path.folds else state

    def resume(self, state: RunState) -> None:
        super().resume(state)
        self._path, self._best_point = state.path, state.best_point
        self._starts.update(state.starts or ({} if state.point is None else {NO_FOLD: [state.point]}))

    def outputs(self, ending: Ending) -> Outputs:
        self.reported["path"] = tuple(self._path)
        return super().outputs(ending)
