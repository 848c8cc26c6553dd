"""Whom to ask, when to give up, and what it cost. The simulator and gRPC only carry this class's messages."""

import logging
import math
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from starfed_core.base.errors import BadMessage, Overflow, listing
from starfed_core.job.tables import Job
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.protocol.versions import ProtocolVersion
from starfed_core.runtime.costs import Counts
from starfed_core.runtime.flow import Attendance, Flow, Sweep
from starfed_core.runtime.lateness import Lateness
from starfed_core.runtime.outcome import OUT_OF_ROUNDS, Ending, StopRule, after_bad_replies
from starfed_core.runtime.presence import Presence
from starfed_core.runtime.progress import Progress
from starfed_core.runtime.shared_setup import SharedSetup

log = logging.getLogger("starfed")

BAD_REPLIES_TOLERATED = 5
_LATE_REPLIES_REMEMBERED = 10_000


class Run(Protocol):
    job: Job
    names: list[str]
    rule: StopRule
    shared_setup: SharedSetup
    progress: Progress
    counts: Counts

    def run(self) -> Flow[Ending]: ...


@dataclass(slots=True)
class _Agent:
    allowance: float
    """Seconds for one reply: the job's timeout, or twice what the agent has lately taken if that is more."""
    has_joined: bool = False
    waited: float = 0.0
    misses: int = 0
    bad_replies: int = 0


@dataclass(slots=True)
class _Outstanding:
    request: Request
    sent: float
    sweep: Sweep
    late_at: float
    moved_at: float = 0.0
    """When a part of the request or of a reply last got through."""


