"""A path of penalties, each fit starting from the last, and then the one that scores best on held-out rows."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from starfed_core.analyses.base import RunState
from starfed_core.analyses.sum_fit import SumFit
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import InputError
from starfed_core.design.harmonise import Site
from starfed_core.design.site_warnings import lost_rows
from starfed_core.job.tables import ModelSettings
from starfed_core.results.outputs import Outputs
from starfed_core.results.path import Choice, PathPoint
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import CERTIFIED, Ending
from starfed_core.solvers.minimiser import Solution


class PathFit(SumFit):
    _path: Sequence[PathPoint] = ()
    _best_point: Vector | None = None

    @property
    def needs_test_data(self) -> bool:
        return not self.job.data.holdout

    def fit(self, sites: list[Site]) -> Flow[Ending]:
        yield from self._set_up(sites)
        sites, models = self.setup.sites, self.job.models()
        if not any(site.description.held_out for site in sites):
            lost = "; ".join(itertools.islice(lost_rows(sites, self.job.data), 3))
            has_files = any(site.description.held_out_dropped for site in sites)
            cause = f"but none is usable: {lost}" if has_files else "so set data.holdout or data.test_files"
            raise InputError(f"[path] chooses by held-out rows, {cause}")
        for settings in models[len(self._path) :]:
            solution = yield from self._solve(settings, with_inference=False)
            if (ending := solution.verdict.ending) and ending is not CERTIFIED:
                return ending
            yield from self._record(settings, solution)
        chosen, self.start = models[self._best()], self._best_point
        self.reported["chosen"] = Choice(chosen.l1, chosen.l2, self.job.path.metric)
        return (yield from self._fit_and_report(chosen))

    def _record(self, settings: ModelSettings, solution: Solution) -> Flow[None]:
        assert self.minimiser is not None
        scores, verdict = (yield from self._score(solution)), solution.verdict
        nonzero = int(np.count_nonzero(verdict.point[solution.problem.penalty.penalised]))
        self._path = [*self._path, PathPoint(settings.l1, settings.l2, verdict.objective, nonzero, scores.overall)]
        self.start = self.minimiser.in_first_coordinates(verdict.point)
        if self._best() == len(self._path) - 1:
            self._best_point = self.start

    def _best(self) -> int:
        return int(np.argmin([entry.overall.badness(self.job.path.metric) for entry in self._path]))

    def snapshot(self) -> RunState:
        return replace(super().snapshot(), path=list(self._path), best_point=self._best_point)

    def resume(self, state: RunState) -> None:
        super().resume(state)
        self._path, self._best_point = state.path, state.best_point

    def outputs(self, ending: Ending) -> Outputs:
        self.reported["path"] = tuple(self._path)
        return super().outputs(ending)
