"""When each simulated site is online, and the faults that are set for each by itself."""

import itertools
import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from starfed_core.base.errors import InputError, suggestion
from starfed_core.job.tables import Faults

_RAREST_FIT = 1e-3
"""Of random windows, at least this share must be long enough for a reply."""


@dataclass(frozen=True)
class Habits:
    """Of one site."""

    name: str
    response_probability: float
    latency: float
    online: float
    every: float
    has_random_windows: bool
    replies: float
    """After so many it has left for good."""

    @property
    def has_windows(self) -> bool:
        return self.online < self.every

    @property
    def chance_to_finish(self) -> float:
        """That a window stays open until the reply is back. Of two tries, one has a regular window to itself."""
        if not self.has_windows:
            return 1.0
        return math.exp(-self.latency / self.online) if self.has_random_windows else 0.5 * (self.latency < self.online)

    def windows(self, seed: int) -> Iterator[tuple[float, float]]:
        """When each opens and closes; the first may be open at time 0. They depend on no other site or fault."""
        rng = np.random.default_rng([seed, 2**32 + 1, zlib.crc32(self.name.encode())])
        if not self.has_random_windows:
            first = rng.uniform(0, self.every) - self.online
            yield from ((opens, opens + self.online) for opens in itertools.count(first, self.every))
        offline = self.every - self.online
        opens = 0.0 if rng.random() < self.online / self.every else rng.exponential(offline)
        while True:
            yield opens, (closes := opens + rng.exponential(self.online))
            opens = closes + rng.exponential(offline)


def habits_of(faults: Faults, listed: Sequence[str]) -> dict[str, Habits]:
    """A list in the job follows the order in which the job lists its agents."""

    def by_agent(key: str) -> list[float]:
        if not isinstance(setting := getattr(faults, key), list):
            return [math.inf if setting is None else setting] * len(listed)
        if len(setting) != len(listed):
            raise InputError(f"faults.{key} has {len(setting)} numbers, but there are {len(listed)} agents")
        return setting

    for name in sorted(faults.leaves_after.keys() - set(listed)):
        raise InputError(
            f"faults.leaves_after names {name!r}, which is not one of the agents{suggestion(name, listed)}"
        )
    columns = map(by_agent, ("response_probability", "latency", "online_seconds", "every_seconds"))
    found = {}
    for name, response, latency, online, every in zip(listed, *columns, strict=True):
        replies = faults.leaves_after.get(name, math.inf)
        own = found[name] = Habits(name, response, latency, online, every, faults.windows == "random", replies)
        if online > every:
            raise InputError(f"faults.online_seconds is {online:g} for {name!r}, above its every_seconds of {every:g}")
        if own.chance_to_finish < _RAREST_FIT:
            raise InputError(
                f"faults.online_seconds is {online:g} for {name!r}, too short for a reply at its latency of {latency:g}"
            )
    return found
