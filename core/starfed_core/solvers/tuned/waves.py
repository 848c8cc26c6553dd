"""Asking every site at once, and going on without those that are late.

While no site is late, a wave is a synchronous pass whose replies are taken in the sites' order, so the iterates do not
depend on the order in which they arrive. A late site's reply joins a later wave, with the point that it was asked at.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from starfed_core.base.arrays import Vector
from starfed_core.protocol.ledger import Ledger
from starfed_core.protocol.operation import Contribution, Operation
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.sites import Sites

_LEAD = 16
"""So many waves may pass without a site. Training then pauses until it answers."""


class Arrival[Carried: Contribution](NamedTuple):
    agent: int
    point: Vector
    reply: Carried


class Waves[Carried: Contribution]:
    def __init__(
        self,
        sites: Sites,
        ledger: Ledger,
        ask: Callable[[int, Vector], Operation[Carried]],
    ) -> None:
        self._sites, self._ledger, self._ask = sites, ledger, ask
        self._missed = [0] * len(sites)
        self._arrivals: list[Arrival[Carried]] = []
        self._stream = object()

    def send(
        self, x: Vector, complete: bool = False, among: Sequence[int] | None = None
    ) -> Flow[list[Arrival[Carried]]]:
        """The replies that have come by the end of this wave. `complete`: every site's, and all at x."""

        def accept(agent: int, reply: Carried) -> None:
            self._ledger.apply(agent, reply)
            self._arrivals.append(Arrival(agent, x, reply))

        self._stream, self._arrivals = object() if complete else self._stream, []
        required = [agent for agent, missed in enumerate(self._missed) if missed >= _LEAD]
        turns = range(len(self._sites)) if complete or among is None else sorted({*among, *required})
        quorum = None if complete else math.ceil(len(turns) / 2)
        yield self._sites.wave(turns, lambda agent: self._ask(agent, x), accept, self._stream, quorum, required)
        self._missed = [missed + 1 for missed in self._missed]
        for arrival in self._arrivals:
            self._missed[arrival.agent] = 0
        return sorted(self._arrivals, key=lambda arrival: arrival.agent)
