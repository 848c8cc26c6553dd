"""An agent, apart from its network and its files: a request goes in and a reply comes out."""

import logging
from typing import Protocol

import numpy as np

from starfed_core.base.errors import BadMessage, InputError, Overflow
from starfed_core.maths.oracle import Oracle
from starfed_core.problems.blocks import Block
from starfed_core.protocol.documents import Plan, Setup, parse_setup
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.protocol.ledger import AgentLedger, State
from starfed_core.protocol.operation import Answer, BeforePlan, Local, Operation, Query, Update
from starfed_core.protocol.operations.describing import Describe, SiteDescription
from starfed_core.protocol.operations.matching import BlindedIds, MatchIds
from starfed_core.protocol.operations.profiling import ProfileColumns, SiteProfile
from starfed_core.run.operations import OPERATION_NAMES, operation_for

log = logging.getLogger("starfed")

DATA_CHANGED = "its data has changed since the run began; put the old data back, or start anew in another folder"


class Holdings(Protocol):
    """An agent's data."""

    def refresh(self) -> None:
        """Notice a change in the data, if it can change."""

    def profile(self, setup: Setup) -> SiteProfile: ...
    def describe(self, setup: Setup) -> SiteDescription: ...

    def match_ids(self, setup: Setup, request: MatchIds) -> BlindedIds: ...

    def fingerprint(self, setup: Setup) -> str: ...

    def prepare(self, setup: Setup, plan: Plan) -> Oracle | Block: ...


class Gatekeeper(Protocol):
    """The site's say over what leaves it. Either method refuses by raising `InputError`."""

    def admit(self, setup: Setup) -> None:
        """Before any work under a new set-up."""

    def release(self, operation: Operation[Answer], reply: Answer) -> Answer:
        """What is sent in place of this reply."""

    def conceal(self, fingerprint: str) -> str:
        """The checksum of the data, as the server knows it."""

    def release_error(self, error: InputError) -> str:
        """What is sent of an error."""


class Responder:
    def __init__(self, name: str, source: Holdings, gate: Gatekeeper) -> None:
        self.name, self.source, self.gate = name, source, gate
        self.operations = OPERATION_NAMES
        self.local: Local | None = None
        self.failure: InputError | None = None
        self._briefing = ("", "")

    @property
    def state(self) -> State:
        return self.local.ledger.latest if self.local else {}

    def restore(self, fingerprint: str, setup_text: str) -> State:
        """The state to begin from under a new set-up; an agent that stores its state overrides this."""
        return {}

    @np.errstate(all="ignore")
    def answer(self, request: Request) -> Reply:
        try:
            reply = self._compute(request)
        except Overflow:
            reply = Reply(overflow=True)
        except BadMessage as error:
            return self.refuse(request, InputError(f"the server's request cannot be used: {error}"))
        except InputError as error:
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
            setup = parse_setup(request.setup)
            if (kind is ProfileColumns) != (setup.purpose == "describe"):
                raise BadMessage("it does not go with its set-up")
            self.source.refresh()
            self.gate.admit(setup)
            if kind is ProfileColumns:
                return self._released(ProfileColumns(), self.source.profile(setup))
            if kind is MatchIds:
                return self._released(matching := MatchIds.take(request, 0), self.source.match_ids(setup, matching))
            return self._released(Describe(), self.source.describe(setup))
        if request.setup and (request.setup, request.fingerprint) != self._briefing:
            self._take_setup(request)
        if self.local is None:
            return Reply(needs_setup=True)
        operation = kind.take(request, self.local.holding.size)
        if isinstance(operation, Query):
            return self._released(operation, operation.answer(self.local))
        assert isinstance(operation, Update)
        contribution, state = operation.advance(self.local, self.local.ledger.recall(request.base))
        reply = self._released(operation, contribution)
        self.local.ledger.propose(request.id, state, reply)
        return reply

    def _released(self, operation: Operation[Answer], answer: Answer) -> Reply:
        """Every reply that holds anything is made here."""
        self.gate.release(operation, answer).put(reply := Reply())
        if not reply.is_finite():
            raise Overflow
        return reply

    def _take_setup(self, request: Request) -> None:
        setup = parse_setup(request.setup)
        if setup.plan is None or setup.purpose != "fit":
            raise BadMessage("a set-up without a plan")
        self.local, self._briefing = None, ("", "")
        self.gate.admit(setup)
        if self.gate.conceal(self.source.fingerprint(setup)) != request.fingerprint:
            raise InputError(DATA_CHANGED)
        holding = self.source.prepare(setup, setup.plan)
        self.local = Local(setup, setup.plan, holding, AgentLedger(self.restore(request.fingerprint, request.setup)))
        self._briefing = (request.setup, request.fingerprint)
