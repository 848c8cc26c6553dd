"""A network on a virtual clock. One seed replays the same faults."""

import heapq
import itertools
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Generic, Self, TypeVar

import numpy as np

from starfed_agent.privacy.gate import Gate
from starfed_agent.sources.base import Source
from starfed_core.answering.responder import Responder
from starfed_core.answering.study_responder import StudyResponder
from starfed_core.base.errors import InputError
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.runtime.outcome import Ending
from starfed_core.runtime.scheduler import Run, Scheduler
from starfed_core.study.study import JobRun
from starfed_proto import codec

_RESTART_SECONDS = 5.0
_MOST_GRACE = 20_000

Observer = Callable[["World[JobRun]"], None]
Played = TypeVar("Played", bound=Run)


class World(Generic[Played]):
    """Messages are encoded and decoded as on the wire, so bytes and bits are the same as there."""

    def __init__(self, run: Played, sources: Mapping[str, Source], gate_for: Callable[[Source], Gate] = Gate) -> None:
        self.run, self._faults, self._gate_for = run, run.job.faults, gate_for
        self._sources = [sources[name] for name in run.names]
        self._of_study: dict[int, StudyResponder] = {}
        self.agents = [self._start_agent(agent) for agent in range(len(run.names))]
        self._response = self._by_agent("response_probability", list(sources))
        self._latency = self._by_agent("latency", list(sources))
        self._rng = np.random.default_rng([run.job.method.seed, 2**32])
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self.now = 0.0
        self.scheduler = Scheduler(run, self._send, [self._grace(chance) for chance in self._response])

    def _start_agent(self, agent: int) -> Responder:
        """With a study's responders beside it."""

        def responder(source: Source) -> Responder:
            return Responder(self.run.names[agent], source, self._gate_for(source))

        own = self._sources[agent]
        self._of_study[agent] = StudyResponder(own, lambda name: responder(own.for_analysis()))
        return responder(own)

    def _connect(self, agent: int) -> None:
        self.scheduler.connect(agent, self.agents[agent].version, self.now)

    def _by_agent(self, key: str, listed: list[str]) -> list[float]:
        """A list in the job follows the order in which the job lists its agents."""
        setting = getattr(self._faults, key)
        if not isinstance(setting, list):
            return [setting] * len(listed)
        if len(setting) != len(listed):
            raise InputError(f"faults.{key} has {len(setting)} numbers, but there are {len(listed)} agents")
        by_name = dict(zip(listed, setting, strict=True))
        return [by_name[name] for name in self.run.names]

    def _grace(self, response_probability: float) -> int:
        """An agent that misses signals by chance is still there; patience is for one that is gone."""
        faults = self._faults
        heard = response_probability * (1 - faults.lost_reply_probability) * (1 - faults.late_reply_probability)
        return min(math.ceil(math.log(1e-12) / math.log1p(-heard)), _MOST_GRACE) if 0 < heard < 1 else 0

    @np.errstate(all="ignore")
    def play(self, observe: Callable[[Self], None] | None = None) -> Ending:
        """`observe` is called after every event, and may stop the scheduler."""
        scheduler, events = self.scheduler, self._events
        for agent in range(len(self.agents)):
            self._connect(agent)
        scheduler.advance(0.0)
        while scheduler.ending is None:
            wake = scheduler.wake_time()
            if events and events[0][0] <= wake:
                self.now, _, happen = heapq.heappop(events)
                happen()
            else:
                self.now = wake
            scheduler.advance(self.now)
            if observe:
                observe(self)
        return scheduler.ending

    def _after(self, delay: float, event: Callable[[], None]) -> None:
        heapq.heappush(self._events, (self.now + delay, next(self._order), event))

    def _happens(self, probability: float) -> bool:
        return probability > 0 and self._rng.random() < probability

    def _send(self, agent: int, request: Request) -> int:
        faults, data = self._faults, codec.encode_request(request)
        if self._happens(faults.crash_probability):
            self._after(0.0, partial(self._go_down, agent, _RESTART_SECONDS, loses_state=True))
        elif self._happens(faults.outage_probability):
            self._after(0.0, partial(self._go_down, agent, self._rng.exponential(faults.outage_seconds), False))
        elif not self._happens(1 - self._response[agent]):
            self._answer(agent, data)
        return len(data)

    def _answer(self, agent: int, data: bytes) -> None:
        faults, request = self._faults, codec.decode_from_server(data)
        assert isinstance(request, Request)
        answer = codec.encode_reply((self._of_study[agent] if request.bundle else self.agents[agent]).answer(request))
        if self._happens(faults.lost_reply_probability):
            return
        delay = self._round_trip(agent) + (len(data) + len(answer)) / (faults.bandwidth or math.inf)
        timeout = self.run.job.network.timeout
        if self._happens(faults.late_reply_probability):
            delay += timeout * self._rng.uniform(1, 3)
        self._after(delay, partial(self._deliver, agent, answer))
        if self._happens(faults.repeated_reply_probability):
            self._after(delay * self._rng.uniform(1, 20), partial(self._deliver, agent, answer))

    def _round_trip(self, agent: int) -> float:
        faults, seconds = self._faults, self._latency[agent]
        if faults.latency_spread:
            seconds *= self._rng.lognormal(0.0, faults.latency_spread)
        if self._happens(faults.straggler_probability):
            tail = 1 + self._rng.pareto(faults.straggler_tail) if faults.straggler_tail else 1.0
            seconds *= faults.straggler_factor * tail
        return seconds

    def _deliver(self, agent: int, data: bytes) -> None:
        reply = codec.decode_from_agent(data)
        assert isinstance(reply, Reply)
        self.scheduler.receive(agent, reply, len(data), self.now)

    def _go_down(self, agent: int, seconds: float, loses_state: bool) -> None:
        if loses_state:
            self.agents[agent] = self._start_agent(agent)
        self.scheduler.disconnect(agent, self.now)
        self._after(seconds, partial(self._connect, agent))
