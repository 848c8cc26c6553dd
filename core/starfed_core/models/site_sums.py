"""A site's share of a model's loss: the sum of weight times loss over its rows, divided by the weight of all sites."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Self

import numpy as np

from starfed_core.base.arrays import Indices, Mask, Matrix, Vector, pack, total
from starfed_core.base.errors import BadMessage
from starfed_core.maths.loss import Loss
from starfed_core.maths.packed import PackedMatrix
from starfed_core.models.observations import Observations, scaled_gram
from starfed_core.models.row_minimums import RowMinimums
from starfed_core.protocol.coordinates import by_column, from_columns
from starfed_core.protocol.documents import Plan
from starfed_core.protocol.moments import ColumnMoments, matrix_moments
from starfed_core.protocol.operations.folds import FoldedRows
from starfed_core.protocol.operations.reports import HeldOutSums, InferenceSums

_FITTED_EXACTLY = 1e-5
"""A row whose slope and curvature are both smaller has a predictor some twelve units beyond where it would count."""


@dataclass(frozen=True)
class SiteFolds:
    data: Observations
    """Of all folds."""
    numbers: Callable[[], Indices]
    in_all_columns: Callable[[], Observations] | None
    """The same rows, where `data` has only the columns that the site holds."""

    def to_score(self) -> Observations:
        return self.in_all_columns() if self.in_all_columns else self.data


@dataclass(frozen=True)
class SiteRows:
    data: Observations
    plan: Plan
    held_out: Callable[[], Observations]
    minimums: RowMinimums
    folds: SiteFolds | None = None
    scores_a_fold: bool = False

    def without(self, fold: int) -> SiteRows:
        if (folds := self.folds) is None:
            raise BadMessage("it asks about folds, and the job has none")
        is_in = folds.numbers() == fold
        held_out = cache(lambda: folds.to_score().where(is_in))
        return replace(self, data=folds.data.where(~is_in), held_out=held_out, scores_a_fold=True)


class SiteSums[OwnLoss: Loss](FoldedRows):
    def __init__(self, site: SiteRows, loss: OwnLoss) -> None:
        self._site, self._data, self._plan, self._loss = site, site.data, site.plan, loss
        self.rows, self._width = site.data.matrix.shape
        self.size = self._width * site.plan.outputs + site.plan.further
        self._entries_per_row = site.data.matrix.size / max(self.rows, 1)

    @cached_property
    def _shares(self) -> Vector:
        return self._data.weights / self._plan.total_weight

    def _over(self, site: SiteRows) -> Self:
        """The same model, on other rows."""
        return type(self)(site, self._loss)

    @property
    def weight(self) -> float:
        return float(self._shares.sum())

    def rows_that_count(self, x: Vector) -> int:
        """All but those that are fitted exactly at this point, where a row can be."""
        return int(self.rows)

    def without_fold(self, fold: int) -> Self:
        return self._over(self._site.without(fold))

    def scores(self, points: Matrix) -> list[HeldOutSums]:
        own = self._over(replace(self._site, held_out=cache(self._site.held_out)))
        return [own._fold_sums(x) if self._site.scores_a_fold else own.held_out_sums(x) for x in points]

    def _fold_sums(self, x: Vector) -> HeldOutSums:
        """A fold's loss follows from those with and without it, so there is nothing to withhold."""
        sums = self.held_out_sums(x)
        return replace(sums, withheld=None, deviance=2 * sums.loss)

    def weighted_sums(self) -> tuple[Vector, Vector]:
        squares = total([(chunk.matrix**2).T @ chunk.weights for chunk in self._data.chunks(self._entries_per_row)])
        return self._data.transposed @ self._shares, squares / self._plan.total_weight

    def unweighted_gram(self) -> Matrix:
        parts = (
            scaled_gram(each.matrix, np.ones(len(each.labels))) for each in self._data.chunks(self._entries_per_row)
        )
        return sum(parts, np.zeros((self._width, self._width)))

    def design_moments(self) -> ColumnMoments:
        moments, design = matrix_moments(self._data.matrix).take(slice(self._plan.intercept, None)), self._plan.design
        if self._site.minimums.cell > 1 and len(moments.mean) == design.width and design.terms:
            is_number = [all(factor.levels is None for factor in term) for term in design.terms]
            moments = moments.with_zeros_hidden(np.repeat(is_number, design.term_widths))
        return moments.message()


class ChunkedSums[OwnLoss: Loss](SiteSums[OwnLoss]):
    """Where each row has a loss of its own. Matrices are summed over chunks of rows, so their copies stay small."""

    @abstractmethod
    def _chunk_hessian(self, chunk: Observations, x: Vector) -> Matrix:
        """By the rows' weights, not their shares."""

    @abstractmethod
    def _scores(self, chunk: Observations, x: Vector) -> tuple[Any, Vector]:
        """Each row's score is a row of the matrix times its factor."""

    @abstractmethod
    def _pull_of_rows(self, data: Observations, x: Vector) -> tuple[Vector, Vector]:
        """The size of each row's slope and of its curvature; of several, the largest."""

    def rows_that_count(self, x: Vector) -> int:
        pulls = (np.maximum(*self._pull_of_rows(chunk, x)) for chunk in self._data.chunks(self._entries_per_row))
        return sum(int(np.count_nonzero(each >= _FITTED_EXACTLY)) for each in pulls)

    def hessian(self, x: Vector) -> Matrix:
        return self._summed(lambda chunk: self._chunk_hessian(chunk, x)) / self._plan.total_weight

    def hessian_on(self, x: Vector, chosen: Mask) -> Matrix:
        columns = np.asarray(by_column(self._plan, chosen).any(axis=1))
        if not chosen.any():
            return np.zeros((0, 0))
        data, whole = replace(self._data, matrix=self._data.matrix[:, columns]), from_columns(self._plan, columns, True)
        hessian = type(self)(replace(self._site, data=data), self._loss).hessian(x[whole])
        return np.asarray(hessian[np.ix_(chosen[whole], chosen[whole])])

    def _summed(self, matrix_of: Callable[[Observations], Matrix]) -> Matrix:
        chunks = self._data.chunks(self._entries_per_row if self._plan.outputs == 1 else self.size)
        return sum(map(matrix_of, chunks), np.zeros((self.size, self.size)))

    def gram(self, x: Vector | None) -> Matrix:
        data, gram = self._data, np.zeros((self._width, self._width))
        if x is not None:
            slopes, curvatures = self._pull_of_rows(data, x)
            counts = self._site.minimums.at_least(np.maximum(slopes, curvatures), _FITTED_EXACTLY)
            data = replace(data, weights=data.weights * curvatures * counts)
        for chunk in data.chunks(self._entries_per_row):
            gram += scaled_gram(chunk.matrix, np.sqrt(chunk.weights / self._plan.total_weight))
        return gram

    def _inference_sums(self, x: Vector) -> InferenceSums:
        """Those that every model has."""
        if self._data.clusters is None:
            squared = self._summed(lambda chunk: scaled_gram(*self._scores(chunk, x)))
        else:
            squared = self._data.squared_scores(*self._scores(self._data, x))
        return InferenceSums(float(self.rows), float(np.log(self._data.weights).sum()), PackedMatrix(pack(squared)))
