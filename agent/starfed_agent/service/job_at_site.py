"""One job while a site answers it. An agent is a site with lenient rules, so both answer through this."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from starfed_agent.large.scratch import with_true_causes
from starfed_agent.privacy.disclosure import DisclosureLog
from starfed_agent.privacy.gate import Gate
from starfed_agent.privacy.permit import NOT_AGREED, Permit
from starfed_agent.privacy.safeguards import Safeguards
from starfed_agent.service.state import StoringResponder
from starfed_agent.sources.base import Source
from starfed_core.answering.responder import Responder
from starfed_core.answering.study_responder import StudyResponder
from starfed_core.base.errors import InputError, Outage
from starfed_core.protocol.envelope import Reply, Request
from starfed_proto import codec


@dataclass
class JobAtSite:
    name: str
    source: Source
    log: DisclosureLog
    safeguards: Safeguards
    folder: Path | None
    """For the site's block and coefficients."""
    permits: Mapping[str, Permit] | None
    """By analysis. An agent that has agreed to no job in particular has none."""
    sources: Mapping[str, Source] = field(default_factory=dict)
    """Those that a review has prepared."""
    is_enduring: bool = False
    """Whatever one job does, the site stays up."""
    on_close: Callable[[], None] = lambda: None

    def __post_init__(self) -> None:
        source, gate = self.source, Gate(self.source, self.log, self._permit(""), self.safeguards)
        self.single = (
            StoringResponder(self.name, source, gate, self.folder)
            if self.folder
            else Responder(self.name, source, gate)
        )
        self.single.waits_out_outages = self.is_enduring
        self._study = StudyResponder(source, self._begin)

    @np.errstate(all="ignore")
    def answer(self, request: Request) -> Reply:
        try:
            try:
                return (self._study if request.bundle else self.single).answer(request)
            except MemoryError:
                with with_true_causes():  # only now, since it would add a tenth to a short answer
                    raise
        except Exception as error:
            if not self.is_enduring or isinstance(error, Outage):
                raise
            return self.single.refuse(
                request, InputError("it could not answer; its own log has the cause", repr(error))
            )

    def encoded_answer(self, request: Request) -> bytes:
        reply = self.answer(request)
        try:
            return codec.encode_reply(reply)
        except InputError as error:
            return codec.encode_reply(self.single.refuse(request, error))

    def close(self) -> None:
        self.on_close()
        if isinstance(self.single, StoringResponder):
            self.single.save(now=True)

    def _begin(self, name: str) -> Responder:
        source = self.sources.get(name) or self.source.for_analysis()
        gate = Gate(source, self.log.for_analysis(name), self._permit(name), replace(self.safeguards, analysis=name))
        responder = Responder(self.name, source, gate)
        responder.waits_out_outages = self.is_enduring
        return responder

    def _permit(self, name: str) -> Permit | None:
        if self.permits is None:
            return None
        return self.permits.get(name) or replace(next(iter(self.permits.values())), refusal=NOT_AGREED)
