"""The requests that are outstanding: how long each may take, and what becomes of it in the counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from starfed_core.protocol.envelope import Reply, Request
from starfed_core.runtime.costs import Counts
from starfed_core.runtime.flow import Sweep
from starfed_core.runtime.lateness import Lateness

_LATE_REPLIES_REMEMBERED = 10_000


@dataclass(slots=True)
class AgentRecord:
    allowance: float
    """Seconds for one reply: the job's timeout, or twice what the agent has lately taken if that is more."""
    grace: int
    has_joined: bool = False
    has_answered: bool = False
    waited: float = 0.0
    misses: int = 0
    bad_replies: int = 0

    @property
    def is_silent(self) -> bool:
        """Beyond what chance explains."""
        return self.misses > self.grace


@dataclass(slots=True)
class Outstanding:
    request: Request
    sent: float
    sweep: Sweep
    late_at: float
    moved_at: float
    """When it was sent, or a part of it or of a reply last got through."""


class Exchanges:
    def __init__(self, counts: Counts, timeout: float, patience: float, grace: Sequence[int], jitter: float) -> None:
        self._counts, self._timeout, self._patience = counts, timeout, patience
        self.agents = [AgentRecord(timeout, each) for each in grace]
        self.lateness = Lateness(len(grace), jitter)
        self.outstanding: dict[int, Outstanding] = {}
        self._overdue: dict[int, tuple[int, str, float]] = {}

    def deadline(self, agent: int) -> float:
        return self.outstanding[agent].moved_at + self.agents[agent].allowance

    def pace(self, agent: int) -> float:
        return math.inf if self.agents[agent].misses else self.lateness.usual(agent)

    def open(self, agent: int, request: Request, sweep: Sweep, now: float) -> None:
        late_at = now + self.lateness.allowance(agent) if sweep.quorum and not self.agents[agent].misses else now
        self.outstanding[agent] = Outstanding(request, now, sweep, late_at, now)

    def settle(self, agent: int, now: float) -> float:
        """Returns the seconds that the reply took."""
        seconds, state = now - self.outstanding.pop(agent).sent, self.agents[agent]
        self._counts.agents[agent].seconds += seconds
        self.lateness.record(agent, seconds)
        state.waited, state.misses, state.bad_replies, state.has_answered = 0.0, 0, 0, True
        if state.allowance > self._timeout:
            state.allowance = max(self._timeout, state.allowance / 2, min(2 * seconds, state.allowance))
        return seconds

    def miss(self, agent: int, now: float) -> bool:
        """Whether that has run out patience."""
        sent, state = self.forget(agent).sent, self.agents[agent]
        self._counts.agents[agent].seconds += now - sent
        self._counts.record_outage(agent, sent, now)
        state.misses += 1
        state.waited += now - sent
        return state.waited >= self._patience and state.is_silent

    def forget(self, agent: int) -> Outstanding:
        asked = self.outstanding.pop(agent)
        self._overdue[asked.request.id] = (agent, asked.sweep.phase, asked.sent)
        if len(self._overdue) > _LATE_REPLIES_REMEMBERED:
            del self._overdue[next(iter(self._overdue))]
        return asked

    def count_stray(self, agent: int, reply: Reply, size: int, present_phase: str, now: float) -> None:
        """A late reply is a round and a repeated one is only bytes. Neither is applied."""
        sender, phase, sent = self._overdue.get(reply.id, (None, "", 0.0))
        if sender != agent:
            return self._counts.count_repeat(agent, present_phase, size)
        del self._overdue[reply.id]
        self._counts.count_round(agent, phase, reply, size)
        state = self.agents[agent]
        if (allowance := min(2 * (now - sent), self._patience)) > state.allowance:
            state.allowance, state.waited = allowance, 0.0
