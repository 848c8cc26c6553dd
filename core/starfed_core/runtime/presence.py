"""Which agents are there, and for how long the others have been missed."""

import itertools
import math


class Presence:
    def __init__(self, agents: int, now: float, patience: float) -> None:
        self.here: set[int] = set()
        self.away = dict.fromkeys(range(agents), now)
        """Since when."""
        self._missed = dict(self.away)
        """Those whose absence counts against patience, the longest first."""
        self._patience = patience

    def leave(self, agent: int, now: float, is_expected: bool) -> None:
        self.here.discard(agent)
        self.away.setdefault(agent, now)
        if is_expected:
            self._missed.pop(agent, None)
        else:
            self._missed.setdefault(agent, now)

    def arrive(self, agent: int, now: float) -> tuple[float, float]:
        """Since when it was away, and the seconds of that which count against patience."""
        self.here.add(agent)
        return self.away.pop(agent, now), now - self._missed.pop(agent, now)

    def is_expected(self, agent: int) -> bool:
        return agent in self.away and agent not in self._missed

    def missed(self) -> list[int]:
        return list(self._missed)

    def overdue(self, now: float) -> list[int]:
        return list(itertools.takewhile(lambda agent: now >= self._missed[agent] + self._patience, self._missed))

    def next_due(self, now: float) -> float:
        ends = (since + self._patience for since in self._missed.values())
        return next((end for end in ends if end > now), math.inf)
