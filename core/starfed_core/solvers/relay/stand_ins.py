"""How a site that has only described itself would pull on the fit, by the sums of its first reply.

Where the sites are sorted by their labels, a fit to the others alone is a poor place to wait for it.
"""

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.design.first_replies import PooledProducts, in_basis, pooled_products
from starfed_core.design.harmonise import Site
from starfed_core.job.data_table import Selection
from starfed_core.maths.families.base import Family
from starfed_core.solvers.first_guess import _within_bounds
from starfed_core.solvers.problems.finite_sum import Problem

Pull = Callable[[int], Vector]


def pulls_at(sites: Mapping[int, Site], selection: Selection, problem: Problem, x: Vector) -> Pull:
    """By how much a site's mean gradient differs from that of all sites, on the line that gave the first guess."""
    plan, family = problem.pooled.plan, problem.loss

    @cache
    def of_all() -> PooledProducts | None:
        return pooled_products(list(sites.values()), plan, selection)

    @cache
    def pull(agent: int) -> Vector:
        whole, own = of_all(), pooled_products([sites[agent]], plan, selection) if agent in sites else None
        if not (whole and own and isinstance(family, Family) and family.is_inner_mean(whole.label_mean)):
            return np.zeros(len(x))
        gram, mass = whole.gram_in(plan), float(whole.gram[0, 0])
        first = in_basis(plan, whole.gram[0]) @ x + whole.by_offset[0]
        second = x @ (gram @ x + 2 * in_basis(plan, whole.by_offset)) + whole.offset_squares
        slope, centre = family.working_line(whole.label_mean, _within_bounds(second / mass - (first / mass) ** 2))

        def gradient(sums: PooledProducts) -> Vector:
            totals, by_label, by_offset = (
                in_basis(plan, each) for each in (sums.gram[0], sums.by_label, sums.by_offset)
            )
            return slope * (sums.gram_in(plan) @ x + by_offset - centre * totals) + whole.label_mean * totals - by_label

        return gradient(own) - gradient(whole)

    return pull
