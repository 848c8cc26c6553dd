"""The agent of one job."""

import contextlib
import hashlib
import math
import random
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from starfed_agent.privacy.budget import Account
from starfed_agent.privacy.disclosure import DisclosureLog
from starfed_agent.privacy.permit import Permit
from starfed_agent.privacy.safeguards import Safeguards
from starfed_agent.service.dialling import Caller, Line
from starfed_agent.service.job_at_site import JobAtSite
from starfed_agent.sources.base import Source
from starfed_core.base.errors import InputError
from starfed_core.job.tables import Job
from starfed_core.protocol.envelope import Request
from starfed_core.study.planning import analyses_of
from starfed_proto import codec
from starfed_proto.channel import run_async
from starfed_proto.endpoint import Address, Bundle
from starfed_proto.storage import own_folder


@dataclass
class Client(Caller):
    name: str
    source: Source
    server: Address
    bundle: Bundle | None = None
    state: Path | None = None
    patience: float = math.inf
    ignore_probability: float = 0.0
    """Leave this share of the requests unanswered, to play a flaky site."""
    disclosures: DisclosureLog = field(default_factory=DisclosureLog)
    pinned: Job | None = None
    """The only job that it answers."""
    peers: Mapping[str, str] = field(default_factory=dict)
    """For secure sums: the other sites' fingerprints."""

    def serve(self) -> codec.Finish:
        return run_async(self.serve_async())

    async def serve_async(self) -> codec.Finish:
        source, permits = self.source, None
        if self.pinned:
            analyses = analyses_of(self.pinned)
            permits = {name: Permit.of(each, source.policy, source.has_test_data) for name, each in analyses.items()}
        with contextlib.ExitStack() as stack:
            stack.callback(self.disclosures.close)
            if self.state:
                stack.enter_context(own_folder(self.state))
            self._job = JobAtSite(self.name, source, self.disclosures, self._safeguards(), self.state, permits)
            stack.callback(self._job.close)
            return await self.keep_joining()

    def _safeguards(self) -> Safeguards:
        if self.bundle is None:
            return Safeguards(account=Account(self.state))
        from starfed_agent.privacy.credentials import Credentials  # cryptography is slow to import

        # An agent need keep no state, and its TLS key is the one secret that outlasts it.
        secret = hashlib.sha256(b"starfed checksum" + self.bundle.key).digest()
        return Safeguards(secret, Credentials(self.bundle, self.peers), Account(self.state))

    async def converse(self, line: Line) -> codec.Finish | None:
        while message := await self.next_message(line):
            if isinstance(message, codec.Finish):
                return message
            is_heard = not self.ignore_probability or random.random() >= self.ignore_probability
            if isinstance(message, Request) and is_heard:
                self._job.single.failure = None  # the server goes on in spite of it
                await self.answer(line, self._job, message)
        return None

    def blocked(self, cause: str) -> None:
        raise InputError(f"cannot join {self.server}: {cause}")

    def after_break(self) -> None:
        if self._job.single.failure:
            raise self._job.single.failure
