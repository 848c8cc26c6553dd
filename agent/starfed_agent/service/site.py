"""A standing site: it stays connected, and answers the jobs that it has accepted."""

import asyncio
import contextlib
import logging
import secrets
from dataclasses import replace

import grpc

from starfed_agent.privacy.audit import AuditedJob
from starfed_agent.privacy.budget import Account
from starfed_agent.privacy.credentials import Credentials
from starfed_agent.privacy.gate import Gate
from starfed_agent.privacy.safeguards import Safeguards
from starfed_agent.service.dialling import Caller, Line
from starfed_agent.service.docket import Case, Decision, Docket
from starfed_agent.service.judge import Judge, Prepared
from starfed_agent.service.state import StoringResponder, keep_coefficients
from starfed_agent.sources.site_file import SiteFile
from starfed_core.base.errors import InputError
from starfed_core.protocol.envelope import Reply, Request
from starfed_proto import codec
from starfed_proto.channel import choose_security, run_async
from starfed_proto.endpoint import Address
from starfed_proto.storage import make_folder, own_folder, write_atomically
from starfed_proto.study import Agenda, Ended, Offer, Stance, Stances

log = logging.getLogger("starfed")
_LOOK_SECONDS = 0.25
_NOT_OFFERED = "this site answers only jobs that were offered to it and accepted; an old server must be upgraded"


class Site(Caller):
    is_standing = True

    def __init__(self, file: SiteFile) -> None:
        self._file, settings = file, file.settings
        self.name, self.server = settings.name, Address.parse(settings.server, "server")
        self.bundle = choose_security(self.server, file.tls, settings.insecure)
        if settings.rules.peers and not self.bundle:
            raise InputError("rules.peers pins TLS certificates, so it needs tls")
        self._docket, self._stores = Docket(file.state), file.stores
        self._agenda = Agenda()
        self._cases: dict[str, Case] = {}
        self._decisions: dict[str, Decision | None] = {}
        self._responder: StoringResponder | None = None

    def serve(self) -> None:
        run_async(self.serve_async())

    async def serve_async(self) -> None:
        make_folder(self._file.state, is_private=True)
        with own_folder(self._file.state):
            self._safeguards = Safeguards(
                self._own_secret(), None, Account(self._file.state, self._file.settings.rules.budget)
            )
            self._judge = Judge(self._file, self._docket, self._safeguards)
            self._unended = {case.offer.id for case in self._docket.cases() if not case.ended}
            await self.keep_joining()

    def blocked(self, cause: str) -> None:
        """It goes on trying, since the cause may be mended at the hub."""

    async def converse(self, line: Line) -> None:
        looking = asyncio.create_task(self._look_for_changes(line))
        try:
            while message := await self.next_message(line):
                if isinstance(message, Agenda):
                    self._follow(message)
                    await line.send(self._stances())
                elif isinstance(message, codec.Finish):
                    log.warning("the server ended the connection: %s", message.reason)
                    await asyncio.sleep(5)
                elif self._responder:
                    await self.answer(line, self._responder, message)
                else:
                    await line.send(codec.encode_reply(Reply(id=message.id, refusal=self._why_silent())))
        finally:
            looking.cancel()

    def _own_secret(self) -> bytes:
        if not (path := self._file.state / "secret").exists():
            write_atomically(path, secrets.token_bytes(32), 0o600)
        return path.read_bytes()

    def _why_silent(self) -> str:
        case = self._cases.get(self._agenda.running)
        return case.reason if case and case.reason else _NOT_OFFERED

    def _stances(self) -> bytes:
        by_job = {id: Stance(state=case.state, reason=case.reason) for id, case in self._cases.items()}
        return codec.encode_stances(Stances(by_job=by_job, turn=self._agenda.turn))

    def _follow(self, agenda: Agenda) -> None:
        is_new_turn = (agenda.turn, agenda.running) != (self._agenda.turn, self._agenda.running)
        self._agenda, offered = agenda, {offer.id: offer for offer in agenda.offers}
        if is_new_turn or agenda.running not in offered:
            self._stop_answering()
        self._cases = {id: case for id, case in self._cases.items() if case.offer == offered.get(id)}
        endings = {each.id: each for each in agenda.ended}
        for id in sorted(self._unended - offered.keys()):
            self._close(id, endings.get(id) or Ended(id=id, status="withdrawn"))
        for id, offer in offered.items():
            if id not in self._cases or (is_new_turn and id == agenda.running):
                self._consider(offer)

    def _consider(self, offer: Offer) -> None:
        self._decisions[offer.id], is_running = self._docket.decision(offer), offer.id == self._agenda.running
        try:
            case, prepared = self._judge.consider(offer)
            if is_running and case.state == "accepted" and prepared:
                self._begin(offer, prepared)
        except Exception as error:  # whatever one job does, the site stays up
            log.error(
                "job %s is refused: %s", offer.id, error.in_full() if isinstance(error, InputError) else repr(error)
            )
            case = Case(offer=offer, state="refused", reason="it could not take the job; its own log has the cause")
        self._cases[offer.id] = case
        self._unended.add(offer.id)
        if is_running and case.state != "accepted":
            self._stop_answering()

    def _begin(self, offer: Offer, prepared: Prepared) -> None:
        if self._responder is None:
            self._judge.begin(offer, prepared)
            log.info("job %s from %r begins", offer.id, offer.proposal.analyst)
            audited = AuditedJob(self._docket.audit, offer.id)
            credentials = Credentials(self.bundle, self._file.settings.rules.peers) if self.bundle else None
            safeguards = replace(self._safeguards, credentials=credentials, job=offer.id)
            gate = Gate(prepared.source, audited, prepared.assessment.permit, safeguards)
            self._responder = _Enduring(self.name, prepared.source, gate, self._docket.folder(offer.id))

    def _stop_answering(self) -> None:
        if self._responder:
            self._responder.save(now=True)
        self._responder = None

    def _close(self, id: str, ending: Ended) -> None:
        self._unended.remove(id)
        self._decisions.pop(id, None)
        if (case := self._docket.case(id)) is None:
            return
        try:
            if ending.status == "converged" and keep_coefficients(None, self._docket.folder(id), ending.fit):
                log.info("this site's coefficients are in %s", self._docket.folder(id) / "coefficients.json")
            self._docket.audit.add("ended", id, status=ending.status)
            self._docket.file(case.model_copy(update={"ended": ending.status or "unknown"}))
        except InputError as error:
            log.error("%s", error.in_full())
        log.info("job %s ended as %s", id, ending.status)

    async def _look_for_changes(self, line: Line) -> None:
        """For decisions, and for new data under a job that waits, whose review must stay true."""
        with contextlib.suppress(grpc.RpcError, asyncio.InvalidStateError):
            while True:
                await asyncio.sleep(_LOOK_SECONDS)
                is_waiting = any(case.state == "waiting" for case in self._cases.values())
                has_new_data = is_waiting and any(store.has_changed() for store in self._stores)
                stale = [
                    case.offer
                    for id, case in self._cases.items()
                    if self._docket.decision(case.offer) != self._decisions[id]
                    or (has_new_data and case.state == "waiting")
                ]
                for offer in stale:
                    self._consider(offer)
                if stale:
                    await line.send(self._stances())


class _Enduring(StoringResponder):
    def answer(self, request: Request) -> Reply:
        try:
            return super().answer(request)
        except Exception as error:  # whatever one job does, the site stays up
            return self.refuse(request, InputError("it could not answer; its own log has the cause", repr(error)))
