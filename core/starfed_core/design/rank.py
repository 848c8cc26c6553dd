"""The one place that decides a design's rank. The solver and the inference both work on the columns that it leaves.

An unpenalised design is looked into when its Hessian calls for that. A well-conditioned one costs nothing here.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from starfed_core.base.arrays import Indices, Matrix, Vector
from starfed_core.base.errors import InputError, listing
from starfed_core.design.aliases import Aliases, aliases_of
from starfed_core.design.first_replies import PooledProducts
from starfed_core.design.planning import PooledSummary
from starfed_core.maths.loss import Loss
from starfed_core.maths.orthogonalising import WORTH_REPLACING, Orthogonaliser
from starfed_core.maths.rounding import is_level
from starfed_core.maths.spectra import collinear_coordinates, is_clearly_definite, null_space
from starfed_core.protocol.coordinates import (
    by_column,
    carried_over,
    fitted_terms,
    from_columns,
    kept_columns,
    term_names,
)
from starfed_core.protocol.documents import Basis, Plan
from starfed_core.protocol.ledger import Layout
from starfed_core.protocol.operations.design_sums import DesignGram
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.progress import Progress
from starfed_core.runtime.sites import Sites

_MOST_PASSES, _MOST_SECOND_LOOKS = 40, 6
_ROUNDED_CONSTANT = 1e-20
"""Of a column's squared mean. A smaller variance may be all rounding, in the last six of a double's digits."""
_CALLS_FOR_RANK, _CALLS_FOR_SECOND_LOOK = 1e-6, 1e-10
"""Least shares of its diagonal that a Hessian keeps in any direction. Below the first, the standard errors would keep
under ten digits. Once the columns are orthogonal, only rows that are fitted exactly can bring it below the second."""
_NEARLY_EXPLAINED = 1e-4
"""R's lm also drops a column that is merely far from zero, such as a year cubed. Here it must be this near to a sum
of the others when its variables are centred, too."""


class Restart(NamedTuple):
    pooled: PooledSummary
    start: Vector | None


@dataclass
class DesignReview:
    first: PooledSummary
    loss: Loss
    order: Indices
    """In which columns are offered a place."""
    spreads: Vector
    is_weighted: bool
    sites_for: Callable[[Plan], Sites]
    """Shares a plan with the sites."""
    products: PooledProducts | None = None
    """Of the first replies, if they are precise and every site's."""
    collinear: list[str] = field(default_factory=list)
    """The dropped terms, and those that they are sums of."""
    aliases: Aliases = field(default_factory=dict)
    _has_rank: bool = False
    _may_look_again: bool = True
    _looked_again_at: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._has_rank = bool(self._keeps(WORTH_REPLACING)) and not self._has_rounded_constant

    def _keeps(self, share: float) -> bool | None:
        """Whether the design has this share of its diagonal in every direction, if the first replies tell."""
        return None if self.products is None else is_clearly_definite(self.products.gram_in(self.first.plan), share)

    @property
    def is_needed_at_once(self) -> bool:
        return self._has_rounded_constant or self._keeps(_CALLS_FOR_RANK) is False

    @property
    def _has_rounded_constant(self) -> bool:
        """Centring turns a column that is constant but for rounding into noise that looks well conditioned."""
        plan = self.first.plan
        scaled = by_column(plan, self.first.second_moments)[int(plan.intercept) :, 0]
        squared_scale = np.square(plan.scale or 1.0)
        second = scaled * squared_scale
        return bool((second < _ROUNDED_CONSTANT * np.square(plan.center or 0.0)).any())

    @property
    def least_trusted(self) -> float:
        if not self._has_rank:
            return _CALLS_FOR_RANK
        return _CALLS_FOR_SECOND_LOOK if self.loss.can_separate and self._may_look_again else 0.0

    def after(self, pooled: PooledSummary, x: Vector, objective: float, is_ill: bool) -> Flow[Restart | None]:
        """After a search that ended ill-conditioned, or else partly separated. None if that ending stands."""
        looks = self._looked_again_at
        if is_ill and not self._has_rank:
            ranked = yield from self.settle_rank()
            return Restart(ranked, carried_over(x, pooled.plan, ranked.plan))
        has_fallen = not looks or (objective < looks[-1] and not is_level(objective, looks[-1]))
        if self._may_look_again and has_fallen and len(looks) < _MOST_SECOND_LOOKS:
            looks.append(objective)
            if restart := (yield from self._without_fitted_rows(pooled.plan, x)):
                return restart
        self._may_look_again = False
        return Restart(pooled, x) if is_ill else None

    def settle_rank(self) -> Flow[PooledSummary]:
        plan, self._has_rank = self.first.plan, True
        known = self.products
        gram = known.gram_in(plan) if known and not known.is_tilted else (yield from self._gram(plan))
        shift = np.zeros(len(gram))
        center, scale = np.array(plan.center or 0.0), np.array(plan.scale or 1.0)
        shift[int(plan.intercept) :] = center / scale
        sums, weight = gram[0], gram[0, 0]
        squares = gram.diagonal() + 2 * shift * sums + shift**2 * weight
        lengths = np.sqrt(np.maximum(squares, 0))
        spreads = np.concatenate([np.ones(int(plan.intercept)), self.spreads])
        tolerances = np.clip(_NEARLY_EXPLAINED * spreads, Loss.alias_tolerance, self.loss.alias_tolerance)
        columns = Orthogonaliser(np.sqrt(gram.diagonal()), tolerances * lengths, self.order)
        plan, gram = yield from self._refined(plan, columns, gram, lambda _: None)
        if not plan.columns:
            raise InputError("every feature is 0 in every row, so there is nothing to fit")
        self.collinear = list(itertools.compress(term_names(plan), columns.involved))
        self.aliases = aliases_of(self.first.plan, columns)
        return self.first if plan.basis is None else self._summary(plan, gram, bounds_each_row=not self.is_weighted)

    def _without_fitted_rows(self, old: Plan, x: Vector) -> Flow[Restart | None]:
        """A far outlier that is fitted exactly, or counts of very different sizes, also make some curvature look
        vanished. Then the other rows still determine every coefficient, and the fit goes on in a basis made of them.
        The columns' means may be the outlier's, so they are not used."""
        kept = kept_columns(old)
        plan = old.model_copy(update={"center": None, "basis": old.basis and Basis(dropped=old.basis.dropped)})
        gram, lengths = (yield from self._gram(plan, carried_over(x, old, plan))), np.zeros(len(kept))
        lengths[kept] = np.sqrt(gram.diagonal())
        columns = Orthogonaliser(lengths, Loss.alias_tolerance * lengths, self.order[kept[self.order]])
        plan, gram = yield from self._refined(plan, columns, gram, partial(carried_over, x, old), may_drop=False)
        if plan.columns < old.columns:
            return None
        typical, self._has_rank = self.loss.typical_curvature(self.first.label_spread), True
        pooled = replace(self._summary(plan, gram / typical, bounds_each_row=False), reference_curvature=gram)
        return Restart(pooled, carried_over(x, old, plan))

    def _refined(
        self,
        plan: Plan,
        columns: Orthogonaliser,
        gram: Matrix,
        point_in: Callable[[Plan], Vector | None],
        may_drop: bool = True,
    ) -> Flow[tuple[Plan, Matrix]]:
        for _ in range(_MOST_PASSES):
            before, has_changed = columns.kept, columns.refine(gram)
            plan, remain = plan.model_copy(update={"basis": _basis(columns)}), np.isin(before, columns.kept)
            if not has_changed or not (may_drop or remain.all()):
                return plan, gram[np.ix_(remain, remain)]
            gram = yield from self._gram(plan, point_in(plan))
        return plan, gram

    def _gram(self, plan: Plan, x: Vector | None = None) -> Flow[Matrix]:
        return (yield from self.sites_for(plan).summed(DesignGram(plan.columns, x), "setup")).gram.dense()

    def _summary(self, plan: Plan, gram: Matrix, bounds_each_row: bool) -> PooledSummary:
        means = gram[0] / math.sqrt(gram[0, 0]) if plan.intercept else np.zeros(len(gram))
        return replace(
            self.first,
            plan=plan,
            layout=Layout(plan.agents, plan.size),
            second_moments=from_columns(plan, gram.diagonal(), 1.0),
            means=from_columns(plan, means, 0.0),
            density=np.ones(plan.size),
            bounds_each_row=bounds_each_row,
            gram=gram,
        )


