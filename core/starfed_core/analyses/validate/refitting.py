"""The fits without each fold, from the sites' descriptions on. All of them share every visit."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from starfed_core.analyses.validate.fold_fit import FoldFit
from starfed_core.analyses.validate.folds import Folds, Trial
from starfed_core.base.arrays import Matrix
from starfed_core.base.errors import InputError, Overflow, listing
from starfed_core.design.curvature_choice import allows_matrices
from starfed_core.design.first_replies import pooled_products
from starfed_core.design.planning import PooledSummary
from starfed_core.maths.spectra import is_clearly_definite
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import StopRule
from starfed_core.runtime.progress import Progress
from starfed_core.setup.describing import FitSetup
from starfed_core.setup.planning_passes import review_for, summarise
from starfed_core.solvers.first_guess import guess_from
from starfed_core.solvers.path.together import matrices_for_each_fit
from starfed_core.solvers.problems.finite_sum import Problem

_MOST_PASSES = 40
_MOST_TRIALS = 4
"""Of one fit in one pass."""


@dataclass
class Refitting:
    setup: FitSetup
    kind: type[Folds]
    rule: StopRule
    progress: Progress

    def run(self, fold_names: Sequence[str]) -> Flow[tuple[Folds, list[FoldFit]]]:
        setup, settings = self.setup, self.setup.job.model
        if not allows_matrices(setup.job, setup.sites):
            raise InputError("the fits without each fold need curvature matrices, which a site forbids")
        first = yield from summarise(setup, needs_matrices=True, may_compact=False)
        first = replace(first, plan=first.plan.model_copy(update={"folds": list(fold_names)}))
        review = review_for(setup, first, settings, pooled_products(setup.sites, first.plan, setup.job.data))
        begun = None if review and review.is_needed_at_once else (yield from self._begin(first, first))
        if review and not (begun and is_clearly_definite(begun[2], review.least_trusted)):
            begun = yield from self._begin((yield from review.settle_rank()), first)
        assert begun is not None
        folds, fits, hessian = begun
        for fit in fits:
            if (names := fit.undetermined_terms(hessian)) is None:
                continue
            cause = f"the other rows do not determine {listing(names, 12) or 'the model'}"
            if settings.l1 or settings.l2:
                self.progress.warn(f"without {folds.name(fit.rows.fold)} {cause}, so only the penalty does")
            else:
                fit.fault = f"{cause}, as when a level or a column's variation is found only in the rows left out"
        yield from self._step(folds, fits)
        return folds, fits

    def _begin(self, pooled: PooledSummary, first: PooledSummary) -> Flow[tuple[Folds, list[FoldFit], Matrix]]:
        """With a multiple of the Hessian of all rows."""
        setup, settings, loss = self.setup, self.setup.job.model, self.setup.loss
        setup.sums.share_problem(pooled, settings, loss)
        sites, rng = setup.sums.sites(pooled.layout), np.random.default_rng(setup.job.method.seed)
        problem = Problem(pooled, settings, loss, sites, rng, Progress(), self.rule, follows_paper=False)
        folds, trials = self.kind(setup, problem), list[Trial]()
        if len(folds.numbers) < 2:
            raise InputError("leaving one site out needs usable rows at two sites or more")
        if matrices_for_each_fit(problem.size, len(setup.sums.names), len(folds.numbers)) < _MOST_TRIALS:
            raise InputError(f"{problem.size:,} coefficients are too many for so many folds; use fewer of either")
        for fold in folds.numbers:
            guess = guess_from(folds.products(fold), pooled.plan, loss, problem.penalty)
            trials += [(fold, x) for x in (problem.origin, problem.natural_start, guess) if x is not None]
        found = list(zip(trials, (yield from folds.evaluate(trials)), strict=True))
        rows = yield from folds.training_rows()
        starts = [[sums for (fold, _), sums in found if fold == each.fold] for each in rows]
        if not all(np.isfinite(own[1].loss) for own in starts):
            raise Overflow("the loss is not finite at the start")
        fits = [FoldFit(problem, first, each, own) for each, own in zip(rows, starts, strict=True)]
        return folds, fits, np.mean([own[1].hessian for own in starts], axis=0)

    def _step(self, folds: Folds, fits: list[FoldFit]) -> Flow[None]:
        for passes in itertools.count(1):
            for fit in (each for each in fits if each.is_open):
                yield from fit.judge()
            if not (fits := [each for each in fits if each.is_open]) or passes == _MOST_PASSES:
                break
            self.progress.gap = min(max(each.gap for each in fits), 1.0)
            trials = [(fit.rows.fold, point) for fit in fits for point in fit.trials()]
            found = list(zip(trials, (yield from folds.evaluate(trials)), strict=True))
            for fit in fits:
                fit.take([sums for (fold, _), sums in found if fold == fit.rows.fold])
        for fit in fits:
            fit.fault = f"the fit to the other rows was not certified in {_MOST_PASSES} passes"
