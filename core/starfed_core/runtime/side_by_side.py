"""Several runs that share each message to a site, so that their visits are those of the longest and not their sum.

Each step asks every site for all that any run is owed, and waits for them all. A run cannot tell that it has company.
Once some run has an open sweep no step waits any more, and a site that one run calls on is asked for the others too.
"""

import contextlib
import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import get_args

from starfed_core.base.errors import DATA_CHANGED, BadMessage, InputError, Overflow, SiteError
from starfed_core.protocol.envelope import Reply, Request, is_full
from starfed_core.runtime.flow import Attendance, Flow, Phase, Sweep
from starfed_core.runtime.losses import refusal_of
from starfed_core.runtime.outcome import OUT_OF_ROUNDS, Ending, after_bad_replies
from starfed_core.runtime.scheduler import BAD_REPLIES_TOLERATED, Run

log = logging.getLogger("starfed")
_PHASES: tuple[Phase, ...] = get_args(Phase)

WAIT = Sweep((), lambda agent: None, lambda agent, reply: None, "evaluation")
"""Yielded by a run that cannot go on before another has ended. Sites keep its set-up meanwhile."""


class Underway:
    """One run among several. Whatever goes wrong in it ends it alone, unless a site's data has changed."""

    def __init__(self, run: Run, flow: Flow[Ending]) -> None:
        self.run, self._flow = run, flow
        self.ending: Ending | None = None
        self.owed: Counter[int] = Counter()
        self._overflow: Overflow | None = None
        self._asked: dict[int, tuple[Request, Sweep]] = {}
        self._is_listening = False
        self._only: Sequence[int] | None = None
        """Beside an open sweep: the one agent, if any, that a sequential one may ask now."""
        self._bad_replies: Counter[int] = Counter()
        self.refusals: dict[str, SiteError] = {}
        """After the first, the sites that have not had their say are still asked, and then it ends."""
        self._heard: set[int] = set()

    def advance(self) -> None:
        """To its next sweep, if the last is served."""
        while not (self.ending or self.owed or self._is_listening):
            overflow, self._overflow = self._overflow, None
            with self._on_its_own():
                try:
                    self.sweep = self._flow.throw(overflow) if overflow else next(self._flow)
                    self.owed, self._is_listening = Counter(self.sweep.turns), self.sweep.choose is not None
                except StopIteration as finished:
                    self._end(finished.value)
                except Overflow as unhandled:
                    self._end(Ending("failed", str(unhandled)))
            if self.is_waiting:
                return

    @property
    def is_waiting(self) -> bool:
        return not self.ending and self.sweep is WAIT

    def choose(self, attendance: Attendance) -> Sequence[int]:
        self._only = None
        if self._is_listening and self.sweep.choose:
            return self.sweep.choose(attendance)
        free = set(attendance.free)
        in_order = dict.fromkeys([*self.sweep.turns, *self.owed])
        owing = [agent for agent in in_order if self.owed[agent] and agent in free]
        if self.sweep.sequential:
            owing = self._only = [] if any(agent in attendance.busy for agent in self._asked) else owing[:1]
        return owing

    def ask(self, agent: int) -> Request | None:
        may_ask = self._is_listening or (self.owed[agent] and (self._only is None or agent in self._only))
        if may_ask and self.run.counts.total.rounds >= self.run.rule.max_rounds:
            self._end(OUT_OF_ROUNDS)
        with self._on_its_own():
            if may_ask and not self.ending and (request := self.sweep.ask(agent)):
                self.run.shared_setup.attach(agent, request)
                self._asked[agent] = request, self.sweep
                return request
        if may_ask and self.refusals:
            self._hear_out(agent)
        return None

    def take(self, agent: int, reply: Reply | None, has_room: bool) -> None:
        """`has_room`: the site's bundle could have held a reply. A turn that is not served stays owed."""
        if agent not in self._asked:
            return
        name, (request, sweep) = self.run.names[agent], self._asked.pop(agent)
        if reply:
            self.run.counts.count_round(agent, sweep.phase, reply, reply.size)
        if reply and reply.refusal and reply.refusal != DATA_CHANGED:
            is_older = self.run.shared_setup.versions.is_older(agent)
            self.refusals[name] = SiteError(name, reply.refusal, is_older)
        if reply and self.refusals:
            return self._hear_out(agent)
        is_owed = self.owed[agent] and sweep is self.sweep
        if not (is_owed or (self._is_listening and sweep.stream is self.sweep.stream)) or not (reply or has_room):
            return
        with self._on_its_own():
            try:
                if reply is None:
                    raise BadMessage("it lacks an analysis that was asked for")
                self.run.shared_setup.deliver(agent, name, request, reply, sweep)
            except BadMessage as error:
                log.warning("a reply from agent %r was not applied: %s", name, error)
                self._bad_replies[agent] += 1
                if self._bad_replies[agent] >= BAD_REPLIES_TOLERATED:
                    self._end(after_bad_replies(name, str(error)))
            else:
                self._bad_replies[agent], self._is_listening = 0, False
                self._heard.add(agent)
                self.owed[agent] -= 1
                if self.owed[agent] <= 0:
                    del self.owed[agent]

    def _hear_out(self, agent: int) -> None:
        if self._is_listening:
            self.owed, self._is_listening = Counter(set(range(len(self.run.names))) - self._heard), False
        self.owed.pop(agent, None)
        if not (self.owed or self.ending):
            self._end(Ending("refused", str(refusal_of(self.refusals.values()))))

    def _end(self, ending: Ending) -> None:
        self.ending, self._is_listening = ending, False
        self.owed.clear()

    @contextlib.contextmanager
    def _on_its_own(self) -> Iterator[None]:
        try:
            yield
        except Overflow as error:  # the method may take a shorter step
            self._overflow, self._is_listening = error, False
            self.owed.clear()
        except InputError as error:
            if isinstance(error, SiteError) and error.cause == DATA_CHANGED:
                raise
            self._end(Ending("refused", str(error)))
        except (ArithmeticError, ValueError, MemoryError) as error:
            self._end(Ending("failed", f"it could not be computed: {type(error).__name__}: {error}"[:2000]))


