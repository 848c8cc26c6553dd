"""A network on a virtual clock. One seed replays the same faults."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from starfed_agent.privacy.gate import Gate
from starfed_agent.sources.base import Source
from starfed_core.answering.responder import Responder
from starfed_core.answering.study_responder import StudyResponder
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.runtime.outcome import Ending
from starfed_core.runtime.scheduler import Run, Scheduler
from starfed_core.study.study import JobRun
from starfed_proto import codec
from starfed_simulation.schedules import Habits, habits_of

_RESTART_SECONDS = 5.0
_MOST_GRACE = 20_000
_WITHOUT_CHANCE = {"latency", "bandwidth"}

Observer = Callable[["World[JobRun]"], None]


@dataclass(slots=True)
class _Link:
    habits: Habits
    replies_left: float
    """With none, it has left for good."""
    is_slow: bool
    """Known to be, so the time allowed starts when its reply is due."""
    is_down: bool = False
    is_in_window: bool = True
    window: int = 0
    """A reply is lost with the window in which it was asked for."""


class World[Played: Run]:
    """Messages are encoded and decoded as on the wire, so bytes and bits are the same as there."""

    def __init__(self, run: Played, sources: Mapping[str, Source], gate_for: Callable[[Source], Gate] = Gate) -> None:
        self.run, self._faults, self._gate_for = run, run.job.faults, gate_for
        self._sources = [sources[name] for name in run.names]
        self._of_study: dict[int, StudyResponder] = {}
        self.agents = [self._start_agent(agent) for agent in range(len(run.names))]
        self._network, self._own_limits = run.job.network, run.job.network.model_fields_set
        habits = habits_of(self._faults, list(sources))
        slow = math.inf if "timeout" in self._own_limits else self._network.timeout
        self._links = [_Link(own, own.replies, own.latency >= slow) for own in map(habits.__getitem__, run.names)]
        self._bandwidth = self._faults.bandwidth
        self._has_chance = bool(self._faults.model_dump(exclude_defaults=True).keys() - _WITHOUT_CHANCE)
        self._rng = np.random.default_rng([run.job.method.seed, 2**32])
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self.now = 0.0
        self.scheduler = Scheduler(run, self._send, [self._grace(each.habits) for each in self._links], announces=False)

    def _start_agent(self, agent: int) -> Responder:
        """With a study's responders beside it."""

        def responder(source: Source) -> Responder:
            return Responder(self.run.names[agent], source, self._gate_for(source))

        own = self._sources[agent]
        self._of_study[agent] = StudyResponder(own, lambda name: responder(own.for_analysis()))
        return responder(own)

    def _report_link(self, agent: int) -> None:
        link = self._links[agent]
        if (has_left := link.replies_left <= 0) or link.is_down or not link.is_in_window:
            is_expected = not (has_left or link.is_in_window or "patience" in self._own_limits)
            self.scheduler.disconnect(agent, self.now, is_expected)
        else:
            self.scheduler.connect(agent, self.agents[agent].version, self.now)

    def _next_window(self, agent: int, windows: Iterator[tuple[float, float]]) -> None:
        link, (opens, closes) = self._links[agent], next(windows)

        def open_it() -> None:
            link.is_in_window = True
            self._report_link(agent)
            self._after(closes - self.now, partial(self._next_window, agent, windows))

        link.is_in_window, link.window = False, link.window + 1
        if opens <= self.now:
            return open_it()
        self._report_link(agent)
        if link.replies_left > 0:
            self._after(opens - self.now, open_it)

    def _grace(self, habits: Habits) -> int:
        """An agent that misses signals by chance is still there; patience is for one that is gone."""
        faults, answered = self._faults, habits.response_probability * habits.chance_to_finish
        heard = answered * (1 - faults.lost_reply_probability) * (1 - faults.late_reply_probability)
        return min(math.ceil(math.log(1e-12) / math.log1p(-heard)), _MOST_GRACE) if 0 < heard < 1 else 0

    @np.errstate(all="ignore")
    def play(self, observe: Callable[[Self], None] | None = None) -> Ending:
        """`observe` is called after every event, and may stop the scheduler."""
        scheduler, events = self.scheduler, self._events
        for agent, link in enumerate(self._links):
            if link.habits.has_windows:
                self._next_window(agent, link.habits.windows(self.run.job.method.seed))
            else:
                self._report_link(agent)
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
        data = codec.encode_request(request)
        if not (self._has_chance and self._goes_unheard(agent)):
            self._answer(agent, data)
        return len(data)

    def _goes_unheard(self, agent: int) -> bool:
        faults = self._faults
        if self._happens(faults.crash_probability):
            self._after(0.0, partial(self._go_down, agent, _RESTART_SECONDS, loses_state=True))
            return True
        if self._happens(faults.outage_probability):
            self._after(0.0, partial(self._go_down, agent, self._rng.exponential(faults.outage_seconds), False))
            return True
        return self._happens(1 - self._links[agent].habits.response_probability)

    def _answer(self, agent: int, data: bytes) -> None:
        faults, link, request = self._faults, self._links[agent], codec.decode_from_server(data)
        assert isinstance(request, Request)
        answer = codec.encode_reply((self._of_study[agent] if request.bundle else self.agents[agent]).answer(request))
        if self._has_chance and self._happens(faults.lost_reply_probability):
            return
        delay = self._round_trip(agent) if self._has_chance else link.habits.latency
        if self._bandwidth:
            delay += (len(data) + len(answer)) / self._bandwidth
        network = self._network
        if link.is_slow:
            most = network.patience - network.timeout if "patience" in self._own_limits else math.inf
            self.scheduler.note_progress(agent, self.now + min(delay, most))
        if self._has_chance and self._happens(faults.late_reply_probability):
            delay += network.timeout * self._rng.uniform(1, 3)
        self._after(delay, partial(self._arrive, agent, answer, link.window, True))
        if self._has_chance and self._happens(faults.repeated_reply_probability):
            self._after(delay * self._rng.uniform(1, 20), partial(self._arrive, agent, answer, link.window, False))

    def _round_trip(self, agent: int) -> float:
        faults, seconds = self._faults, self._links[agent].habits.latency
        if faults.latency_spread:
            seconds *= self._rng.lognormal(0.0, faults.latency_spread)
        if self._happens(faults.straggler_probability):
            tail = 1 + self._rng.pareto(faults.straggler_tail) if faults.straggler_tail else 1.0
            seconds *= faults.straggler_factor * tail
        return seconds

    def _arrive(self, agent: int, data: bytes, window: int, is_new: bool) -> None:
        link = self._links[agent]
        if link.replies_left <= 0 or window != link.window:
            return
        self._deliver(agent, data)
        link.replies_left -= is_new
        if link.replies_left <= 0:
            self._report_link(agent)

    def _deliver(self, agent: int, data: bytes) -> None:
        reply = codec.decode_from_agent(data)
        assert isinstance(reply, Reply)
        self.scheduler.receive(agent, reply, len(data), self.now)

    def _go_down(self, agent: int, seconds: float, loses_state: bool) -> None:
        if loses_state:
            self.agents[agent] = self._start_agent(agent)
        self._set_down(agent, True)
        self._after(seconds, partial(self._set_down, agent, False))

    def _set_down(self, agent: int, is_down: bool) -> None:
        self._links[agent].is_down = is_down
        self._report_link(agent)
