"""What the replies so far say against the convexity of the sites' own functions."""

from dataclasses import dataclass, field

from starfed_core.base.arrays import Vector
from starfed_core.maths.concavity import is_under_tangent

_LATEST_KEPT = 4


@dataclass
class Tangents:
    """A convex sum lies above each of its tangents. The first is kept, and the latest few."""

    shows_concavity: bool = False
    _kept: list[tuple[Vector, float, Vector]] = field(default_factory=list)

    def record(self, x: Vector, value: float, gradient: Vector, is_a_site_concave: bool) -> None:
        self.shows_concavity |= is_a_site_concave
        for point, other, slope in self._kept:
            size, move = abs(self._kept[0][1]), x - point
            self.shows_concavity |= is_under_tangent(other, float(slope @ move), value, size)
            self.shows_concavity |= is_under_tangent(value, -float(gradient @ move), other, size)
        self._kept = [*self._kept[:1], *self._kept[1:][1 - _LATEST_KEPT :], (x.copy(), value, gradient)]
