"""The constants of `scale` and `poly`, from sums over all sites. They cost two passes."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage, InputError, Overflow
from starfed_core.job.arguments import constants, degree_of
from starfed_core.job.expression import Node
from starfed_core.maths.bases import polynomial_factor, standard_powers
from starfed_core.protocol.operations.describing import SumPowers, degree_asked
from starfed_core.protocol.slots import sized
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.sites import Sites

Constants = dict[str, list[float]]
"""By a call's text: its centre and its scale, and for a polynomial the sums of its standardised powers."""


def _centre_and_scale(sums: Vector, about: list[float]) -> list[float]:
    count, first, second = map(float, sums[:3])
    mean = first / max(count, 1)
    spread = math.sqrt(max(second - first * mean, 0) / max(count - 1, 1))
    # About a poor centre the spread may be lost to rounding; any size near it then serves for the next pass.
    return [about[0] + about[1] * mean, about[1] * (spread or 1e-8 * abs(mean) or 1.0)]


def settled(call: Node, sums: Vector, about: list[float]) -> list[float] | None:
    """From sums about a centre near the mean. None if the values do not vary enough."""
    if call.kind == "poly":
        return None if polynomial_factor(sums) is None else [*about, *sums.tolist()]
    (mean, spread), count = _centre_and_scale(sums, about), float(sums[0])
    given = {
        name: constants(call.arguments[name])[0] if name in call.arguments else True for name in ("center", "scale")
    }
    center = mean if given["center"] is True else float(given["center"])
    if given["scale"] is not True:
        return [center, float(given["scale"]) or 1.0]
    spread *= sums[2] - sums[1] ** 2 / max(count, 1) > 1e-11 * sums[2]
    scale = math.sqrt(spread**2 + (mean - center) ** 2 * count / max(count - 1, 1))
    return [center, scale] if scale else None


def own_constants(values: Mapping[Node, Vector]) -> Constants:
    """A site's stand-in for the pooled ones, until it has them."""
    found = {}
    for call, each in values.items():
        about = [float(each.mean()), float(each.std()) or 1.0] if len(each) else [0.0, 1.0]
        found[call.text] = settled(call, standard_powers(each, about, degree_of(call)), about) or about
    return found


def learn_constants(calls: list[Node], sites_with: Callable[[Constants], Sites]) -> Flow[Constants]:
    """The first pass finds a centre, about which the second keeps its digits."""
    known: Constants = {call.text: [0.0, 1.0] for call in calls}
    for in_full in (False, True):
        sizes = [2 * degree_asked(call, in_full) + 1 for call in calls]
        try:
            sums = (yield from sites_with(known).summed(SumPowers(in_full), "setup")).sums
            parts = np.split(sized("the sums of powers", sums, sum(sizes)), np.cumsum(sizes)[:-1])
        except (BadMessage, Overflow) as error:
            raise InputError(f"the moments for scale() or poly() cannot be used: {error}") from None
        if not in_full:
            known = {
                call.text: _centre_and_scale(own, known[call.text]) for call, own in zip(calls, parts, strict=True)
            }
    for call, own in zip(calls, parts, strict=True):
        if (found := settled(call, own, known[call.text])) is None:
            raise InputError(f"{call.text} needs more distinct values than the sites' rows have")
        known[call.text] = found
    return known
