"""How a site that has only described itself would pull on the fit, by the sums of its first reply.

Where the sites are sorted by their labels, a fit to the others alone is a poor place to wait for it.
"""

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.design.first_replies import pooled_products
from starfed_core.design.harmonise import Site
from starfed_core.job.data_table import Selection
from starfed_core.maths.families.base import Family
from starfed_core.solvers.first_guess import WorkingLine
from starfed_core.solvers.problems.finite_sum import Problem

Pull = Callable[[int], Vector]


def pulls_at(sites: Mapping[int, Site], selection: Selection, problem: Problem, x: Vector) -> Pull:
    """By how much a site's mean gradient differs from that of all sites, on the line that gave the first guess."""
    plan, family = problem.pooled.plan, problem.loss

    @cache
    def of_all() -> tuple[WorkingLine, Vector] | None:
        sums = pooled_products(list(sites.values()), plan, selection)
        if not (sums and isinstance(family, Family) and family.is_inner_mean(sums.label_mean)):
            return None
        line = WorkingLine.at(x, sums, plan, family, gram := sums.gram_in(plan))
        return line, line.gradient(x, sums, plan, gram)

    @cache
    def pull(agent: int) -> Vector:
        whole, own = of_all(), pooled_products([sites[agent]], plan, selection)
        return whole[0].gradient(x, own, plan, own.gram_in(plan)) - whole[1] if whole and own else np.zeros(len(x))

    return pull
