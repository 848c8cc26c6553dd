"""What each aliased column is a sum of, as in R's alias(). That decides which sums of coefficients are determined."""

import numpy as np

from starfed_core.maths.orthogonalising import Orthogonaliser
from starfed_core.maths.spectra import INVOLVED
from starfed_core.protocol.coordinates import term_names
from starfed_core.protocol.documents import Plan

Aliases = dict[str, dict[str, float]]
"""By aliased term: the weights of the fitted ones, on the data's scale."""
_CANCELLED = 1e-7
"""A constant that is so small a share of the means behind it is their rounding."""


def aliases_of(plan: Plan, columns: Orthogonaliser) -> Aliases:
    """`plan` has no basis yet."""
    names, lead, found = term_names(plan), int(plan.intercept), Aliases()
    for dropped in np.setdiff1d(np.arange(len(names)), columns.kept).tolist():
        own = columns.mixing[:, dropped]
        null = np.where(np.abs(own) * columns.lengths > INVOLVED * columns.lengths[dropped], own, 0.0)
        null[dropped] = 1.0
        null[lead:] /= np.array(plan.scale or 1.0)
        if plan.center is not None:
            center, first, slopes = np.array(plan.center), null[0], null[1:]
            shifts = -center * slopes
            parts = np.append(first, shifts)
            null[0] = parts.sum() if abs(parts.sum()) > _CANCELLED * np.abs(parts).sum() else 0.0
        others = (at for at in np.flatnonzero(null).tolist() if at != dropped)
        found[names[dropped]] = {names[at]: float(-null[at] / null[dropped]) for at in others}
    return found
