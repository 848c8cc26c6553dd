"""Whether a minimum lies where the link gives every row a chance. A small gap alone does not show that."""

from starfed_core.maths.families.bounded import ZONES, Bounded
from starfed_core.protocol.operations.reports import ExtremeRows
from starfed_core.runtime.outcome import Ending
from starfed_core.solvers.problems.finite_sum import Problem

NEEDS_NARROWER_ZONE = Ending("incomplete", "some rows lie where the loss is smoothed")
AT_BOUNDARY = Ending(
    "failed",
    "the likelihood is greatest on the boundary, where this link gives some rows a risk of exactly 0 or 1, and "
    'standard errors do not hold there. For risk ratios, fit loss = "poisson" with errors = "robust". For a risk '
    'difference or ratio, fit the logit link and add an analysis of kind = "margins"',
)
_UNTOLD = Ending("failed", "a site does not say whether its rows' risks lie between 0 and 1; upgrade Starfed there")


def instead_of_certificate(problem: Problem, rows: ExtremeRows | None) -> Ending | None:
    """How a run ends that has reached its minimum at a point with these rows, if not with a certificate."""
    if not isinstance(problem.loss, Bounded):
        return None
    if rows is None or rows.out_of_range is None:
        return _UNTOLD
    if rows.smoothed and (problem.smoothing or 0.0) > ZONES[-1]:
        return NEEDS_NARROWER_ZONE
    return AT_BOUNDARY if rows.out_of_range else None
