"""Whom to ask, when to give up, and what it cost. The simulator and gRPC only carry this class's messages."""

import logging
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

from starfed_core.base.errors import DATA_CHANGED, BadMessage, InputError, Overflow, SiteError, listing
from starfed_core.job.tables import Job
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.protocol.versions import ProtocolVersion
from starfed_core.runtime.costs import Counts
from starfed_core.runtime.exchanges import Exchanges
from starfed_core.runtime.flow import Attendance, Flow, Sweep
from starfed_core.runtime.losses import Losses, MaySpareSites, SitesLost
from starfed_core.runtime.outcome import OUT_OF_ROUNDS, Ending, StopRule, after_bad_replies
from starfed_core.runtime.presence import Presence
from starfed_core.runtime.progress import Progress
from starfed_core.runtime.shared_setup import SharedSetup
from starfed_core.runtime.slow_sites import SlowSites

log = logging.getLogger("starfed")

BAD_REPLIES_TOLERATED = 5


class Run(Protocol):
    job: Job
    names: list[str]
    rule: StopRule
    shared_setup: SharedSetup
    progress: Progress
    counts: Counts

    def run(self) -> Flow[Ending]: ...


class Scheduler:
    """Report events with `connect`, `disconnect` and `receive`; then call `advance`, and again by `wake_time`.

    Overflow is handled as a value, so callers should turn NumPy's floating-point warnings off.
    Times are seconds of the run. `send` puts a request on the wire and returns its size in bytes.
    `jitter` is the delay that a busy machine may add to a reply without making it late.
    `grace` is, for each agent, the run of misses that chance explains and that patience does not count against it.
    `patience` takes the place of the job's. With `announces`, advice is also logged while the run waits.
    """

    def __init__(
        self,
        run: Run,
        send: Callable[[int, Request], int],
        grace: Sequence[int] | None = None,
        jitter: float = 0.0,
        patience: float | None = None,
        announces: bool = True,
    ) -> None:
        self.ending: Ending | None = None
        self.at_work: set[str] = set()
        """Agents that have answered since all sites described their data."""
        self._run, self._send, self._counts = run, send, run.counts
        size, network = len(run.names), run.job.network
        self._max_in_flight, self._patience = network.max_in_flight(size), patience or network.patience
        self._exchanges = Exchanges(run.counts, network.timeout, self._patience, grace or [0] * size, jitter)
        self._agents, self._outstanding = self._exchanges.agents, self._exchanges.outstanding
        self._slow_sites = SlowSites(self._exchanges.lateness, size, announces)
        self._flow = run.run()
        self._sweep: Sweep | None = None
        self._queue: deque[int] = deque()
        self._owed: dict[int, int] = {}
        self._parked: Counter[int] = Counter()
        self._presence = Presence(size, run.counts.total.seconds, self._patience)
        self._away = self._presence.away
        self._losses: Losses | None = None
        if run.counts.left_out and not isinstance(run, MaySpareSites):
            raise InputError(
                f"the checkpoint is of a run that went on without {listing(run.counts.left_out)}; "
                "set network.min_agents again, or start anew in another folder"
            )
        self._next_id = 1
        self._is_listening = self._has_news = False
        """An open sweep waits for its reply; and the attendance has changed since it last chose."""

    @property
    def phase(self) -> str:
        return self._sweep.phase if self._sweep else "setup"

    @property
    def advice(self) -> str:
        return self._slow_sites.announced

    def awaited(self) -> list[str]:
        """Agents that are away, or that have missed their last signal."""
        silent = (agent for agent, state in enumerate(self._agents) if state.misses or agent in self._away)
        return [self._run.names[agent] for agent in self._not_left_out(silent)]

    def connect(self, agent: int, version: ProtocolVersion, now: float) -> None:
        self._run.shared_setup.versions.connect(agent, version)
        self.disconnect(agent, now, was_expected := self._presence.is_expected(agent))
        (since, missed_for), state = self._presence.arrive(agent, now), self._agents[agent]
        if (state.has_joined or was_expected) and since < now:
            self._counts.record_outage(agent, since, now)
            state.waited += missed_for
        if (state.has_joined or was_expected) and (agent in self._owed or self._is_listening):
            self._slow_sites.note_return(now - since)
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
        if asked := self._outstanding.get(agent):
            asked.moved_at = max(asked.sent, now)

    def leave_out(self, agent: int, why: SiteError | float, now: float) -> None:
        """For its refusal, or for the patience that its absence has run out; but not if it is absent and unneeded."""
        is_needed = isinstance(why, SiteError) or agent in self._outstanding or self._sweep is None
        if self.ending or not self._not_left_out([agent]) or not (is_needed or self._wanted([agent])):
            return
        if agent in self._outstanding:
            self._exchanges.forget(agent)
        self._lose(agent, why, now)

    def receive(self, agent: int, reply: Reply, size: int, now: float) -> None:
        if self.ending:
            return
        self._keep_time(now)
        asked = self._outstanding.get(agent)
        if asked is None or asked.request.id != reply.id:
            self._exchanges.count_stray(agent, reply, size, self.phase, now)
            return
        self._counts.count_round(agent, asked.sweep.phase, reply, size)
        try:
            # A run that will be dropped takes only set-up, which may serve the next.
            if not self._losses or reply.refusal or (asked.sweep.phase == "setup" and not asked.sweep.stream):
                self._run.shared_setup.deliver(agent, self._run.names[agent], asked.request, reply, asked.sweep)
        except SiteError as error:
            if error.cause == DATA_CHANGED or error.site != self._run.names[agent]:
                raise
            self._settle(agent, now)
            self.at_work.discard(error.site)
            self._lose(agent, error, now)
        except BadMessage as error:
            self.reject(agent, str(error), now)
        except Overflow as error:
            if self._losses:
                return self._settle(agent, now)
            self._next_sweep(error)
        else:
            self._settle(agent, now)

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
        if now != self._counts.total.seconds:
            self._keep_time(now)
        if now >= self._slow_sites.wake_time:
            self._slow_sites.note_long_wait(self._run.progress)
        for agent in list(self._outstanding) if self._outstanding else ():
            if now >= self._exchanges.deadline(agent):
                self._miss(agent, now)
        while not self.ending:
            try:
                if self._is_listening and not self._losses:
                    self._invite(now)
                if self._away:
                    for agent in self._wanted(self._not_left_out(self._presence.overdue(now))):
                        self._lose(agent, self._patience, now)
                if self._losses and not self.ending:
                    if self._waits_after(self._losses, now):
                        return
                    continue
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
        now, soonest = self._counts.total.seconds, self._slow_sites.wake_time
        for agent in self._outstanding:
            if (deadline := self._exchanges.deadline(agent)) < soonest:
                soonest = deadline
        if self._away:
            soonest = min(soonest, self._presence.next_due(now))
        if self._losses:
            wait_ends = self._losses.roll_call_ends
        elif self._has_quorum():
            wait_ends = max((request.late_at for request in self._outstanding.values()), default=0.0)
        else:
            return soonest
        return wait_ends if now < wait_ends < soonest else soonest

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

    def _slots(self, sweep: Sweep) -> int:
        budget = self._run.rule.max_rounds - self._counts.total.rounds
        if budget <= 0:
            self.stop(OUT_OF_ROUNDS)
            return 0
        return 1 if sweep.sequential else min(self._max_in_flight, budget)

    def _invite(self, now: float) -> None:
        sweep = self._sweep
        assert sweep is not None and sweep.choose is not None
        slots, has_news, self._has_news = self._slots(sweep), self._has_news, False
        if not has_news:
            return
        free = sorted(self._presence.here.difference(self._outstanding))
        for agent in sweep.choose(Attendance(free, self._outstanding.keys(), self._exchanges.pace)):
            if len(self._outstanding) < slots:
                self._signal(agent, sweep, now)

    def _wanted(self, absent: list[int]) -> list[int]:
        """Those that would be asked now, were they here. The run may well end without the others."""
        if not (absent and self._is_listening and self._sweep and self._sweep.choose):
            return [agent for agent in absent if agent in self._owed]
        is_stuck = not (self._has_news or self._outstanding) and len(absent) == len(self._not_left_out(self._away))
        self._has_news = True  # its last choice must be a real one
        chosen = self._sweep.choose(Attendance(sorted(absent), self._outstanding.keys(), self._exchanges.pace))
        return [agent for agent in absent if is_stuck or agent in chosen]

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
        self._exchanges.open(agent, request, sweep, now)
        self._counts.count_signal(agent, sweep.phase, self._send(agent, request))
        if sweep.on_sent:
            sweep.on_sent(agent, request)

    def _settle(self, agent: int, now: float) -> None:
        seconds = self._exchanges.settle(agent, now)
        self._is_listening = False
        self._slow_sites.note_reply(agent, seconds, self._run.progress, now)
        if self._losses:
            self._losses.unheard.discard(agent)
        if self._run.shared_setup.fingerprints:
            self.at_work.add(self._run.names[agent])
        self._discharge(agent)

    def _discharge(self, agent: int) -> None:
        turns = self._owed.get(agent)
        if turns == 1:
            del self._owed[agent]
        elif turns:
            self._owed[agent] = turns - 1

    def _miss(self, agent: int, now: float) -> None:
        self._has_news = True
        if agent in self._owed:
            self._queue.append(agent)
        if self._exchanges.miss(agent, now):
            self._lose(agent, self._patience, now)

    def _not_left_out(self, agents: Iterable[int]) -> list[int]:
        return [agent for agent in agents if self._run.names[agent] not in self._counts.left_out]

    def _lose(self, agent: int, why: SiteError | float, now: float) -> None:
        if self._sweep is None:
            self._next_sweep()
        if self._losses is None:
            unheard = (at for at, state in enumerate(self._agents) if not state.has_answered)
            self._losses = Losses(self._run.names, now, {*self._not_left_out(unheard), *self._owed, *self._outstanding})
        self._losses.add(agent, why)

    def _waits_after(self, losses: Losses, now: float) -> bool:
        """Replies that are on their way are awaited if they may be refusals too, or may serve the next run."""
        obstacle = self._run.obstacle(losses.lost) if isinstance(self._run, MaySpareSites) else None
        if obstacle == "":
            if self._outstanding and (losses.refusals or self.phase == "setup"):
                return True
            self._losses = None
            self._next_sweep(losses.to_go_on())
            return False
        assert self._sweep is not None
        for agent in losses.call_roll(self._exchanges, self._presence, now):
            if len(self._outstanding) < self._max_in_flight:
                self._signal(agent, self._sweep, now)
                losses.unheard -= {agent} - self._outstanding.keys()
        if losses.refusals and losses.unheard:
            return True
        self._counts.has_given_up = True
        if losses.refusals:
            raise losses.error(obstacle or "")
        self.stop(losses.ending(self._not_left_out(self._presence.missed()), obstacle or ""))
        return False

    def _next_sweep(self, error: Overflow | SitesLost | None = None) -> None:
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
                self._exchanges.forget(agent)
        self._sweep, self._owed = sweep, {}
        self._is_listening = self._has_news = sweep.choose is not None
        self._queue.clear()
        if sweep.quorum:
            self._exchanges.lateness.review()
        self._parked.clear()
        for agent in sweep.turns:
            self._owed[agent] = self._owed.get(agent, 0) + 1
            if agent not in self._outstanding:
                self._queue.append(agent)

    def _keep_time(self, now: float) -> None:
        total = self._counts.total
        if self._sweep and now != total.seconds:
            self._counts.phase(self._sweep.phase).seconds += now - total.seconds
        total.seconds = now
