"""The constants of `scale` and `poly` in one pass, where the server may see each site's own sums."""

import numpy as np
from scipy.special import comb

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.base.errors import InputError
from starfed_core.design.pooled_constants import Constants, settled
from starfed_core.job.arguments import degree_of
from starfed_core.job.expression import Node
from starfed_core.protocol.moments import Moments
from starfed_core.protocol.operations.relaying import SumOwnPowers
from starfed_core.protocol.slots import sized
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.sites import Sites


def constants_at_once(calls: list[Node], sites: Sites) -> Flow[Constants]:
    sizes = [2 * degree_of(call) + 3 for call in calls]
    replies = yield from sites.each_read(
        SumOwnPowers(), lambda _, reply: sized("the sums of powers", reply.sums, sum(sizes)), "setup"
    )
    constants = {}
    for call, by_site in zip(calls, np.split(np.array(replies), np.cumsum(sizes)[:-1], axis=1), strict=True):
        about = _pooled_centre_and_scale(by_site)
        if (found := settled(call, sum((_about(own, *about) for own in by_site), np.zeros(1)), about)) is None:
            raise InputError(f"{call.text} needs more distinct values than the sites' rows have")
        constants[call.text] = found
    return constants


def _pooled_centre_and_scale(by_site: Matrix) -> list[float]:
    parts = (Moments(own[2], own[:1], own[2] * own[1:2] ** 2, np.zeros(1)) for own in by_site)
    pooled = sum(parts, Moments.empty(1))
    mean, spread = float(pooled.mean[0]), float(np.sqrt(pooled.squares[0] / max(pooled.rows - 1, 1)))
    return [mean, max(spread, 1e-8 * abs(mean)) or 1.0]  # a constant's spread is all rounding


def _about(own: Vector, centre: float, scale: float) -> Vector:
    """A site's sums of powers about another centre, by the binomial theorem."""
    shift, stretch, sums = (own[0] - centre) / scale, (own[1] or 1.0) / scale, own[2:]
    power, lower = np.indices((len(sums), len(sums)))
    rest = np.maximum(power - lower, 0)
    shifts, stretches = shift**rest, stretch**lower
    return np.asarray((comb(power, lower) * shifts * stretches) @ sums)
