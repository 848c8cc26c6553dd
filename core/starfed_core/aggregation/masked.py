"""The server's half of secure sums. To a method, all sites together look like one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

from starfed_core.base.errors import BadMessage, InputError
from starfed_core.protocol.documents import parse_setup
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.protocol.fixed_point import Limbs
from starfed_core.protocol.ledger import Layout
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import Operation
from starfed_core.protocol.operations.counting import SIGNED, AddCounts, counted_columns
from starfed_core.protocol.operations.keys import ExchangeKeys, Introduction, Peers, SignedKey
from starfed_core.protocol.summable import SPOILT, Scaling
from starfed_core.runtime.flow import Flow, Phase, Sweep
from starfed_core.runtime.shared_setup import SharedSetup
from starfed_core.runtime.sites import Ask, Sites

ALL_SITES = "all sites"
_MOST_EXCHANGES = 1000
_KEYS_LOST = "the sites keep losing their keys, so no secure sum can be completed"


class MaskedExchange:
    def __init__(self, names: Sequence[str], shared_setup: SharedSetup) -> None:
        self._shared_setup, self._sites = shared_setup, Sites(Layout(len(names), 0), names, shared_setup)
        self._first_setup, self._peers, self._counter = "", "", 0

    def introduce(self) -> Flow[list[Introduction]]:
        """New keys for everyone, under the set-up that there was the first time."""
        for _ in range(_MOST_EXCHANGES):
            if found := (yield from self._exchange_keys()):
                return found
        raise InputError(_KEYS_LOST)

    def _exchange_keys(self) -> Flow[list[Introduction] | None]:
        self._first_setup, present = self._first_setup or self._shared_setup.text, self._shared_setup.text
        self._shared_setup.text = self._first_setup
        found = [each.introduction for each in (yield from self._sites.each(ExchangeKeys(), "setup"))]
        self._peers = Peers(keys={name: each.key for name, each in zip(self._sites.names, found, strict=True)}).text()
        self._counter = 0
        has_kept_keys = yield from self._pass_counts_round(found)
        self._shared_setup.text = present
        return found if has_kept_keys else None

    def _pass_counts_round(self, found: list[Introduction]) -> Flow[bool]:
        """If any site judges the total. The masked counts go to every site with the next request."""
        if not (wanted := [each.wants_counts for each in found if each.wants_counts]) or not self._sites.all_can(
            AddCounts
        ):
            return True
        setup, signed = parse_setup(self._first_setup), dict[str, SignedKey]()
        layout = counted_columns(found, setup.selection.letter_case == "keep")
        self._shared_setup.text = setup.model_copy(update={"agreed": layout}).text()
        operation = AddCounts(max(each.rows for each in wanted), max(each.cell for each in wanted))

        def take(agent: int, reply: Reply) -> None:
            signed[self._sites.names[agent]] = SignedKey.parse(reply.masked.get(SIGNED, b"").decode(errors="replace"))

        if has_kept_keys := (yield from self._ask_all(operation, take, "setup")):
            self._peers = Peers(counts=signed).text()
        return has_kept_keys

    def start_over(self) -> None:
        """The next keys are made under the set-up as it then is."""
        self._first_setup = ""

    def total[Answer: Message](self, operation: Operation[Answer], phase: Phase) -> Flow[Answer]:
        scaling = Scaling(operation, parse_setup(self._shared_setup.text).units)
        for _ in range(_MOST_EXCHANGES):
            if (sums := (yield from self._gather(operation, scaling, phase))) is None:
                yield from self.introduce()  # a site has restarted, and its key is gone
                continue
            try:
                operation.check(pooled := cast(Answer, scaling.decode(sums, len(self._sites))))
            except BadMessage as error:
                raise InputError(
                    f"a secure sum cannot be used, so some site does not follow the protocol: {error}"
                ) from None
            return pooled
        raise InputError(_KEYS_LOST)

    def _gather(self, operation: Operation[Any], scaling: Scaling, phase: Phase) -> Flow[dict[str, Limbs] | None]:
        sums: dict[str, Limbs] = {}

        def add(agent: int, reply: Reply) -> None:
            parts = _unpacked(reply, scaling)
            if sums and {name: len(each) for name, each in sums.items()} != {n: len(each) for n, each in parts.items()}:
                raise BadMessage("its masked parts are not those of the other sites")
            sums.update({name: sums.get(name, 0) + each for name, each in parts.items()})

        return sums if (yield from self._ask_all(operation, add, phase)) else None

    def _ask_all(self, operation: Operation[Any], take: Callable[[int, Reply], None], phase: Phase) -> Flow[bool]:
        """False if some site has lost its key."""
        self._counter += 1
        keyless, peers, self._peers = list[int](), self._peers, ""

        def ask(agent: int) -> Request:
            request = self._sites.within_reach(agent, operation).request()
            request.counter, request.peers = self._counter, peers
            return request

        def accept(agent: int, reply: Reply) -> None:
            if reply.needs_keys:
                keyless.append(agent)
            else:
                take(agent, reply)

        yield Sweep(range(len(self._sites)), ask, accept, phase)
        return not keyless


def _unpacked(reply: Reply, scaling: Scaling) -> dict[str, Limbs]:
    if not reply.masked.get(SPOILT) or not reply.masked.keys() <= {SPOILT, *scaling.slots}:
        raise BadMessage("it is not a masked answer to this request")
    if any(len(data) % (4 * scaling.ring(name).limbs) for name, data in reply.masked.items()):
        raise BadMessage("a masked part is cut short")
    return {name: scaling.ring(name).from_bytes(data) for name, data in reply.masked.items()}


@dataclass(frozen=True, kw_only=True)
class PooledSites(Sites):
    exchange: MaskedExchange

    def _gather[Answer: Message, Result](
        self, ask: Ask[Answer], read: Callable[[int, Answer], Result], phase: Phase, among: Sequence[int] | None = None
    ) -> Flow[list[Result]]:
        return [read(0, (yield from self.exchange.total(ask(0), phase)))]
