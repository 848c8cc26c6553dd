"""The passes that all penalties and all folds share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from starfed_core.base import limits
from starfed_core.base.arrays import Vector, packed_size
from starfed_core.base.errors import Overflow
from starfed_core.job.tables import ModelSettings
from starfed_core.protocol.coordinates import penalty_for
from starfed_core.protocol.operations.folds import NO_FOLD
from starfed_core.runtime.flow import Flow
from starfed_core.setup.folds import TrainingRows, training_rows
from starfed_core.solvers.path.grid import least_l1_for_no_term, no_term
from starfed_core.solvers.path.samples import Curvature, Sample, measure
from starfed_core.solvers.path.search import Fitted, PathSearch, Target
from starfed_core.solvers.path.trials import next_trials
from starfed_core.solvers.problems.finite_sum import Problem

_MOST_PASSES = 60
_THRIFTY_PASSES = 4
"""Most fits are nearly done after so many, and the rest can afford Hessians of their own."""
MOST_WAITING = 256
"""Replies are added up as they come, so the server holds only those of the requests in flight."""
_MATRIX_BYTES_IN_A_REPLY = 32 * 2**20


def matrices_for_each_fit(size: int, sites: int, folds: int) -> int:
    """How many Hessians each fold's search may ask for in one pass."""
    return min(_MATRIX_BYTES_IN_A_REPLY, limits.MATRIX_BYTES // min(sites, MOST_WAITING)) // (
        8 * packed_size(size) * (folds + 1)
    )


@dataclass
class AllAtOnce:
    problem: Problem
    """Of all rows. Its own penalty counts only for its constraint."""
    folds: int
    most_matrices: int
    searches: list[PathSearch] = field(default_factory=list)
    """That on all rows first."""

    def begin(self, starts: Mapping[int, Sequence[Vector]], guesses: Sequence[Vector]) -> Flow[None]:
        """The first pass, which also tells of the folds. `starts` are further points to try, by fold, and
        `guesses` are for all."""
        problem, samples = self.problem, dict[int, list[Sample]]()
        for fold in range(NO_FOLD, self.folds):
            known = [each for each in starts.get(fold, ()) if len(each) == problem.size]
            points = [problem.natural_start, *known, *guesses][: self.most_matrices]
            first = Curvature(fold, points[0])
            own = [Sample(fold, x, first if problem.is_quadratic else Curvature(fold, x)) for x in points]
            samples[fold] = [Sample(fold, problem.origin, None), *own]
        asked = [each for own in samples.values() for each in own]
        moments = yield from measure(problem.sites, asked, problem.is_quadratic, "training", self.folds)
        rows = [TrainingRows(), *(training_rows(moments, problem.pooled.plan) if moments else ())]
        self.searches = [PathSearch(problem, each, samples[each.fold]) for each in rows]
        if not all(each.has_a_point for each in self.searches):
            raise Overflow("the loss is not finite at the start")

    def iterates(self) -> dict[int, list[Vector]]:
        """By fold, for a checkpoint: the best points so far, the least penalised first."""
        bases = {own.rows.fold: dict.fromkeys(each.base for each in own.targets[::-1]) for own in self.searches}
        return {fold: [each.point for each in own if each] for fold, own in bases.items() if any(own)}

    def fit(self, models: Sequence[ModelSettings]) -> Flow[None]:
        yield from self._run(lambda _: models, None)

    def fit_down_from_no_term(self, models_from: Callable[[float], Sequence[ModelSettings]]) -> Flow[float | None]:
        """`models_from` takes the least l1 that leaves no term, which is returned. It is found on the way: each pass
        foresees it better, and no point is certified before the model with no term is."""
        return self._run(models_from, Target(no_term(self.problem.penalty)))

    def _run(self, models_from: Callable[[float], Sequence[ModelSettings]], null: Target | None) -> Flow[float | None]:
        whole, largest = self.searches[0], 0.0
        for number in range(_MOST_PASSES):
            if null and null.is_open:
                yield from whole.judge(null)
                largest = self._foreseen_l1(null)
                self._aim(models_from(largest), keeps_targets=number > 0)
            elif not number:
                self._aim(models_from(largest), keeps_targets=False)
            is_settled = null is None or null.fitted is not None
            for search in self.searches:
                for target in search.targets:
                    if target.is_open:
                        yield from search.judge(target, is_settled)
            self._report()
            if not (is_settled or (null and null.is_open)) or not (yield from self._step(number, null)):
                break
        return largest if null and null.fitted else None

    def _step(self, number: int, null: Target | None) -> Flow[bool]:
        """False if nothing is left to try."""
        whole, targets = self.searches[0], {search: list(search.targets) for search in self.searches}
        targets[whole] += [null] if null else []
        worst = max((each.gap for own in targets.values() for each in own if each.is_open), default=0.0)
        is_urgent = number >= _THRIFTY_PASSES
        trials = {
            search: next_trials(search, own, self.most_matrices, is_urgent, None if search is whole else whole)
            for search, own in targets.items()
        }
        if asked := [each for own in trials.values() for each in own]:
            is_quadratic = self.problem.is_quadratic
            may_be_last = is_quadratic or worst**3 < self.problem.tolerance
            yield from measure(self.problem.sites, asked, is_quadratic, "certificate" if may_be_last else "training")
        for search, own in targets.items():
            search.take([*filter(None, (each.base for each in own)), *trials[search]])
        return bool(asked)

    def _foreseen_l1(self, null: Target) -> float:
        assert null.base is not None
        gradient, hessian = self.searches[0].derivatives(null.base)
        return least_l1_for_no_term(self.problem.settings, self.problem.pooled, gradient + hessian @ null.step)

    def _aim(self, models: Sequence[ModelSettings], keeps_targets: bool) -> None:
        penalties = [penalty_for(each, self.problem.pooled.plan) for each in models]
        for search in self.searches:
            own = [search.on_own_scale(each) for each in penalties]
            pairs = zip(search.targets, own, strict=True) if keeps_targets else ()
            search.targets = [replace(target, penalty=each) for target, each in pairs] or list(map(Target, own))

    def _report(self) -> None:
        """The run's progress is that of the point which is furthest behind."""
        progress, last = self.problem.progress, self.searches[0].targets[-1].base
        progress.gap = min(max(each.gap for search in self.searches for each in search.targets), 1.0)
        progress.point = last.point.copy if last else progress.point

    def fitted(self) -> dict[int, list[Fitted | None]]:
        """By fold and model; None where the steps stalled."""
        return {search.rows.fold: [each.fitted for each in search.targets] for search in self.searches}
