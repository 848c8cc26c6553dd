"""A run on some of a job's sites, as the scheduler sees it: under the numbers that those have among all."""

from collections.abc import Sequence
from dataclasses import replace

from starfed_core.protocol.envelope import Reply, Request, digest_of
from starfed_core.protocol.versions import ProtocolVersion
from starfed_core.runtime.flow import Attendance, Sweep
from starfed_core.runtime.shared_setup import SharedSetup, SiteVersions


class _Versions(SiteVersions):
    def __init__(self, owner: Renumbering) -> None:
        super().__init__()
        self._owner = owner

    def connect(self, agent: int, version: ProtocolVersion) -> None:
        super().connect(agent, version)
        if agent in self._owner.own:
            self._owner.inner.versions.connect(self._owner.own[agent], version)


class Renumbering(SharedSetup):
    """It remembers what sites said before any plan, so that a run which begins anew costs no visit for that."""

    def __init__(self, agents: int, inner: SharedSetup) -> None:
        super().__init__(versions=_Versions(self))
        self._agents = agents
        self._said: dict[int, dict[bytes, tuple[Request, Reply]]] = {}
        self.serve(inner, range(agents))

    def serve(self, inner: SharedSetup, kept: Sequence[int]) -> None:
        self.inner, self._kept, self.own = inner, kept, {agent: own for own, agent in enumerate(kept)}
        self._said = {agent: said for agent, said in self._said.items() if agent in self.own}
        for agent, version in self.versions.by_agent.items():
            if agent in self.own:
                inner.versions.connect(self.own[agent], version)

    def attach(self, agent: int, request: Request) -> None:
        self.inner.attach(self.own[agent], request)

    def deliver(self, agent: int, name: str, request: Request, reply: Reply, sweep: Sweep) -> None:
        self.inner.deliver(self.own[agent], name, request, reply, sweep)
        self.fingerprints = self.inner.fingerprints
        if key := _key_of(request):
            self._said.setdefault(agent, {})[key] = request, reply

    def outward(self, sweep: Sweep, names: Sequence[str]) -> Sweep:
        """Its `accept` keeps the run's own numbers, since only `deliver` calls it."""
        if len(self._kept) == self._agents:
            return sweep
        kept, own, choose, on_sent = self._kept, self.own, sweep.choose, sweep.on_sent

        def among_kept(everyone: Attendance) -> list[int]:
            assert choose is not None
            free, busy = ([own[agent] for agent in some if agent in own] for some in (everyone.free, everyone.busy))
            return [kept[at] for at in choose(Attendance(free, set(busy), lambda at: everyone.pace(kept[at])))]

        def ask(agent: int) -> Request | None:
            request = sweep.ask(own[agent]) if agent in own else None
            return None if request and choose and self._recalls(own[agent], names, request, sweep) else request

        def is_served(at: int) -> bool:
            """Without waiting for the site to be there."""
            may_recall = sweep.phase == "setup" and not (sweep.sequential or sweep.stream) and kept[at] in self._said
            return bool(may_recall and (request := sweep.ask(at)) and self._recalls(at, names, request, sweep))

        return replace(
            sweep,
            turns=[kept[at] for at in sweep.turns if not is_served(at)],
            ask=ask,
            required=[kept[at] for at in sweep.required],
            on_sent=(lambda agent, request: on_sent(own[agent], request)) if on_sent else None,
            choose=among_kept if choose else None,
        )

    def _recalls(self, own: int, names: Sequence[str], request: Request, sweep: Sweep) -> bool:
        """Serves the turn from memory, if the site has answered the very same request."""
        if request.needs_setup:
            self.inner.attach(own, request)
        if (exchange := self._said.get(self._kept[own], {}).get(_key_of(request))) is None:
            return False
        if sweep.on_sent:
            sweep.on_sent(own, exchange[0])
        self.inner.deliver(own, names[own], request, exchange[1], sweep)
        return True


def _key_of(request: Request) -> bytes:
    """Empty unless the site answers from the request alone, and keeps nothing of it."""
    if request.bundle:
        keys = {name: _key_of(part) for name, part in request.bundle.items()}
        return repr(keys).encode() if all(keys.values()) else b""
    return digest_of(request, request.setup) if request.needs_setup else b""