def _basis(columns: Orthogonaliser) -> Basis | None:
    dropped, replaced = np.setdiff1d(np.arange(len(columns.mixing)), columns.kept).tolist(), {}
    for column in columns.kept.tolist():
        if len(rows := np.flatnonzero(columns.mixing[:, column])) > 1:
            replaced[column] = dict(zip(rows.tolist(), columns.mixing[rows, column].tolist(), strict=True))
    return Basis(dropped=dropped, replaced=replaced) if dropped or replaced else None


def aliased_terms(plan: Plan) -> list[str]:
    return list(itertools.compress(term_names(plan), ~kept_columns(plan))) if plan.basis else []


def collinear_terms(plan: Plan, hessian: Matrix) -> list[str]:
    involved = np.asarray(by_column(plan, collinear_coordinates(hessian)).any(axis=1))
    return list(itertools.compress(fitted_terms(plan), involved))


def rank_at(hessian: Matrix) -> int:
    """Less than full only beside a site that is too old for the review, or where the loss itself has lost curvature."""
    return len(hessian) - int(null_space(hessian).shape[1])


def cancelling_weights(gram: Matrix, is_short: bool, rng: np.random.Generator) -> Vector | None:
    """Split by columns, from the Gram matrix of the sites' bases. `is_short`: some site's own columns are collinear."""
    null = null_space(gram)
    return null @ rng.standard_normal(len(null.T)) if null.size or is_short else None


def note_collinear(progress: Progress, terms: list[str]) -> None:
    if terms:
        progress.note(f"collinear or constant: {listing(terms, 30)}; these coefficients are not determined")


def note_aliased(progress: Progress, involved: Sequence[str], dropped: Sequence[str]) -> None:
    if dropped:
        progress.note(
            f"collinear or constant: {listing(involved, 30)}; "
            f"the later ones are not determined, and were dropped: {listing(dropped, 30)}"
        )
