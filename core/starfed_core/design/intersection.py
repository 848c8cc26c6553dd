"""The server's side of finding the ids that every site holds. Blinding commutes, so an id that two parties hold gives
one value under both keys, and neither can read the other's remaining ids."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Protocol

import numpy as np

from starfed_core.base.arrays import Mask
from starfed_core.base.errors import BadMessage
from starfed_core.protocol.operations.matching import (
    IDS_PER_MESSAGE,
    MARK_BYTES,
    POINT_BYTES,
    BlindedIds,
    MatchIds,
    from_numbers,
    to_numbers,
)
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.sites import Sites


class Blinder(Protocol):
    """A secret key. The core has no randomness of its own, so it is given one."""

    salt: str

    def blind_ids(self, ids: Sequence[str]) -> list[bytes]: ...

    def blind_again(self, points: Sequence[bytes]) -> list[bytes]: ...


@dataclass
class _Match:
    """With one site, under one of its keys."""

    key: float | None = None
    first: int = 0
    count: float = math.inf
    ours: list[bytes] = field(default_factory=list)
    theirs: set[bytes] = field(default_factory=set)


def held_by_each(sites: Sites, ids: list[str], blinder: Blinder) -> Flow[list[Mask]]:
    """For each site, which of these ids it holds."""
    matches = [_Match() for _ in range(len(sites))]

    @lru_cache(maxsize=2)
    def offer(first: int) -> MatchIds:
        return MatchIds(to_numbers(blinder.blind_ids(ids[first : first + IDS_PER_MESSAGE])), first)

    def read(agent: int, reply: BlindedIds) -> None:
        match, returned = matches[agent], from_numbers(reply.returned, MARK_BYTES)
        own = from_numbers(reply.own, POINT_BYTES)
        expected = [min(max(count - match.first, 0), IDS_PER_MESSAGE) for count in (len(ids), reply.count)]
        if match.key not in (None, reply.key):
            matches[agent] = _Match()
        elif [len(returned), len(own)] != expected:
            raise BadMessage("it holds another number of blinded ids than was due")
        else:
            match.theirs.update(blinder.blind_again(own))
            match.ours += returned
            match.key, match.first, match.count = reply.key, match.first + IDS_PER_MESSAGE, reply.count

    while unfinished := [at for at, match in enumerate(matches) if match.first < max(len(ids), match.count)]:
        yield from sites.each_read(lambda agent: offer(matches[agent].first), read, "setup", unfinished)
    return [np.array([mark in match.theirs for mark in match.ours], dtype=bool) for match in matches]
