"""The two ways to leave rows out: by folds within every site, or a whole site at a time."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from starfed_core.analyses.validate.fold_fit import Sums
from starfed_core.base.arrays import Vector, packed_size, unpack
from starfed_core.design.first_replies import PooledProducts, in_basis, pooled_products
from starfed_core.design.planning import weighted_scale
from starfed_core.protocol.operations.design_sums import WeightedMoments, WeightedSums
from starfed_core.protocol.operations.folds import NO_FOLD, TrainingMoments
from starfed_core.protocol.operations.many_points import EvaluatePoints, PointSums
from starfed_core.runtime.flow import Flow, at_once
from starfed_core.setup.describing import FitSetup
from starfed_core.setup.folds import TrainingRows, fold_count, training_rows
from starfed_core.solvers.problems.finite_sum import Problem

Trial = tuple[int, Vector]
"""A fold, and a point for the fit without it."""


@dataclass
class Folds(ABC):
    setup: FitSetup
    problem: Problem
    """Of all rows."""

    @property
    @abstractmethod
    def numbers(self) -> list[int]:
        """Some may turn out to have no rows."""

    @abstractmethod
    def name(self, fold: int) -> str: ...

    @abstractmethod
    def products(self, fold: int) -> PooledProducts | None:
        """Of the first replies, for a guess at the fit without this fold."""

    @abstractmethod
    def evaluate(self, trials: Sequence[Trial]) -> Flow[list[Sums]]:
        """In one visit. A loss that is not finite is infinite."""

    @abstractmethod
    def training_rows(self) -> Flow[list[TrainingRows]]:
        """After the first evaluation, for each fold that has rows."""

    @abstractmethod
    def points_by_site(self, fitted: dict[int, Vector]) -> dict[int, Vector]:
        """From the certified fits: the points with which each site can score its rows, end to end."""

    @property
    def _standardises_anew(self) -> bool:
        """Without a penalty the scale changes no prediction."""
        return self.problem.pooled.plan.scale is not None and not self.problem.settings.is_unpenalised

    def _sums(self, trials: Sequence[Trial], sums: PointSums) -> list[Sums]:
        size, losses = self.problem.size, np.where(sums.overflowed > 0, np.inf, sums.values).tolist()
        parts = zip(losses, sums.gradients.reshape(-1, size), sums.hessians.reshape(-1, packed_size(size)), strict=True)
        return [
            Sums(point, loss, gradient, unpack(packed, size))
            for (_, point), (loss, gradient, packed) in zip(trials, parts, strict=True)
        ]


def _request(points: Sequence[Vector], folds: Sequence[int], moments_of: int | None = None) -> EvaluatePoints:
    each = np.ones(len(points))
    return EvaluatePoints(np.concatenate(points), np.array(folds, float), each, 0 * each, np.zeros(0), moments_of)


class FoldsWithinSites(Folds):
    _moments: TrainingMoments | None = None

    @property
    def numbers(self) -> list[int]:
        return list(range(fold_count(self.setup.job.data, self.problem.pooled.plan)))

    def name(self, fold: int) -> str:
        names = self.problem.pooled.plan.folds
        return f"fold {names[fold]!r}" if names else f"fold {fold + 1}"

    def products(self, fold: int) -> PooledProducts | None:
        return self._of_all_rows

    @cached_property
    def _of_all_rows(self) -> PooledProducts | None:
        return pooled_products(self.setup.sites, self.problem.pooled.plan, self.setup.job.data)

    def evaluate(self, trials: Sequence[Trial]) -> Flow[list[Sums]]:
        folds, points = zip(*trials, strict=True)
        sums = yield from self.problem.sites.summed(
            _request(points, folds, None if self._moments else len(self.numbers))
        )
        self._moments = self._moments or sums.moments
        return self._sums(trials, sums)

    def training_rows(self) -> Flow[list[TrainingRows]]:
        assert self._moments is not None
        moments = self._moments if self._standardises_anew else TrainingMoments(self._moments.weights)
        return at_once(training_rows(moments, self.problem.pooled.plan))

    def points_by_site(self, fitted: dict[int, Vector]) -> dict[int, Vector]:
        assert self._moments is not None
        if len(fitted) < len(training_rows(TrainingMoments(self._moments.weights), self.problem.pooled.plan)):
            return {}
        points = np.concatenate([fitted.get(fold, np.zeros(self.problem.size)) for fold in self.numbers])
        return dict.fromkeys(range(len(self.problem.sites)), points)


class SitesAsFolds(Folds):
    """A site needs no folds of its own for this. It is not asked about the fit that leaves it out."""

    @property
    def numbers(self) -> list[int]:
        return [at for at, site in enumerate(self.setup.sites) if site.description.rows]

    def name(self, fold: int) -> str:
        return f"site {self.setup.sites[fold].name!r}"

    def products(self, fold: int) -> PooledProducts | None:
        others = [site for at, site in enumerate(self.setup.sites) if at != fold]
        return pooled_products(others, self.problem.pooled.plan, self.setup.job.data)

    def evaluate(self, trials: Sequence[Trial]) -> Flow[list[Sums]]:
        places = {site: [at for at, (fold, _) in enumerate(trials) if fold != site] for site in self.numbers}
        asked, size = [site for site, own in places.items() if own], self.problem.size

        def ask(site: int) -> EvaluatePoints:
            return _request([trials[at][1] for at in places[site]], [NO_FOLD] * len(places[site]))

        replies = yield from self.problem.sites.each_read(ask, lambda _, reply: reply, among=asked)
        totals = [np.zeros((len(trials), width)) for width in (1, size, packed_size(size), 1)]
        for site, own in zip(asked, replies, strict=True):
            for total, part in zip(totals, (own.values, own.gradients, own.hessians, own.overflowed), strict=True):
                total[places[site]] += part.reshape(len(places[site]), -1)
        values, gradients, hessians, overflowed = (each.ravel() for each in totals)
        return self._sums(trials, PointSums(values, gradients, hessians, overflowed, np.zeros(0)))

    def training_rows(self) -> Flow[list[TrainingRows]]:
        shares = self.problem.pooled.shares
        found = [TrainingRows(fold, float(np.delete(shares, fold).sum())) for fold in self.numbers]
        if not self._standardises_anew:
            return found
        plan, moments = self.problem.pooled.plan, (yield from self._moments(found))
        spreads = (np.array(weighted_scale(each, plan)) for each in moments)
        return [replace(rows, spreads=own) for rows, own in zip(found, spreads, strict=True)]

    def _moments(self, folds: list[TrainingRows]) -> Flow[list[WeightedSums]]:
        """Of the columns without each site. The first replies may hold them."""
        plan, known = self.problem.pooled.plan, [self.products(each.fold) for each in folds]
        grams = [each.gram for each in known if each and each.is_precise and not each.is_tilted]
        if len(grams) == len(folds):
            return [WeightedSums(in_basis(plan, gram[0]), in_basis(plan, gram.diagonal())) for gram in grams]
        replies = yield from self.problem.sites.each(WeightedMoments(), "setup")
        by_site = np.array([[each.values, each.squares] for each in replies])
        return [WeightedSums(*np.delete(by_site, each.fold, axis=0).sum(axis=0) / each.weight) for each in folds]

    def points_by_site(self, fitted: dict[int, Vector]) -> dict[int, Vector]:
        return fitted
