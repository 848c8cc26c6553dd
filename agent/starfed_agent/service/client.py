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
from starfed_agent.privacy.gate import Gate
from starfed_agent.privacy.permit import Permit
from starfed_agent.privacy.safeguards import Safeguards
from starfed_agent.service.dialling import Caller, Line
from starfed_agent.service.state import StoringResponder
from starfed_agent.sources.base import Source
from starfed_core.answering.responder import Responder
from starfed_core.base.errors import InputError
from starfed_core.job.tables import Job
from starfed_core.protocol.envelope import Request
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
        source = self.source
        permit = Permit.of(self.pinned, "fit", source.policy, source.has_test_data) if self.pinned else None
        with contextlib.ExitStack() as stack:
            stack.callback(self.disclosures.close)
            if self.state:
                stack.enter_context(own_folder(self.state))
            gate = Gate(source, self.disclosures, permit, self._safeguards())
            self._responder = Responder(self.name, source, gate)
            if self.state:
                self._responder = StoringResponder(self.name, source, gate, self.state)
                stack.callback(self._responder.save, now=True)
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
                self._responder.failure = None  # the server goes on in spite of it
                await self.answer(line, self._responder, message)
        return None

    def blocked(self, cause: str) -> None:
        raise InputError(f"cannot join {self.server}: {cause}")

    def after_break(self) -> None:
        if self._responder.failure:
            raise self._responder.failure
