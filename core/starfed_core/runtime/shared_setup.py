"""The set-up that every agent must hold, and which of them do."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from starfed_core.base.errors import BadMessage, Overflow, SiteError
from starfed_core.base.version import CURRENT, Edition
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.protocol.versions import ProtocolVersion
from starfed_core.runtime.flow import Sweep


@dataclass
class SiteVersions:
    """What each agent said of itself when it last connected."""

    by_agent: dict[int, ProtocolVersion] = field(default_factory=dict)
    oldest_edition: int = CURRENT
    """Of all that have connected in this run."""
    connections: Counter[int] = field(default_factory=Counter)

    def connect(self, agent: int, version: ProtocolVersion) -> None:
        self.by_agent[agent], self.oldest_edition = version, min(version.edition, self.oldest_edition)
        self.connections[agent] += 1

    def is_older(self, agent: int) -> bool:
        return self.by_agent[agent].edition < CURRENT


@dataclass
class SharedSetup:
    text: str = ""
    fingerprints: Sequence[str] = ()
    least_edition: int = Edition.FIRST
    """An older agent would pass over a part of the set-up, and answer in the clear or about another model."""
    versions: SiteVersions = field(default_factory=SiteVersions)
    _held: dict[int, tuple[str, int, int]] = field(default_factory=dict)
    """By agent: the text, the oldest edition that came with it, and the connection that it came on."""
    _in_step: set[int] = field(default_factory=set)
    """Agents that have answered a request that keeps state since they were last sent the set-up."""

    def attach(self, agent: int, request: Request) -> None:
        """Add to a request whatever the agent may lack. One that comes before a plan may bring its own set-up."""
        versions, held = self.versions, self._held.get(agent)
        is_held = held and held[0] is self.text and held[1:] == (versions.oldest_edition, versions.connections[agent])
        if request.needs_setup or not is_held:
            own = request.setup if request.needs_setup else ""
            request.setup, request.oldest_edition = own or self.text, versions.oldest_edition
            request.fingerprint = self.fingerprints[agent] if self.fingerprints else ""
            self._in_step.discard(agent)
        if agent not in self._in_step:
            # A new connection may be any process under this name, so no earlier reply is taken as known.
            request.base = 0
            if request.recovery is not None:
                request.vectors["recovery"] = request.recovery

    def deliver(self, agent: int, name: str, request: Request, reply: Reply, sweep: Sweep) -> None:
        """Give a reply to the sweep that asked for it. Raises `SiteError`, `BadMessage` or `Overflow` if it cannot."""
        if reply.refusal:
            raise SiteError(name, reply.refusal, self.versions.is_older(agent))
        if reply.needs_setup:
            self._held.pop(agent, None)
            raise BadMessage("it does not hold the set-up")
        if not reply.is_finite():
            raise BadMessage("it holds NaN or infinity")
        if reply.overflow:
            raise Overflow(f"the function of agent {name!r} is not finite at the point asked")
        sweep.accept(agent, reply)
        if request.setup and not request.needs_setup:  # an agent does not keep a set-up that it only answers from
            self._held[agent] = (request.setup, request.oldest_edition, self.versions.connections[agent])
        if request.keeps_state:
            self._in_step.add(agent)
