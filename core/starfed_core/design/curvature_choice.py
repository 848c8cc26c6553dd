"""Whether the agents are asked for whole curvature matrices, by what those would cost."""

import math

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import packed_size
from starfed_core.base.errors import InputError
from starfed_core.design.harmonise import Site
from starfed_core.job.tables import Job
from starfed_core.protocol.documents import Plan
from starfed_core.protocol.moments import Moments


def allows_matrices(job: Job, sites: list[Site]) -> bool:
    return job.method.curvature != "none" and all(site.description.allows_matrices for site in sites)


def widest_first_reply(agents: int) -> int:
    """In columns. The server keeps each site's matrix, and gives those a quarter of the room of the Hessians."""
    return min(math.isqrt(limits.MATRIX_BYTES // (16 * agents)), limits.NARROW)


def expected_entries(plan: Plan, moments: Moments) -> float:
    """At most about so many entries of a site's matrix are not zero. A row fills one column of each term."""
    if plan.design.indices:
        by_row = moments.nonzero.sum() / moments.rows + plan.intercept
        pairs = np.minimum(moments.nonzero * by_row, plan.design.width).sum() / 2 + plan.design.width
    else:
        widths = np.array([1] * plan.intercept + plan.design.term_widths, dtype=float)
        pairs = widths.sum() + np.triu(np.minimum(np.outer(widths, widths), moments.rows), 1).sum()
    return min(float(pairs) * plan.outputs**2, packed_size(plan.size))


def use_matrices(job: Job, sites: list[Site], size: int, are_needed: bool, entries: float | None = None) -> bool:
    """`entries` is None where the sites hold no rows, and their matrices are taken to be dense."""
    numbers = packed_size(size) if entries is None else min(packed_size(size), 3 * entries)
    fits = size <= limits.MATRIX_WIDTH and 8 * len(sites) * numbers <= limits.MATRIX_BYTES
    if job.method.curvature != "matrix" and not are_needed:
        is_worth_it = size <= limits.NARROW or (entries is not None and _pays_when_wide(job, sites, size, entries))
        return allows_matrices(job, sites) and fits and is_worth_it
    instead = 'name = "rgem" with curvature = "auto" needs none'
    if forbidding := [site.name for site in sites if not site.description.allows_matrices]:
        raise InputError(f"the method needs curvature matrices, which site {forbidding[0]!r} forbids; {instead}")
    if not fits:
        raise InputError(
            f"{size:,} coefficients at {len(sites):,} agents are too wide for curvature matrices (the limits are "
            f"{limits.MATRIX_WIDTH:,} coefficients and {limits.MATRIX_BYTES >> 20} MiB in all); {instead}"
        )
    return True


def _pays_when_wide(job: Job, sites: list[Site], size: int, entries: float) -> bool:
    """It does if standard errors need it, or if it costs no more gradients' worth of bytes than a narrow one.
    With an l1 penalty, curvature on a working set is cheaper."""
    if any(model.l1 for model in job.models()) or job.model.constraint != "none" or job.method.steps == "paper":
        return False
    has_rows_to_spare = sum(site.description.rows for site in sites) > size
    infers = job.model.inference and all(model.is_unpenalised for model in job.models()) and has_rows_to_spare
    return infers or (has_rows_to_spare and entries <= size * limits.NARROW / 2)
