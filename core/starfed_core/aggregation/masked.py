"""The server's half of secure sums. To a method, all sites together look like one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

from starfed_core.base.errors import BadMessage, InputError
from starfed_core.protocol.documents import parse_setup
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.protocol.fixed_point import Limbs
from starfed_core.protocol.ledger import Layout
from starfed_core.protocol.operation import Answer, Operation
from starfed_core.protocol.operations.keys import ExchangeKeys, Introduction, Peers
from starfed_core.protocol.summable import SPOILT, Scaling
from starfed_core.runtime.flow import Flow, Phase, Result, Sweep
from starfed_core.runtime.shared_setup import SharedSetup
from starfed_core.runtime.sites import Ask, Sites

ALL_SITES = "all sites"
_MOST_EXCHANGES = 1000


class MaskedExchange:
    def __init__(self, names: Sequence[str], shared_setup: SharedSetup) -> None:
        self._shared_setup, self._sites = shared_setup, Sites(Layout(len(names), 0), names, shared_setup)
        self._first_setup, self._peers, self._counter = "", "", 0

    def introduce(self) -> Flow[list[Introduction]]:
        """New keys for everyone, under the set-up that there was the first time."""
        self._first_setup, present = self._first_setup or self._shared_setup.text, self._shared_setup.text
        self._shared_setup.text = self._first_setup
        found = [each.introduction for each in (yield from self._sites.each(ExchangeKeys(), "setup"))]
        self._shared_setup.text, self._counter = present, 0
        self._peers = Peers(keys={name: each.key for name, each in zip(self._sites.names, found, strict=True)}).text()
        return found

    def start_over(self) -> None:
        """The next keys are made under the set-up as it then is."""
        self._first_setup = ""

    def total(self, operation: Operation[Answer], phase: Phase) -> Flow[Answer]:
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
        raise InputError("the sites keep losing their keys, so no secure sum can be completed")

    def _gather(self, operation: Operation[Any], scaling: Scaling, phase: Phase) -> Flow[dict[str, Limbs] | None]:
        self._counter += 1
        sums: dict[str, Limbs] = {}
        keyless: list[int] = []

        def ask(agent: int) -> Request:
            request = self._sites.within_reach(agent, operation).request()
            request.counter, request.peers = self._counter, self._peers * (self._counter == 1)
            return request

        def accept(agent: int, reply: Reply) -> None:
            if reply.needs_keys:
                keyless.append(agent)
                return
            parts = _unpacked(reply, scaling)
            if sums and {name: len(each) for name, each in sums.items()} != {n: len(each) for n, each in parts.items()}:
                raise BadMessage("its masked parts are not those of the other sites")
            sums.update({name: sums.get(name, 0) + each for name, each in parts.items()})

        yield Sweep(range(len(self._sites)), ask, accept, phase)
        return None if keyless else sums


def _unpacked(reply: Reply, scaling: Scaling) -> dict[str, Limbs]:
    if not reply.masked.get(SPOILT) or not reply.masked.keys() <= {SPOILT, *scaling.slots}:
        raise BadMessage("it is not a masked answer to this request")
    if any(len(data) % (4 * scaling.ring(name).limbs) for name, data in reply.masked.items()):
        raise BadMessage("a masked part is cut short")
    return {name: scaling.ring(name).from_bytes(data) for name, data in reply.masked.items()}


@dataclass(frozen=True, kw_only=True)
class PooledSites(Sites):
    exchange: MaskedExchange

    def _gather(
        self, ask: Ask[Answer], read: Callable[[int, Answer], Result], phase: Phase, among: Sequence[int] | None = None
    ) -> Flow[list[Result]]:
        return [read(0, (yield from self.exchange.total(ask(0), phase)))]
