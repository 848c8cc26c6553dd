"""Whom the relay asks. A visit to a site that is seldom there, or slow, is dear; one to a quick, steady site is not."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping

from starfed_core.runtime.flow import Attendance

_SLOW_SECONDS, _SLOWER = 60.0, 10.0
"""A site is slow if its replies take so long, or so many times as long as the quickest site's."""
_MOST_REPEATS = 5
"""Of a quick site within one pass. Without the others, its rows may have no finite fit."""
_SITES_TO_A_REQUEST = 20
"""Quick sites take turns, so that each builds on the last. Among very many, a few at once lose nothing."""


class Turns:
    """A site is due if its latest reply is too far from the present point. A pass ends when no site is due whose reply
    is from before that pass."""

    def __init__(self, agents: int, connections: Mapping[int, int], is_due: Callable[[int], bool]) -> None:
        self._agents, self._connections, self._is_due = agents, connections, is_due
        self._pass_of = dict.fromkeys(range(agents), 0)
        """Of each site's latest reply, the oldest first."""
        self._repeats, self._answered_on = Counter[int](), dict[int, int]()
        self._quickest = math.inf

    def due(self) -> Iterator[int]:
        return filter(self._is_due, self._pass_of)

    @property
    def present_pass(self) -> int:
        oldest = next(self.due(), None)
        return 1 + (max(self._pass_of.values()) if oldest is None else self._pass_of[oldest])

    def record(self, agent: int) -> None:
        """Before the reply changes who is due."""
        present = max(self.present_pass, *self._pass_of.values())
        self._repeats[agent] = (self._repeats[agent] + 1) * (self._pass_of.pop(agent) == present)
        self._pass_of[agent], self._answered_on[agent] = present, self._connections[agent]

    def choose(self, attendance: Attendance, may_ask: Callable[[int], bool]) -> list[int]:
        free, oldest, present_pass = set(attendance.free), next(self.due(), None), self.present_pass
        there = free.union(attendance.busy)
        is_calm = len(there) == self._agents or 2 * sum(self._connections[each] == 1 for each in there) > self._agents

        def is_slow(agent: int) -> bool:
            pace = attendance.pace(agent)
            self._quickest = min(self._quickest, pace or math.inf)
            return not 0 < pace <= min(_SLOW_SECONDS, _SLOWER * self._quickest)

        def is_worth_a_visit(agent: int) -> bool:
            has_woken = self._answered_on.get(agent) != self._connections[agent]
            if not (has_woken or is_calm or agent == oldest) or not may_ask(agent) or not self._is_due(agent):
                return False
            is_in_turn = self._pass_of[agent] < present_pass
            return is_in_turn or (not is_slow(agent) and (has_woken or self._repeats[agent] < _MOST_REPEATS))

        room = math.ceil(self._agents / _SITES_TO_A_REQUEST)
        at_work, quick, slow = sum(not is_slow(each) for each in attendance.busy), list[int](), list[int]()
        for agent in self._pass_of:
            if at_work + len(quick) >= room:
                break
            if agent in free and is_worth_a_visit(agent):
                (slow if is_slow(agent) else quick).append(agent)
        # The quick sites settle first, so that a slow one gets the best that is known.
        return quick if quick or at_work else slow
