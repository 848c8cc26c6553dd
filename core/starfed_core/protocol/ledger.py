"""The invariant: the server's aggregate is the sum of the contributions it has accepted, one for each agent.

`Ledger` is the server's side and `AgentLedger` the agent's. Every request names the agent's last applied reply,
so the agent knows whether to commit or drop its pending state. If it knows neither, it sends everything.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from starfed_core.base.arrays import Indices, Vector
from starfed_core.base.errors import BadMessage
from starfed_core.protocol.envelope import Reply

State = dict[str, Vector]


class Layout:
    """The coordinates that each agent works on. On wide sparse data those are the columns that it holds."""

    def __init__(self, agents: int, size: int, supports: Sequence[Indices] | None = None) -> None:
        self.agents, self.size, self._supports = agents, size, supports

    @property
    def has_supports(self) -> bool:
        return self._supports is not None

    def where(self, agent: int) -> Indices | slice:
        return slice(None) if self._supports is None else self._supports[agent]

    def local_size(self, agent: int) -> int:
        return self.size if self._supports is None else len(self._supports[agent])

    def restrict(self, agent: int, x: Vector) -> Vector:
        return x if self._supports is None else x[self._supports[agent]]

    def expand(self, agent: int, local: Vector) -> Vector:
        if self._supports is None:
            return local
        x = np.zeros(self.size)
        x[self._supports[agent]] = local
        return x

    def add_to(self, x: Vector, agent: int, local: Vector) -> None:
        if self._supports is None:
            x += local
        else:
            x[self._supports[agent]] += local

    def total(self, parts: Sequence[Vector]) -> Vector:
        result = np.zeros(self.size)
        for agent, part in enumerate(parts):
            self.add_to(result, agent, part)
        return result


class Sent(Protocol):
    """A contribution as it arrives: a difference, unless it is `whole`."""

    @property
    def vector(self) -> Vector: ...
    @property
    def id(self) -> int: ...
    @property
    def whole(self) -> bool: ...


class Ledger:
    def __init__(self, layout: Layout, contributions: Sequence[Vector] | None = None) -> None:
        self.layout = layout
        self.mirror = list(contributions or (np.zeros(layout.local_size(agent)) for agent in range(layout.agents)))
        self.base = [0] * layout.agents
        self.aggregate = layout.total(self.mirror)
        self._applied, self._pass = 0, max(layout.agents, 16)

    def recovery(self, agent: int) -> Vector | None:
        """The contribution that an agent which has lost its state should come back to, if it has made one."""
        return self.mirror[agent] if self.base[agent] else None

    def apply(self, agent: int, reply: Sent) -> Vector:
        """Take a reply into the aggregate, and return the change in the agent's own coordinates."""
        sent, old = reply.vector, self.mirror[agent]
        if not reply.whole and not self.base[agent]:
            raise BadMessage("it holds a difference from a state that the server does not have")
        change, self.mirror[agent] = (sent - old, sent) if reply.whole else (sent, old + sent)
        self.base[agent] = reply.id
        self._applied += 1
        if self._applied % self._pass:
            self.layout.add_to(self.aggregate, agent, change)
        else:
            self.aggregate = self.layout.total(self.mirror)  # sheds rounding drift
        return change


@dataclass(slots=True)
class _Version:
    id: int
    state: State
    contribution: Vector | None


class AgentLedger:
    """An agent's committed state and at most one pending state."""

    def __init__(self, state: State | None = None) -> None:
        self._committed = self._pending = _Version(0, state or {}, None)

    @property
    def latest(self) -> State:
        return self._pending.state

    def recall(self, base: int) -> State:
        """Settle on the state that the server has; failing that, on the latest, which it will get whole."""
        if not base or base not in (self._pending.id, self._committed.id):
            self._committed = _Version(0, self._pending.state, None)
        elif base == self._pending.id:
            self._committed = self._pending
        self._pending = self._committed
        return self._committed.state

    def propose(self, id: int, state: State, reply: Reply) -> None:
        """Hold `state` as pending, and turn the contribution in `reply` into a difference where possible."""
        contribution, old = reply.vector, self._committed.contribution
        assert contribution is not None
        if old is None or len(old) != len(contribution):
            reply.whole = True
        else:
            reply.vector = contribution - old
            contribution = old + reply.vector  # the server's own arithmetic, so that the two never part
        self._pending = _Version(id, state, contribution)
