"""What a site tells for a formula's knots and breaks, and which of them it takes."""

import numpy as np

from starfed_agent.guards.exposure import Exposure
from starfed_agent.guards.small_groups import would_show
from starfed_agent.privacy.counting.bins import histogram_of
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.design.pooled_constants import Constants
from starfed_core.job.expression import Node
from starfed_core.protocol.histograms import Histogram

_MOST_VERSIONS = 8
"""An honest server finds new knots only when it goes on without a site."""


def histograms_for_knots(exposure: Exposure | None, least: int) -> list[Histogram]:
    if exposure is None or exposure.frame is None:
        raise BadMessage("this agent's data has no formula")
    return [histogram_of(values, least) for values in _values(exposure).values()]


def _values(exposure: Exposure) -> dict[Node, Vector]:
    frame, found = exposure.frame, {}
    for call in frame.use.roles.quantile_calls if frame else ():
        assert frame is not None
        found[call] = frame.evaluator.numbers(call.arguments["x"]).values[exposure.rows.index]
        if not np.isfinite(found[call]).all():
            raise InputError(f"{exposure.rows.table.source}: {call.arguments['x'].text} is not finite in some row")
    return found


class KnotsTaken:
    """Those of one analysis. Sums under two sets of breaks differ by the rows that lie between them."""

    def __init__(self, least: int) -> None:
        self._least, self._taken = least, list[Constants]()

    def admit(self, exposure: Exposure, constants: Constants) -> None:
        calls = exposure.frame.use.roles.quantile_calls if exposure.frame else []
        if not (knots := {each.text: constants[each.text] for each in calls if each.text in constants}):
            return
        if knots in self._taken:
            return
        if len(self._taken) >= _MOST_VERSIONS:
            raise InputError("the server keeps changing the knots of this fit, which could show single rows")
        for call, values in _values(exposure).items() if self._taken else ():
            breaks = sorted({each for own in (*self._taken, knots) for each in own.get(call.text, ())})
            sizes = [np.bincount(np.searchsorted(breaks, values, side)) for side in ("left", "right")]
            if call.kind == "cut" and any(((each[1:-1] > 0) & (each[1:-1] < self._least)).any() for each in sizes):
                raise would_show(f"the fewer than {self._least} rows between two sets of breaks for {call.text}")
        self._taken.append(knots)
