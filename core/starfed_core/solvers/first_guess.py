"""A start from the sites' first replies. For least squares it is the answer.

If the columns were normal, the label's mean would be a straight line in the predictor, as far as their sums can tell.
So the guess is least squares on that line, whose slope depends in turn on the predictor's variance.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.base.errors import Overflow
from starfed_core.design.first_replies import PooledProducts, in_basis, pooled_products
from starfed_core.design.harmonise import Site
from starfed_core.job.data_table import Selection
from starfed_core.maths.families.base import Family
from starfed_core.maths.loss import Loss
from starfed_core.maths.penalties import Penalty
from starfed_core.maths.prox import DenseMetric, project
from starfed_core.protocol.documents import Plan

_TURNS = 8
_MOST_VARIANCE = 25.0
"""Of the predictor. Where a line parts the classes it would grow without end."""
_RIDGE = 1e-11
"""Of the diagonal."""


def first_guess(sites: Sequence[Site], plan: Plan, selection: Selection, loss: Loss, penalty: Penalty) -> Vector | None:
    """In the plan's coordinates, from whichever of these sites sent sums. None if they give no guess."""
    return guess_from(pooled_products(sites, plan, selection), plan, loss, penalty)


def guess_from(
    sums: PooledProducts | None, plan: Plan, loss: Loss, penalty: Penalty, gram: Matrix | None = None
) -> Vector | None:
    """`gram` is that of the plan's basis, where the sites have summed it with all its digits."""
    if sums is None or not isinstance(loss, Family) or not loss.is_inner_mean(sums.label_mean):
        return None
    with contextlib.suppress(Overflow), np.errstate(all="ignore"):
        x = _guess(sums, plan, loss, penalty, sums.gram_in(plan) if gram is None or sums.is_tilted else gram)
        return x if np.isfinite(x).all() else None
    return None


def _guess(sums: PooledProducts, plan: Plan, family: Family, penalty: Penalty, gram: Matrix) -> Vector:
    metric, x = DenseMetric(gram, _RIDGE), project(penalty, np.zeros(plan.size))
    for _ in range(_TURNS):
        line = WorkingLine.at(x, sums, plan, family, gram)
        x = metric.step(penalty, line.gradient(x, sums, plan, gram), x, line.slope)
    return x


class WorkingLine(NamedTuple):
    """The label's mean, as a straight line in the predictor."""

    slope: float
    centre: float
    label_mean: float

    @classmethod
    def at(cls, x: Vector, sums: PooledProducts, plan: Plan, family: Family, gram: Matrix) -> WorkingLine:
        first, mass = in_basis(plan, sums.gram[0]) @ x + sums.by_offset[0], float(sums.gram[0, 0])
        second = x @ (gram @ x + 2 * in_basis(plan, sums.by_offset)) + sums.offset_squares
        variance = _within_bounds(second / mass - (first / mass) ** 2)
        return cls(*family.working_line(sums.label_mean, variance), sums.label_mean)

    def gradient(self, x: Vector, sums: PooledProducts, plan: Plan, gram: Matrix) -> Vector:
        """Of the mean loss over the rows of these sums, were the line true."""
        totals, by_label, by_offset = (in_basis(plan, each) for each in (sums.gram[0], sums.by_label, sums.by_offset))
        return np.asarray(
            self.slope * (gram @ x + by_offset - self.centre * totals) + self.label_mean * totals - by_label
        )


def null_guess(sums: PooledProducts | None, loss: Loss) -> float | None:
    """The intercept that would fit best beside the offsets alone."""
    if sums is None or not isinstance(loss, Family) or not loss.is_inner_mean(sums.label_mean):
        return None
    offset = float(sums.by_offset[0])
    return loss.working_line(sums.label_mean, _within_bounds(sums.offset_squares - offset**2))[1] - offset


def _within_bounds(variance: float) -> float:
    return float(np.clip(np.nan_to_num(variance), 0, _MOST_VARIANCE))
