"""Asking the sites, in typed operations: for their sum, for each one's reply, or turn by turn."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from starfed_core.base.errors import InputError
from starfed_core.base.version import VERSION
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.protocol.ledger import Layout
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import Operation
from starfed_core.runtime.flow import Flow, Phase, Sweep
from starfed_core.runtime.shared_setup import SharedSetup

type Ask[Answer: Message] = Callable[[int], Operation[Answer]]


@dataclass(frozen=True)
class Sites:
    """Operations are written in all coordinates, and each site gets its own part. Replies are in its coordinates."""

    layout: Layout
    names: Sequence[str]
    shared_setup: SharedSetup
    shows_single_sites: bool = True
    """False for a method that has declared that sums are all it needs."""

    def __len__(self) -> int:
        return self.layout.agents

    def all_can(self, kind: type[Operation[Any]]) -> bool:
        """Whether every agent has this operation itself, as of its last connection."""
        return all(kind.wire_name in each.operations for each in self.shared_setup.versions.by_agent.values())

    def summed[Answer: Message](self, operation: Operation[Answer], phase: Phase = "training") -> Flow[Answer]:
        """The sum of all sites' replies, in all coordinates."""
        replies = yield from self._gather(lambda _: operation, lambda _, reply: reply, phase)
        return type(replies[0]).add(replies, self.layout)

    def each[Answer: Message](
        self, operation: Operation[Answer] | Ask[Answer], phase: Phase = "training"
    ) -> Flow[list[Answer]]:
        """Every site's reply, to one operation or to one made for each."""
        return self.each_read(operation, lambda _, reply: reply, phase)

    def each_read[Answer: Message, Result](
        self,
        operation: Operation[Answer] | Ask[Answer],
        read: Callable[[int, Answer], Result],
        phase: Phase = "training",
        among: Sequence[int] | None = None,
    ) -> Flow[list[Result]]:
        """`each`, with every reply read as it arrives. `read` may raise `BadMessage`, and the site is asked again."""
        self._require_single_sites()
        ask = (lambda _: operation) if isinstance(operation, Operation) else operation
        return self._gather(ask, read, phase, among)

    def one_at_a_time[Answer: Message](
        self, turns: Sequence[int], ask: Ask[Answer], accept: Callable[[int, Answer], None]
    ) -> Sweep:
        """Each request depends on the reply before it."""
        self._require_single_sites()
        return Sweep(turns, *self._typed(ask, accept), sequential=True)

    def in_turn[Answer: Message](
        self, turns: Sequence[int], ask: Ask[Answer], accept: Callable[[int, Answer], None]
    ) -> Sweep:
        """`one_at_a_time`, where `ask` keeps to the site's own coordinates itself."""
        self._require_single_sites()
        return Sweep(turns, *self._typed(ask, accept, is_restricted=True), sequential=True)

    def wave[Answer: Message](
        self,
        turns: Sequence[int],
        ask: Ask[Answer],
        accept: Callable[[int, Answer], None],
        stream: object,
        quorum: int | None,
        required: Collection[int],
    ) -> Sweep:
        """These sites at once, for a method that can go on without the late ones and take their replies later."""
        self._require_single_sites()
        return Sweep(turns, *self._typed(ask, accept), stream=stream, quorum=quorum, required=required)

    def errand[Answer: Message](
        self, agent: int, operation: Operation[Answer], accept: Callable[[int, Answer], None]
    ) -> tuple[Request, Callable[[int, Reply], None]]:
        """One request, and what takes its reply; for an open sweep, whose sites may each be asked something else."""
        self._require_single_sites()
        ask, receive = self._typed(lambda _: operation, accept)
        return ask(agent), receive

    def each_in_order[Answer: Message, Result](
        self,
        operation: Operation[Answer],
        read: Callable[[Answer], Result],
        phase: Phase = "training",
        check: Callable[[int, Answer], None] = lambda agent, reply: None,
    ) -> Flow[list[Result]]:
        """For replies that are added up as they come, with the same rounding whatever order they come in."""
        waiting: dict[int, Answer] = {}
        results: list[Result] = []

        def take(agent: int, reply: Answer) -> None:
            check(agent, reply)
            waiting[agent] = reply
            while len(results) in waiting:
                results.append(read(waiting.pop(len(results))))

        yield from self.each_read(operation, take, phase)
        return results

    def _require_single_sites(self) -> None:
        assert self.shows_single_sites, "the method declared that it needs only sums over all sites"

    def _gather[Answer: Message, Result](
        self, ask: Ask[Answer], read: Callable[[int, Answer], Result], phase: Phase, among: Sequence[int] | None = None
    ) -> Flow[list[Result]]:
        agents = range(len(self)) if among is None else among
        parts: dict[int, Result] = {}

        def accept(agent: int, reply: Answer) -> None:
            parts[agent] = read(agent, reply)

        yield Sweep(agents, *self._typed(ask, accept), phase)
        return [parts.pop(agent) for agent in agents]

    def _typed[Answer: Message](
        self, ask: Ask[Answer], accept: Callable[[int, Answer], None], is_restricted: bool = False
    ) -> tuple[Callable[[int], Request], Callable[[int, Reply], None]]:
        asked: dict[int, Operation[Answer]] = {}
        needs_restricting = self.layout.has_supports and not is_restricted

        def request(agent: int) -> Request:
            asked[agent] = operation = self.within_reach(agent, ask(agent))
            return operation.request(partial(self.layout.restrict, agent) if needs_restricting else None)

        def receive(agent: int, envelope: Reply) -> None:
            accept(agent, asked.pop(agent).read(envelope, self.layout.local_size(agent)))

        return request, receive

    def within_reach[Answer: Message](self, agent: int, operation: Operation[Answer]) -> Operation[Answer]:
        """Decided for each signal, since an agent may come back as another version."""
        known = (version := self.shared_setup.versions.by_agent[agent]).operations
        while operation.wire_name not in known and (instead := operation.fallback()):
            operation = instead
        if operation.wire_name not in known or version.edition < self.shared_setup.least_edition:
            lacks = (
                "a key, a form of formula or a way of reading"
                if operation.wire_name in known
                else f"the operation {operation.wire_name!r}"
            )
            raise InputError(
                f"site {self.names[agent]!r} runs a version of Starfed that lacks {lacks}, which this job needs; "
                f"upgrade it there to {VERSION}"
            )
        return operation
