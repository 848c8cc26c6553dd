"""An agent, apart from its network and its files: a request goes in and a reply comes out."""

import logging
from typing import Any, Protocol

import numpy as np

import starfed_core.methods.registry  # noqa: F401  (registers the agent halves)
from starfed_core.base.errors import BadMessage, InputError, Overflow
from starfed_core.protocol.documents import Plan, Setup, parse_setup
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.protocol.ledger import AgentLedger, State
from starfed_core.protocol.operations import QUERIES, UPDATES, Local

log = logging.getLogger("starfed")


class Source(Protocol):
    """An agent's data."""

    def describe(self, setup: Setup) -> Reply:
        """A `Description`, with the columns' moments."""

    def fingerprint(self, setup: Setup) -> str: ...

    def prepare(self, setup: Setup, plan: Plan) -> Any:
        """An `Oracle` or a `Block`."""


class Responder:
    def __init__(self, name: str, source: Source) -> None:
        self.name, self.source = name, source
        self.ledger = AgentLedger()
        self.local: Local | None = None
        self.failure: InputError | None = None
        self._briefing = ("", "")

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
            reply = self._refuse(InputError(f"the server's request cannot be used: {error}"))
        except InputError as error:
            reply = self._refuse(error)
        reply.id = request.id
        return reply

    def _refuse(self, error: InputError) -> Reply:
        self.failure = error
        if error.private:
            log.error("site %r: %s", self.name, error.in_full())
        return Reply(refusal=str(error))

    def _compute(self, request: Request) -> Reply:
        if request.operation == "describe":
            return self.source.describe(parse_setup(request.setup)) if request.setup else Reply(needs_setup=True)
        if request.setup and (request.setup, request.fingerprint) != self._briefing:
            self._take_setup(request)
        if self.local is None:
            return Reply(needs_setup=True)
        if request.operation in QUERIES:
            return _finite(QUERIES[request.operation](self.local, request))
        if request.operation not in UPDATES:
            raise BadMessage(f"unknown operation {request.operation[:40]!r}; is the agent older than the server?")
        reply, state = UPDATES[request.operation](self.local, request, self.ledger.recall(request.base))
        self.ledger.propose(request.id, state, _finite(reply))
        return reply

    def _take_setup(self, request: Request) -> None:
        setup = parse_setup(request.setup)
        if setup.plan is None:
            raise BadMessage("a set-up without a plan")
        self.local, self._briefing = None, ("", "")
        if self.source.fingerprint(setup) != request.fingerprint:
            raise InputError(DATA_CHANGED)
        self.local = Local(setup, setup.plan, self.source.prepare(setup, setup.plan))
        self._briefing = (request.setup, request.fingerprint)
        self.ledger = AgentLedger(self.restore(request.fingerprint, request.setup))


DATA_CHANGED = "its data has changed since the run began; put the old data back, or start anew in another folder"


def _finite(reply: Reply) -> Reply:
    if not reply.is_finite():
        raise Overflow
    return reply
