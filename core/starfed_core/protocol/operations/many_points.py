"""A site's values and derivatives at many points at once, each over all its rows or without one fold."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Vector, packed_size
from starfed_core.base.errors import BadMessage
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.message import Group, Message
from starfed_core.protocol.operation import Local, Query
from starfed_core.protocol.operations.derivatives import packed_hessian
from starfed_core.protocol.operations.folds import TrainingMoments, points_by_fold, rows_without
from starfed_core.protocol.slots import MAIN, Array, Length, Number, sized

KEPT_SHARE = 0.5
"""Of the curvature at a reference point. With so much left, the Hessian there still bounds the gap."""
_TOO_LARGE = 1e30
"""Of a mean loss. A step to such a point has failed, and its sums would overflow a secure sum."""


@dataclass(frozen=True)
class PointSums(Message):
    """Each in the order of the points that it was asked for, end to end."""

    values: Annotated[Vector, Array("values", Disclosure.LOSS, Length.ANY)]
    gradients: Annotated[Vector, Array(MAIN, Disclosure.GRADIENT, Length.ANY)]
    hessians: Annotated[Vector, Array("hessians", Disclosure.CURVATURE_MATRIX, Length.ANY)]
    overflowed: Annotated[Vector, Array("overflowed", Disclosure.EXTREME_ROWS, Length.ANY)]
    """1 where the function is not finite; its other parts are then 0. A sum of these, or the next, counts sites."""
    flattened: Annotated[Vector, Array("flattened", Disclosure.EXTREME_ROWS, Length.ANY)]
    """For each reference: 1 unless every row keeps `KEPT_SHARE` of its curvature there."""
    moments: Annotated[TrainingMoments | None, Group(TrainingMoments)] = None


@dataclass(frozen=True)
class EvaluatePoints(Query[PointSums]):
    wire_name = "points"
    reply = PointSums
    points: Annotated[Vector, Array(MAIN, length=Length.ANY)]
    folds: Annotated[Vector, Array("folds", length=Length.ANY)]
    with_hessian: Annotated[Vector, Array("hessian", length=Length.ANY)]
    with_reference: Annotated[Vector, Array("reference", length=Length.ANY)]
    """These two are 1 or 0 for each point."""
    references: Annotated[Vector, Array("references", length=Length.ANY)]
    moments_of: Annotated[float | None, Number("moments")] = None
    """The number of folds, if their moments are wanted too."""

    def answer(self, local: Local) -> PointSums:
        size, count = local.holding.size, len(self.folds)
        points, positions = points_by_fold(self.points, self.folds, size)
        curved, compared = (_places(each, count) for each in (self.with_hessian, self.with_reference))
        references = sized("the references", self.references, len(compared) * size).reshape(-1, size)
        if len(curved) * packed_size(size) > limits.MESSAGE_NUMBERS:
            raise BadMessage("it asks for more matrices than a message holds")
        values, overflowed, flattened = np.zeros(count), np.zeros(count), np.ones(len(compared))
        gradients, hessians = np.zeros((count, size)), np.zeros((len(curved), packed_size(size)))
        for fold, own in positions.items():
            rows = rows_without(local, fold)
            for at in own:
                value, gradient = rows.value_and_gradient(points[at])
                if not (abs(value) < _TOO_LARGE and np.isfinite(gradient).all()):
                    overflowed[at] = 1.0
                    continue
                values[at], gradients[at] = value, gradient
                if at in curved:
                    hessians[curved[at]] = packed_hessian(rows, points[at]).packed()
                if at in compared:
                    flattened[compared[at]] = not rows.keeps_curvature(points[at], references[compared[at]], KEPT_SHARE)
        moments = TrainingMoments.of(local, int(self.moments_of)) if self.moments_of else None
        return PointSums(values, gradients.ravel(), hessians.ravel(), overflowed, flattened, moments)

    def check(self, reply: PointSums) -> None:
        count = len(self.folds)
        sized("the values", reply.values, count)
        sized("the gradients", reply.gradients, len(self.points))
        matrices = int(np.count_nonzero(self.with_hessian)) * packed_size(len(self.points) // count)
        sized("the matrices", reply.hessians, matrices)
        sized("the overflows", reply.overflowed, count)
        sized("the comparisons", reply.flattened, int(np.count_nonzero(self.with_reference)))
        if (reply.moments is None) != (self.moments_of is None):
            raise BadMessage("it does not say what was asked of the folds")
        if reply.moments and self.moments_of:
            reply.moments.check(int(self.moments_of))


def _places(flags: Vector, count: int) -> dict[int, int]:
    """For each point that is flagged, its place among those."""
    return {at: place for place, at in enumerate(np.flatnonzero(sized("a list of flags", flags, count)).tolist())}