class Scheduler:
    """Report events with `connect`, `disconnect` and `receive`; then call `advance`, and again by `wake_time`.

    Overflow is handled as a value, so callers should turn NumPy's floating-point warnings off.
    Times are seconds of the run. `send` puts a request on the wire and returns its size in bytes.
    `jitter` is the delay that a busy machine may add to a reply without making it late.
    `grace` is, for each agent, the run of misses that chance explains and that patience does not count against it.
    `patience` takes the place of the job's.
    """

    def __init__(
        self,
        run: Run,
        send: Callable[[int, Request], int],
        grace: Sequence[int] | None = None,
        jitter: float = 0.0,
        patience: float | None = None,
    ) -> None:
        self.ending: Ending | None = None
        self.at_work: set[str] = set()
        """Agents that have answered since all sites described their data."""
        self._run, self._send, self._counts = run, send, run.counts
        size, network = len(run.names), run.job.network
        self._grace = grace or [0] * size
        self._max_in_flight, self._timeout = network.max_in_flight(size), network.timeout
        self._patience = patience or network.patience
        self._agents = [_Agent(network.timeout) for _ in range(size)]
        self._flow = run.run()
        self._sweep: Sweep | None = None
        self._queue: deque[int] = deque()
        self._lateness = Lateness(size, jitter)
        self._owed: dict[int, int] = {}
        self._parked: Counter[int] = Counter()
        self._outstanding: dict[int, _Outstanding] = {}
        self._overdue: dict[int, tuple[int, str, float]] = {}
        self._presence = Presence(size, run.counts.total.seconds, self._patience)
        self._away = self._presence.away
        self._next_id = 1
        self._is_listening = self._has_news = False
        """An open sweep waits for its reply; and the attendance has changed since it last chose."""

    @property
    def phase(self) -> str:
        return self._sweep.phase if self._sweep else "setup"

    def awaited(self) -> list[str]:
        """Agents that are away, or that have missed their last signal."""
        silent = (agent for agent, state in enumerate(self._agents) if state.misses or agent in self._away)
        return [self._run.names[agent] for agent in silent]

    def connect(self, agent: int, version: ProtocolVersion, now: float) -> None:
        self._run.shared_setup.versions.connect(agent, version)
        self.disconnect(agent, now, was_expected := self._presence.is_expected(agent))
        (since, missed_for), state = self._presence.arrive(agent, now), self._agents[agent]
        if state.has_joined or was_expected:
            self._counts.record_outage(agent, since, now)
            state.waited += missed_for
        state.has_joined = self._has_news = True
        self._queue.extend([agent] * self._parked.pop(agent, 0))

    def disconnect(self, agent: int, now: float, is_expected: bool = False) -> None:
        """An absence that `is_expected` to end does not count against patience."""
        self._presence.leave(agent, now, is_expected)
        self._has_news = True
        if agent in self._outstanding:
            self._miss(agent, now)

    def note_progress(self, agent: int, now: float) -> None:
        """A long message is on its way, so the time allowed for a reply starts again."""
        if agent in self._outstanding:
            self._outstanding[agent].moved_at = now

    def receive(self, agent: int, reply: Reply, size: int, now: float) -> None:
        if self.ending:
            return
        self._keep_time(now)
        asked = self._outstanding.get(agent)
        if asked is None or asked.request.id != reply.id:
            self._count_stray(agent, reply, size, now)
            return
        self._counts.count_round(agent, asked.sweep.phase, reply, size)
        try:
            self._run.shared_setup.deliver(agent, self._run.names[agent], asked.request, reply, asked.sweep)
        except BadMessage as error:
            self.reject(agent, str(error), now)
        except Overflow as error:
            self._next_sweep(error)
        else:
            self._settle(agent, asked, now)

    def reject(self, agent: int, cause: str, now: float) -> None:
        """Note a reply that cannot be used."""
        state, name = self._agents[agent], self._run.names[agent]
        log.warning("a reply from agent %r was not applied: %s", name, cause)
        state.bad_replies += 1
        if agent in self._outstanding:
            self._miss(agent, now)
        if state.bad_replies >= BAD_REPLIES_TOLERATED:
            self.stop(after_bad_replies(name, cause))

    def advance(self, now: float) -> None:
        if self.ending:
            return
        self._keep_time(now)
        for agent in list(self._outstanding):
            if now >= self._deadline(agent):
                self._miss(agent, now)
        while not self.ending:
            try:
                if (overdue := self._presence.overdue(now)) and self._wanted(overdue):
                    return self._give_up()
                if self._is_listening:
                    self._invite(now)
                    if self._is_listening or self.ending:
                        return
                if self._owed:
                    self._dispatch(now)
                    if self.ending or (self._owed and not self._may_go_on(now)):
                        return
                self._next_sweep()
            except Overflow as error:
                self._next_sweep(error)

    def wake_time(self) -> float:
        times = [self._presence.next_due(self._counts.total.seconds), *map(self._deadline, self._outstanding)]
        if self._has_quorum():
            latest = max((request.late_at for request in self._outstanding.values()), default=0.0)
            times += [latest] * (latest > self._counts.total.seconds)
        return min(times)

    def stop(self, ending: Ending) -> None:
        if self.ending is None:
            self.ending = ending
            self._counts.record_progress(self.phase, self._run.progress, last=True)
            for agent, since in self._away.items():
                self._counts.record_outage(agent, since, self._counts.total.seconds)

    def _has_quorum(self) -> bool:
        sweep = self._sweep
        if sweep is None or sweep.quorum is None or len(sweep.turns) - len(self._owed) < sweep.quorum:
            return False
        return not any(agent in self._owed for agent in sweep.required)

    def _may_go_on(self, now: float) -> bool:
        """Whether the sweep may end without the agents that still owe their turn."""
        if not self._has_quorum() or any(now < request.late_at for request in self._outstanding.values()):
            return False
        return all(self._agents[agent].misses or agent in self._away for agent in self._queue)

    def _deadline(self, agent: int) -> float:
        request = self._outstanding[agent]
        return max(request.sent, request.moved_at) + self._agents[agent].allowance

    def _slots(self, sweep: Sweep) -> int:
        budget = self._run.rule.max_rounds - self._counts.total.rounds
        if budget <= 0:
            self.stop(OUT_OF_ROUNDS)
        return min(1 if sweep.sequential else self._max_in_flight, budget)

    def _invite(self, now: float) -> None:
        sweep = self._sweep
        assert sweep is not None and sweep.choose is not None
        slots, has_news, self._has_news = self._slots(sweep), self._has_news, False
        if not has_news:
            return
        for agent in sweep.choose(self._attendance()):
            if len(self._outstanding) < slots:
                self._signal(agent, sweep, now)

    def _attendance(self, *imagined: int) -> Attendance:
        free = sorted([*self._presence.here.difference(self._outstanding), *imagined])
        return Attendance(free, self._outstanding.keys(), self._pace)

    def _wanted(self, absent: list[int]) -> list[int]:
        """Those that would be asked now, were they here. The run may well end without the others."""
        choose = self._sweep.choose if self._sweep and self._is_listening else None
        wanted = set(choose(self._attendance(*absent))) if choose else self._owed
        self._has_news |= choose is not None  # its last choice must be a real one
        return [agent for agent in absent if agent in wanted]

    def _pace(self, agent: int) -> float:
        return math.inf if self._agents[agent].misses else self._lateness.usual(agent)

    def _dispatch(self, now: float) -> None:
        sweep = self._sweep
        assert sweep is not None
        slots = self._slots(sweep)
        while len(self._outstanding) < slots and self._queue:
            agent = self._queue.popleft()
            if agent not in self._away:
                self._signal(agent, sweep, now)
            elif agent in self._owed:
                self._parked[agent] += 1

    def _signal(self, agent: int, sweep: Sweep, now: float) -> None:
        if (request := sweep.ask(agent)) is None:
            self._is_listening = False
            return self._discharge(agent)
        request.id, self._next_id = self._next_id, self._next_id + 1
        self._run.shared_setup.attach(agent, request)
        late_at = now + self._lateness.allowance(agent) if sweep.quorum and not self._agents[agent].misses else now
        self._outstanding[agent] = _Outstanding(request, now, sweep, late_at)
        self._counts.count_signal(agent, sweep.phase, self._send(agent, request))
        if sweep.on_sent:
            sweep.on_sent(agent, request)

    def _settle(self, agent: int, request: _Outstanding, now: float) -> None:
        del self._outstanding[agent]
        self._is_listening = False
        self._counts.agents[agent].seconds += now - request.sent
        self._lateness.record(agent, now - request.sent)
        state = self._agents[agent]
        state.waited, state.misses, state.bad_replies = 0.0, 0, 0
        if self._run.shared_setup.fingerprints:
            self.at_work.add(self._run.names[agent])
        if state.allowance > self._timeout:
            state.allowance = max(self._timeout, state.allowance / 2, min(2 * (now - request.sent), state.allowance))
        self._discharge(agent)

    def _discharge(self, agent: int) -> None:
        if agent in self._owed:
            self._owed[agent] -= 1
            if not self._owed[agent]:
                del self._owed[agent]

    def _miss(self, agent: int, now: float) -> None:
        request = self._forget(agent)
        self._counts.agents[agent].seconds += now - request.sent
        self._counts.record_outage(agent, request.sent, now)
        if agent in self._owed:
            self._queue.append(agent)
        state = self._agents[agent]
        state.misses, self._has_news = state.misses + 1, True
        state.waited += now - request.sent
        if state.waited >= self._patience and state.misses > self._grace[agent]:
            self._give_up(agent)

    def _forget(self, agent: int) -> _Outstanding:
        asked = self._outstanding.pop(agent)
        self._overdue[asked.request.id] = (agent, asked.sweep.phase, asked.sent)
        if len(self._overdue) > _LATE_REPLIES_REMEMBERED:
            del self._overdue[next(iter(self._overdue))]
        return asked

    def _give_up(self, *silent: int) -> None:
        names = listing(self._run.names[agent] for agent in sorted({*silent, *self._presence.missed()}))
        self.stop(Ending("incomplete", f"no answer from {names} for {self._patience:g} s (network.patience)", True))

    def _next_sweep(self, error: Overflow | None = None) -> None:
        previous = self._sweep
        try:
            sweep = self._flow.throw(error) if error else next(self._flow)
        except StopIteration as finished:
            self.stop(finished.value)
            return
        except Overflow as unhandled:
            self.stop(Ending("failed", str(unhandled)))
            return
        if previous:
            self._counts.record_progress(previous.phase, self._run.progress)
        if error or not previous or sweep.stream is None or sweep.stream is not previous.stream:
            for agent in list(self._outstanding):
                self._forget(agent)
        self._sweep, self._owed = sweep, {}
        self._is_listening = self._has_news = sweep.choose is not None
        self._queue.clear()
        if sweep.quorum:
            self._lateness.review()
        self._parked.clear()
        for agent in sweep.turns:
            self._owed[agent] = self._owed.get(agent, 0) + 1
            if agent not in self._outstanding:
                self._queue.append(agent)

    def _keep_time(self, now: float) -> None:
        if self._sweep:
            self._counts.phase(self._sweep.phase).seconds += now - self._counts.total.seconds
        self._counts.total.seconds = now

    def _count_stray(self, agent: int, reply: Reply, size: int, now: float) -> None:
        """A late reply is a round and a repeated one is only bytes. Neither is applied."""
        sender, phase, sent = self._overdue.get(reply.id, (None, "", 0.0))
        if sender != agent:
            for tally in self._counts.tallies(agent, self.phase):
                tally.bytes_up += size
            return
        del self._overdue[reply.id]
        self._counts.count_round(agent, phase, reply, size)
        state = self._agents[agent]
        if (allowance := min(2 * (now - sent), self._patience)) > state.allowance:
            state.allowance, state.waited = allowance, 0.0
