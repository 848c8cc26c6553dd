"""Whom the relay asks. A visit to a site that is seldom there, or slow, is dear; one to a quick, steady site is not."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from starfed_core.runtime.flow import Attendance

_SLOW_SECONDS, _SLOWER = 60.0, 10.0
"""A site is slow if its replies take so long, or so many times as long as the quickest site's."""
_MOST_REPEATS = 5
"""Of a quick site within one pass. Without the others, its rows may have no finite fit."""
_SITES_TO_A_REQUEST = 20
"""Quick sites take turns, so that each builds on the last. Among very many, a few at once lose nothing."""


class _Visit(NamedTuple):
    serial: int
    in_pass: int = 0
    repeats: int = 0
    connection: int = 0


class Turns:
    """A site is due if its latest reply is too far from the present point. A pass ends when no site is due whose reply
    is from before that pass."""

    def __init__(self, agents: int, connections: Mapping[int, int], is_due: Callable[[int], bool]) -> None:
        self._agents, self._connections, self._is_due = agents, connections, is_due
        self._latest = {agent: _Visit(agent) for agent in range(agents)}
        """The oldest first."""
        self._serials, self._newest_pass, self._quickest = itertools.count(agents), 0, math.inf

    def due(self) -> Iterator[int]:
        return filter(self._is_due, self._latest)

    @property
    def present_pass(self) -> int:
        return self._pass_after(next(self.due(), None))

    def _pass_after(self, oldest: int | None) -> int:
        return 1 + (self._newest_pass if oldest is None else self._latest[oldest].in_pass)

    def record(self, agent: int) -> None:
        """Before the reply changes who is due."""
        present = self._newest_pass = max(self.present_pass, self._newest_pass)
        last = self._latest.pop(agent)
        repeats = last.repeats + 1 if last.in_pass == present else 0
        self._latest[agent] = _Visit(next(self._serials), present, repeats, self._connections[agent])

    def choose(self, attendance: Attendance, may_ask: Callable[[int], bool], is_final: bool) -> list[int]:
        there, oldest = [*attendance.free, *attendance.busy], next(self.due(), None)
        present = self._pass_after(oldest)
        is_calm = len(there) == self._agents or (
            2 * len(there) > self._agents and 2 * sum(self._connections[each] == 1 for each in there) > self._agents
        )

        def is_slow(agent: int) -> bool:
            pace = attendance.pace(agent)
            self._quickest = min(self._quickest, pace or math.inf)
            return not 0 < pace <= min(_SLOW_SECONDS, _SLOWER * self._quickest)

        def is_worth_a_visit(agent: int) -> bool:
            last = self._latest[agent]
            has_woken = last.connection != self._connections[agent]
            if not (has_woken or is_calm or agent == oldest) or not may_ask(agent) or not self._is_due(agent):
                return False
            # Until all have been heard no reply can be the last, and one more is enough to keep a site's sums near.
            most_repeats = _MOST_REPEATS if (is_calm and is_final) or present > 1 else 1
            return last.in_pass < present or (last.repeats < most_repeats and not is_slow(agent))

        room = math.ceil(self._agents / _SITES_TO_A_REQUEST) - (
            at_work := sum(not is_slow(each) for each in attendance.busy)
        )
        quick, slow = list[int](), list[int]()
        for agent in filter(
            is_worth_a_visit, sorted(attendance.free, key=self._latest.__getitem__) if room > 0 else ()
        ):
            (slow if is_slow(agent) else quick).append(agent)
            if len(quick) == room:
                break
        # The quick sites settle first, so that a slow one gets the best that is known.
        return quick if quick or at_work else slow
