"""A study rests on one version of each site's data, so that no analysis is applied to other rows than its input's."""

from dataclasses import dataclass, field

from starfed_core.base.errors import DATA_CHANGED, SiteError
from starfed_core.protocol.data_versions import joined
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.runtime.flow import Sweep
from starfed_core.runtime.shared_setup import SharedSetup


@dataclass
class OneVersion(SharedSetup):
    """Each reply names the version that it is from, and each request the first that was named, which a site then
    keeps in memory whatever becomes of its file. One that has restarted may no longer have it."""

    data_versions: dict[int, str] = field(default_factory=dict)

    def attach(self, agent: int, request: Request) -> None:
        super().attach(agent, request)
        request.fingerprint = self.data_versions.get(agent, "")

    def deliver(self, agent: int, name: str, request: Request, reply: Reply, sweep: Sweep) -> None:
        if (known := joined(self.data_versions.get(agent, ""), reply.document)) is None:
            raise SiteError(name, DATA_CHANGED)
        self.data_versions[agent] = known
        super().deliver(agent, name, request, reply, sweep)
