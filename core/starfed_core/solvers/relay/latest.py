"""Each site's latest reply, and the sum of the quadratics that they give."""

from dataclasses import dataclass

import numpy as np

from starfed_core.base.arrays import Matrix, Vector, packed_size, unpack
from starfed_core.maths.packed import PackedMatrix
from starfed_core.solvers.certificate.stale import SiteExpansion

_SUMS_IN_A_PASS = 16
"""Between fresh sums a reply only replaces its own term, which lets rounding drift in."""


@dataclass
class Quadratic:
    """About a point that its owner knows."""

    value: float
    gradient: Vector
    packed: Vector

    def add(self, site: SiteExpansion, about: Vector, sign: float = 1.0) -> None:
        value, gradient = site.at(about)
        self.value += sign * value
        self.gradient += sign * gradient
        site.hessian.add_to(self.packed, sign)

    @property
    def hessian(self) -> Matrix:
        return unpack(self.packed, len(self.gradient))


class LatestReplies:
    def __init__(self, x: Vector, by_site: dict[int, SiteExpansion] | None = None) -> None:
        self.by_site = by_site or {}
        self._sum_afresh(x)

    def _sum_afresh(self, x: Vector) -> None:
        self._about, self._replaced = x, 0
        self._sum = Quadratic(0.0, np.zeros(len(x)), np.zeros(packed_size(len(x))))
        for agent in sorted(self.by_site):
            self._sum.add(self.by_site[agent], x)

    def put(self, agent: int, reply: SiteExpansion) -> None:
        old, self.by_site[agent] = self.by_site.get(agent), reply
        self._replaced += 1
        if self._replaced * _SUMS_IN_A_PASS >= len(self.by_site):
            return self._sum_afresh(reply.point)
        self._sum.add(reply, self._about)
        if old:
            self._sum.add(old, self._about, -1.0)

    def at(self, x: Vector, without: int | None = None) -> Quadratic:
        summed = SiteExpansion(self._about, self._sum.value, self._sum.gradient, PackedMatrix(self._sum.packed))
        found = Quadratic(*summed.at(x), self._sum.packed.copy())
        if without in self.by_site:
            found.add(self.by_site[without], x, -1.0)
        return found