def shared_sweep(runs: Mapping[str, Underway], check_site: Callable[[int], None], last: Sweep | None) -> Sweep:
    """Of runs that all wait for some reply. Of those that take turns one at a time, the first keeps its order."""

    def ask(agent: int) -> Request | None:
        check_site(agent)
        bundle: dict[str, Request] = {}
        for name, each in runs.items():
            if (part := each.ask(agent)) is not None:
                bundle[name] = part
                if is_full(bundle):
                    break
        sent[agent] = list(bundle)
        return Request(bundle=bundle, underway=list(runs)) if bundle else None

    def on_sent(agent: int, request: Request) -> None:
        for name, part in (request.bundle or {}).items():
            runs[name].run.counts.count_signal(agent, runs[name].sweep.phase, part.size)

    def accept(agent: int, reply: Reply) -> None:
        names, bundle = sent[agent], reply.bundle or {}
        has_room = bundle.keys().isdisjoint(names) or not is_full(bundle)
        for name in names:
            runs[name].take(agent, bundle.get(name), has_room)

    def choose(attendance: Attendance) -> list[int]:
        return list(dict.fromkeys(agent for each in runs.values() for agent in each.choose(attendance)))

    sent: dict[int, list[str]] = {}
    phase = min((each.sweep.phase for each in runs.values()), key=_PHASES.index)
    if (stream := last and last.stream) or any(each.sweep.choose for each in runs.values()):
        return Sweep((), ask, accept, phase, stream=stream or object(), on_sent=on_sent, choose=choose)
    lead = next((each for each in runs.values() if each.sweep.sequential), None)
    turns = [agent for agent in lead.sweep.turns if lead.owed[agent]] if lead else []
    turns += sorted({agent for each in runs.values() for agent in each.owed}.difference(turns))
    return Sweep(turns, ask, accept, phase, sequential=lead is not None, on_sent=on_sent)
