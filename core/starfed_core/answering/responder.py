"""An agent, apart from its network and its files: a request goes in and a reply comes out."""

import logging
from typing import Any, Protocol

from starfed_core.base.errors import DATA_CHANGED, BadMessage, InputError, Outage, Overflow
from starfed_core.base.version import CURRENT
from starfed_core.protocol.catalogue import OPERATION_NAMES, operation_for
from starfed_core.protocol.documents import Setup, parse_setup
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.protocol.ledger import AgentLedger, State
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import (
    BeforePlan,
    Holdings,
    Local,
    Operation,
    Query,
    SiteBeforePlan,
    SiteRules,
    Update,
)
from starfed_core.protocol.operations.noisy import ClippedRows, IntegerSums, Noisy, NoisyRelease
from starfed_core.protocol.versions import ProtocolVersion

log = logging.getLogger("starfed")


class Gatekeeper(SiteRules, Protocol):
    """The site's say over what leaves it. Either method refuses by raising `InputError`."""

    def admit(self, setup: Setup) -> None:
        """Before any work under a new set-up."""

    def intercept(self, kind: type[Operation[Any]], request: Request) -> Reply | None:
        """The reply, if it takes no work: a masked one that is sent again, or word that keys are needed."""

    def release[Answer: Message](self, operation: Operation[Answer], reply: Answer) -> Answer:
        """What is sent in place of this reply."""

    def add_noise(self, operation: NoisyRelease, sums: IntegerSums) -> Noisy:
        """Charged to the site's budget."""

    def seal[Answer: Message](self, request: Request, operation: Operation[Answer], released: Answer) -> Reply:
        """In its envelope; masked, under secure sums."""

    def conceal(self, fingerprint: str) -> str:
        """The checksum of the data, as the server knows it."""

    def data_version(self, known: str) -> str:
        """`known`, with a checksum of all the data as this analysis reads it. It is asked for only after a release."""

    def release_error(self, error: InputError) -> str:
        """What is sent of an error."""


class Responder:
    waits_out_outages = False
    """If so, it raises an `Outage` to its caller, where a refusal would end the job."""

    def __init__(self, name: str, source: Holdings, gate: Gatekeeper) -> None:
        self.name, self.source, self.gate = name, source, gate
        self.version = ProtocolVersion(CURRENT, OPERATION_NAMES)
        self.local: Local | None = None
        self.failure: InputError | None = None
        self._shared_setup, self._admitted = ("", ""), ""
        self._read_alike: object = None

    @property
    def state(self) -> State:
        return self.local.ledger.latest if self.local else {}

    def restore(self, fingerprint: str, setup_text: str) -> State:
        """The state to begin from under a new set-up; an agent that stores its state overrides this."""
        return {}

    def answer(self, request: Request) -> Reply:
        """Overflow is handled as a value, so callers should turn NumPy's floating-point warnings off."""
        try:
            reply = self._compute(request)
        except Overflow:
            reply = Reply(overflow=True)
        except BadMessage as error:
            return self.refuse(request, InputError(f"the server's request cannot be used: {error}"))
        except InputError as error:
            if isinstance(error, Outage) and self.waits_out_outages:
                raise
            return self.refuse(request, error)
        reply.id = request.id
        return reply

    def refuse(self, request: Request, error: InputError) -> Reply:
        self.failure = error
        if error.private:
            log.error("site %r: %s", self.name, error.in_full())
        return Reply(id=request.id, refusal=self.gate.release_error(error))

    def _compute(self, request: Request) -> Reply:
        kind = operation_for(request)
        if issubclass(kind, BeforePlan):
            if not request.setup:
                return Reply(needs_setup=True)
            self.source.refresh()
            setup = self._admit(request.setup)
            if intercepted := self.gate.intercept(kind, request):
                return intercepted
            question = kind.take(request, 0)
            return self._released(request, question, question.answer(SiteBeforePlan(setup, self.source, self.gate)))
        if request.setup and (request.setup, request.fingerprint) != self._shared_setup:
            self._take_setup(request)
        if self.local is None:
            return Reply(needs_setup=True)
        if request.setup and request.oldest_edition < CURRENT:
            self._check_read_alike(self.local.setup, request.oldest_edition)
        if self._admitted is not self._shared_setup[0]:
            self._admit(self._shared_setup[0])
        if intercepted := self.gate.intercept(kind, request):
            return intercepted
        local = self.local
        operation = kind.take(request, local.holding.size)
        if isinstance(operation, Update):
            contribution, state = operation.advance(local, local.ledger.recall(request.base))
            reply = self._released(request, operation, contribution)
            local.ledger.propose(request.id, state, reply)
            return reply
        if isinstance(operation, Query):
            return self._released(request, operation, self.gate.screen(operation.answer(local)))
        assert isinstance(operation, NoisyRelease)
        sums = operation.sums(local.holds(ClippedRows))
        return self._released(request, operation, self.gate.add_noise(operation, sums))

    def _released[Answer: Message](self, request: Request, operation: Operation[Answer], answer: Answer) -> Reply:
        """Every reply that holds anything is made here."""
        reply = self.gate.seal(request, operation, self.gate.release(operation, answer))
        if not reply.is_finite():
            raise Overflow
        return reply

    def _admit(self, text: str) -> Setup:
        self._admitted = ""
        self.gate.admit(setup := parse_setup(text))
        self._admitted = text
        return setup

    def _check_read_alike(self, setup: Setup, oldest_edition: int) -> None:
        """Once for a job, since it may read the file again."""
        assert setup.plan is not None
        if (asked := (setup.selection, setup.plan.design, self._shared_setup[1], oldest_edition)) != self._read_alike:
            local, self.local = self.local, None  # a refusal must hold for later requests too
            shared_setup, self._shared_setup = self._shared_setup, ("", "")
            self.source.check_read_alike(setup, oldest_edition)
            self.local, self._shared_setup, self._read_alike = local, shared_setup, asked

    def _take_setup(self, request: Request) -> None:
        setup = parse_setup(request.setup)
        if setup.plan is None or setup.purpose != "fit":
            raise BadMessage("a set-up without a plan")
        self.local, self._shared_setup = None, ("", "")
        self._admit(request.setup)
        if not setup.privacy.epsilon and self.gate.conceal(self.source.fingerprint(setup)) != request.fingerprint:
            raise InputError(DATA_CHANGED)
        holding = self.source.prepare(setup, setup.plan)
        self.local = Local(setup, setup.plan, holding, AgentLedger(self.restore(request.fingerprint, request.setup)))
        self._shared_setup = (request.setup, request.fingerprint)
