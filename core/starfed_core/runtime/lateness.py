"""When a reply is late: well beyond what that agent usually takes, long before its time-out."""

import math
import statistics
from collections import deque

_LEAST_FACTOR, _DEVIATIONS, _LEAST_SAMPLES = 3.0, 4.5, 6


class Lateness:
    def __init__(self, agents: int, jitter: float) -> None:
        """`jitter` is a delay, in seconds, that a busy machine may add to any reply."""
        self._jitter = jitter
        self._recent: list[deque[float]] = [deque(maxlen=5) for _ in range(agents)]
        self._changes: deque[float] = deque(maxlen=256)
        self._factor = math.inf

    def record(self, agent: int, seconds: float) -> None:
        recent = self._recent[agent]
        if recent and seconds > 0 and recent[-1] > 0:
            self._changes.append(abs(math.log(seconds / recent[-1])))
        recent.append(seconds)

    def review(self) -> None:
        """Estimate how much reply times vary, by a median that stragglers do not move."""
        if len(self._changes) >= _LEAST_SAMPLES:
            deviation = statistics.median(self._changes) / (0.6745 * math.sqrt(2))
            self._factor = max(_LEAST_FACTOR, math.exp(min(_DEVIATIONS * deviation, 50)))

    def usual(self, agent: int) -> float:
        """The low median."""
        recent = sorted(self._recent[agent])
        return recent[(len(recent) - 1) // 2] if recent else 0.0

    def allowance(self, agent: int) -> float:
        """An agent that is always slow is not late."""
        if not self._recent[agent] or math.isinf(self._factor):
            return math.inf
        return self._jitter + self._factor * self.usual(agent)
