"""The folds of a cross-validation, as the server knows them: their number, and the rows outside each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import InputError
from starfed_core.design.harmonise import Site
from starfed_core.design.planning import PooledSummary
from starfed_core.job.data_table import MOST_FOLDS, Selection
from starfed_core.job.spelling import level_key, level_order
from starfed_core.protocol.coordinates import by_coordinate
from starfed_core.protocol.documents import Plan
from starfed_core.protocol.operations.folds import NO_FOLD, SumFolds, TrainingMoments
from starfed_core.runtime.flow import Flow
from starfed_core.setup.describing import FitSetup

_CONSTANT = 1e-12
"""Of a column's mean square: a smaller variance is rounding."""
_NO_ROWS = 1e-12
"""Of all weight."""


@dataclass(frozen=True)
class TrainingRows:
    """All of a fit's rows, or those outside one fold."""

    fold: int = NO_FOLD
    weight: float = 1.0
    """As a share of all."""
    spreads: Vector | None = None
    """Under `standardize`: each column's standard deviation in these rows, against that in all."""
    shares: Vector | None = None
    """The sites', where they are known."""

    def summary(self, whole: PooledSummary) -> PooledSummary:
        """For a fit to these rows alone, which standardises its columns by itself."""
        if self.fold == NO_FOLD:
            return whole
        update: dict[str, object] = {"without_fold": self.fold, "total_weight": whole.plan.total_weight * self.weight}
        if self.spreads is not None:
            update["scale"] = (self.spreads * (whole.plan.scale or 1.0)).tolist()
        stretch = self.stretch(whole.plan)
        return replace(
            whole,
            plan=whole.plan.model_copy(update=update),
            second_moments=whole.second_moments / self.weight / stretch**2,
            means=whole.means / stretch,
            shares=whole.shares if self.shares is None else self.shares,
        )

    def stretch(self, plan: Plan) -> Vector:
        """Times a point in the plan's coordinates, it gives that point in the coordinates of `summary`."""
        return np.ones(plan.size) if self.spreads is None else by_coordinate(plan, self.spreads)


def fold_names(sites: Sequence[Site], selection: Selection) -> list[str]:
    """Of all sites, where a column names them."""
    if not isinstance(selection.folds, str):
        return []
    keep_case = selection.letter_case == "keep"
    by_key = {level_key(name, keep_case): name for site in sites for name in site.description.folds}
    if not 2 <= len(by_key) <= MOST_FOLDS:
        raise InputError(
            f"folds takes a column of 2 to {MOST_FOLDS} values, and {selection.folds!r} has {len(by_key)} over "
            "all sites"
        )
    return sorted(by_key.values(), key=level_order)


def fold_count(selection: Selection, plan: Plan) -> int:
    return selection.folds if isinstance(selection.folds, int) else len(plan.folds)


def training_rows(sums: TrainingMoments, plan: Plan, by_site: Sequence[Vector] = ()) -> list[TrainingRows]:
    """For each fold that has rows. `by_site` are the sites' own weights."""
    found = []
    for fold, weight in enumerate(sums.weights.tolist()):
        if min(weight, 1 - weight) < _NO_ROWS:
            continue
        spreads = None
        if sums.values is not None and sums.squares is not None:
            means, squares = (
                each.reshape(len(sums.weights), -1)[fold] / weight for each in (sums.values, sums.squares)
            )
            if len(means) != plan.columns:
                raise InputError("the sites' moments of the folds are not those of the design's columns")
            variance = squares - means**2
            spreads = np.sqrt(np.where(variance > _CONSTANT * squares, variance, 1.0))[int(plan.intercept) :]
        at_sites = [own[fold] for own in by_site]
        shares = np.array(at_sites) / weight if by_site else None
        found.append(TrainingRows(fold, weight, spreads, shares))
    if len(found) < 2:
        raise InputError("folds: all rows fall into one fold, since there are too few rows or clusters")
    return found


def gather_training_rows(setup: FitSetup, plan: Plan) -> Flow[list[TrainingRows]]:
    sites = setup.sums.sites_with_plan(plan.model_copy(update={"compact": False}))
    replies = yield from sites.each(SumFolds(fold_count(setup.job.data, plan)), "setup")
    return training_rows(TrainingMoments.add(replies, sites.layout), plan, [each.weights for each in replies])
