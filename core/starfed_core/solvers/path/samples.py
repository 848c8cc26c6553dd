"""One pass over the sites, for the loss and its derivatives at many points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from starfed_core.base.arrays import Matrix, Vector, packed_size, unpack
from starfed_core.protocol.operations.folds import TrainingMoments
from starfed_core.protocol.operations.many_points import KEPT_SHARE, EvaluatePoints, PointSums
from starfed_core.runtime.flow import Flow, Phase
from starfed_core.runtime.sites import Sites


@dataclass(eq=False)
class Curvature:
    """The Hessian at one point, which its neighbours may borrow."""

    fold: int
    point: Vector
    hessian: Matrix | None = None
    """None until the sites have answered, or if their functions are not finite there."""


@dataclass(eq=False)
class Sample:
    """A point of one fit's loss, whatever the penalty. The sums are by the rows' shares of all folds' weight."""

    fold: int
    point: Vector
    curvature: Curvature | None
    loss: float = np.inf
    gradient: Vector | None = None
    kept: float = 0.0
    """The Hessian here is at least this share of the borrowed one."""

    @property
    def is_usable(self) -> bool:
        return self.gradient is not None and self.curvature is not None and self.curvature.hessian is not None

    @property
    def has_own_curvature(self) -> bool:
        return self.curvature is not None and self.curvature.point is self.point and self.curvature.fold == self.fold


def measure(
    sites: Sites, samples: Sequence[Sample], is_quadratic: bool, phase: Phase, moments_of: int = 0
) -> Flow[TrainingMoments | None]:
    """Fills the samples in."""
    own = [each for each in samples if each.has_own_curvature]
    alike = [each.curvature if each.curvature and each.curvature.fold == each.fold else None for each in samples]
    borrowed = [
        None if is_quadratic or each.has_own_curvature else own for each, own in zip(samples, alike, strict=True)
    ]
    operation = EvaluatePoints(
        np.concatenate([each.point for each in samples]),
        np.array([float(each.fold) for each in samples]),
        np.array([float(each.has_own_curvature) for each in samples]),
        np.array([float(each is not None) for each in borrowed]),
        np.concatenate([np.zeros(0), *(each.point for each in borrowed if each)]),
        moments_of or None,
    )
    sums, size = (yield from _summed_as_they_come(sites, operation, phase)), sites.layout.size
    hessians = dict(zip(own, sums.hessians.reshape(len(own), packed_size(size)), strict=True))
    flattened = iter(sums.flattened.tolist())
    for at, each in enumerate(samples):
        each.kept = float(alike[at] is not None) if borrowed[at] is None else KEPT_SHARE * (not next(flattened))
        if not sums.overflowed[at]:
            each.loss, each.gradient = float(sums.values[at]), sums.gradients[at * size : (at + 1) * size].copy()
            if each.curvature and each in hessians:
                each.curvature.hessian = unpack(hessians[each], size)
    return sums.moments


def _summed_as_they_come(sites: Sites, operation: EvaluatePoints, phase: Phase) -> Flow[PointSums]:
    sums: list[PointSums] = []

    def add(reply: PointSums) -> None:
        sums[:] = [PointSums.add([*sums, reply], sites.layout)]

    yield from sites.each_in_order(operation, add, phase)
    return sums[0]
