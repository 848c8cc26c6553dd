"""The knots and breaks that a formula leaves to the quantiles of all sites' rows."""

import numpy as np

from starfed_core.aggregation.base import Aggregation
from starfed_core.base.errors import BadMessage, InputError, Overflow
from starfed_core.design.pooled_constants import Constants
from starfed_core.job.arguments import Intervals, Spline, quantiles_in
from starfed_core.job.expression import Node
from starfed_core.job.spelling import spell_number
from starfed_core.protocol.histograms import Histogram, moments_of
from starfed_core.protocol.operation import Kinds
from starfed_core.protocol.operations.quantiles import CountUpTo, SendHistograms, SiteHistograms, SumHistograms
from starfed_core.runtime.flow import Flow
from starfed_core.setup.quantiles import Distributions


def operations_for_knots(sums: Aggregation) -> Kinds:
    if not sums.job.data.roles.quantile_calls:
        return ()
    return (SendHistograms,) if sums.shows_single_sites else (SumHistograms, CountUpTo)


def learn_knots(sums: Aggregation) -> Flow[Constants]:
    calls = sums.job.data.roles.quantile_calls
    wanted = list(map(quantiles_in, calls))
    padded = np.array([np.resize(each, max(map(len, wanted))) for each in wanted])
    try:
        distributions = yield from _distributions(sums, len(calls))
        found = yield from distributions.quantiles(padded)
    except (BadMessage, Overflow) as error:
        raise InputError(f"the counts for {calls[0].text} cannot be used: {error}") from None
    constants = {}
    for call, own, values, mass in zip(calls, wanted, found.tolist(), distributions.moments[:, 0], strict=True):
        if not mass:
            raise InputError(f"{call.text} needs quantiles, and no site has enough rows for them")
        constants[call.text] = values[: len(own)]
        points = Intervals.of(call, constants).breaks if call.kind == "cut" else Spline.of(call, constants).every_knot
        if (np.diff(points) <= 0).any():
            raise InputError(
                f"{call.text} would have {_listed(points)} as its {'breaks' if call.kind == 'cut' else 'knots'}, "
                "which do not rise; ask for fewer, or write the numbers"
            )
    return constants


def _distributions(sums: Aggregation, count: int) -> Flow[Distributions]:
    def read(agent: int, reply: SiteHistograms) -> list[Histogram]:
        if len(reply.histograms.each) != count:
            raise BadMessage("its histograms do not match the formula")
        return reply.histograms.each

    if sums.shows_single_sites:
        return Distributions.of_sites((yield from sums.sites().each_read(SendHistograms(), read, "setup")))
    if len(powers := (yield from sums.total(SumHistograms())).powers) != 3 * count:
        raise BadMessage("their histograms do not match the formula")
    return Distributions.under_masks(sums, moments_of(powers), 1)


def as_written_in_r(call: Node, constants: Constants) -> str:
    """The same call with its numbers, which gives R the same columns."""
    x = call.arguments["x"].text
    if call.kind == "cut":
        own = Intervals.of(call, constants)
        more = ", include.lowest = TRUE" * own.includes_end + ", right = FALSE" * (not own.is_right_closed)
        return f"cut({x}, {_listed(own.breaks)}{more})"
    spline = Spline.of(call, constants)
    knots = f", knots = {_listed(spline.knots)}" * bool(spline.knots)
    degree = f", degree = {spline.degree}" * (spline.degree != 3)
    return f"{call.kind}({x}{knots}{degree}, Boundary.knots = {_listed(spline.boundary)})"


def _listed(values: list[float] | tuple[float, ...]) -> str:
    return f"c({', '.join(spell_number(each).replace('inf', 'Inf') for each in values)})"
