"""Noticing that a run spends its time waiting for some of its sites, and giving the run's advice on that."""

import logging
import math
import statistics

from starfed_core.runtime.lateness import Lateness
from starfed_core.runtime.progress import Progress

log = logging.getLogger("starfed")

LONG_WAIT = 60.0
"""Seconds. A reply or an absence that takes so long is slow whatever the other sites do."""
_NOTICEABLE_WAIT, _SLOWER = 2.0, 5.0
"""A shorter reply is slow if it takes these seconds, and so many times what the middle site takes."""


class SlowSites:
    def __init__(self, lateness: Lateness, agents: int, announces: bool) -> None:
        self._lateness, self._agents, self._announces = lateness, agents, announces
        self._has_waited = self._has_long_replies = False
        self.wake_time = math.inf
        self.announced = ""
        """The advice, once it is of use to someone who watches the run."""

    def note_return(self, seconds_away: float) -> None:
        """Of a site that the run needs."""
        self._has_waited |= seconds_away >= LONG_WAIT

    def note_reply(self, agent: int, seconds: float, progress: Progress, now: float) -> None:
        lateness = self._lateness
        if self._announces and not self.announced:
            self.wake_time = now + LONG_WAIT
        if seconds >= _NOTICEABLE_WAIT:
            self._has_long_replies = True
        if self._has_long_replies and not self._has_waited and (usual := lateness.usual(agent)) >= _NOTICEABLE_WAIT:
            middle = statistics.median_low(filter(None, map(lateness.usual, range(self._agents))))
            self._has_waited = usual >= min(_SLOWER * middle, LONG_WAIT)
        if self._has_waited and (advice := progress.advice_on_slow_sites()):
            progress.note(advice)
            self._announce(advice)

    def note_long_wait(self, progress: Progress) -> None:
        """At `wake_time`. The site may never come back, and the advice would then be of no use in the result."""
        self.wake_time = math.inf
        self._announce(progress.advice_on_slow_sites())

    def _announce(self, advice: str) -> None:
        if self._announces and advice and not self.announced:
            self.announced, self.wake_time = advice, math.inf
            log.info("note: %s", advice)
