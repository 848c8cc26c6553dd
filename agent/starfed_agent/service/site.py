"""A standing site: it stays connected, and answers the jobs that it has accepted."""

import asyncio
import contextlib
import logging
import secrets
import time
from dataclasses import replace
from functools import partial

import grpc

from starfed_agent.consent.decider import ConsentDecider
from starfed_agent.consent.preparing import Prepared
from starfed_agent.consent.records import Case, Decisions, JobRecords
from starfed_agent.consent.rule_changes import record_rules
from starfed_agent.privacy.audit import AuditedJob
from starfed_agent.privacy.budget import Account
from starfed_agent.privacy.credentials import Credentials
from starfed_agent.privacy.safeguards import Safeguards
from starfed_agent.service.dialling import Caller, Line
from starfed_agent.service.job_at_site import JobAtSite
from starfed_agent.service.state import keep_coefficients
from starfed_agent.sources.site_file import SiteFile
from starfed_core.base.errors import InputError, Outage
from starfed_core.protocol.envelope import Reply, Request
from starfed_proto import codec
from starfed_proto.channel import run_async
from starfed_proto.storage import make_folder, own_folder, write_atomically
from starfed_proto.study import Consent, Consents, Ended, Offer, OfferedJobs

log = logging.getLogger("starfed")
_LOOK_SECONDS, _RETRY_SECONDS = 0.25, 2.0
_NOT_OFFERED = "this site answers only jobs that were offered to it and accepted; an old server must be upgraded"


class StandingSite(Caller):
    is_standing = True

    def __init__(self, file: SiteFile) -> None:
        self._file, self.name, self.server = file, file.settings.name, file.server
        self.bundle = file.bundle(waits_for_renewal=True)
        self._records, self._stores = JobRecords(file.state), file.stores
        self._offered = OfferedJobs()
        self._cases: dict[str, Case] = {}
        self._decisions: dict[str, Decisions | None] = {}
        self._deferred: dict[str, tuple[float, str]] = {}
        """The jobs that an outage holds up: when each was last tried, and why it failed."""
        self._jobs_recorded, self._outdated = 0, list[str]()
        self._job: JobAtSite | None = None

    def serve(self) -> None:
        run_async(self.serve_async())

    async def serve_async(self) -> None:
        make_folder(self._file.state, is_private=True)
        with own_folder(self._file.state):
            self._safeguards = Safeguards(
                self._own_secret(), None, Account(self._file.state, self._file.settings.rules.budget)
            )
            self._decider = ConsentDecider(self._file, self._records, self._safeguards)
            record_rules(self._file, self._records.audit)
            await self.keep_joining()

    def blocked(self, cause: str) -> None:
        """It goes on trying, since the cause may be mended at the hub."""

    async def converse(self, line: Line) -> None:
        looking = asyncio.create_task(self._look_for_changes(line))
        try:
            while message := await self.next_message(line):
                if isinstance(message, OfferedJobs):
                    self._follow(message)
                    await line.send(self._consents())
                elif isinstance(message, codec.Finish):
                    log.warning("the server ended the connection: %s", message.reason)
                    await asyncio.sleep(5)
                elif self._job:
                    await self._answer(line, self._job, message)
                elif self._offered.running not in self._deferred:
                    await line.send(codec.encode_reply(Reply(id=message.id, refusal=self._why_silent())))
        finally:
            looking.cancel()

    async def _answer(self, line: Line, job: JobAtSite, request: Request) -> None:
        try:
            await self.answer(line, job, request)
        except Outage as outage:
            self._defer(self._offered.running, outage)
            await line.send(self._consents())

    def _own_secret(self) -> bytes:
        if not (path := self._file.state / "secret").exists():
            write_atomically(path, secrets.token_bytes(32), 0o600)
        return path.read_bytes()

    def _why_silent(self) -> str:
        case = self._cases.get(self._offered.running)
        return case.reason if case and case.reason else _NOT_OFFERED

    def _consents(self) -> bytes:
        by_job = {id: Consent(state=case.state, reason=case.reason) for id, case in self._cases.items()}
        return codec.encode_consents(
            Consents(by_job=by_job, turn=self._offered.turn, lacks_test_data=not self._stores[1:])
        )

    def _follow(self, offered: OfferedJobs) -> None:
        is_new_turn = (offered.turn, offered.running) != (self._offered.turn, self._offered.running)
        self._offered, by_id = offered, {offer.id: offer for offer in offered.offers}
        if is_new_turn or offered.running not in by_id:
            self._stop_answering()
        self._cases = {id: case for id, case in self._cases.items() if case.offer == by_id.get(id)}
        endings = {each.id: each for each in offered.ended}
        self._deferred = {id: each for id, each in self._deferred.items() if id in by_id}
        for id in sorted(self._decider.open_ids - by_id.keys()):
            self._close(id, endings.get(id) or Ended(id=id, status="withdrawn"))
        for id, offer in by_id.items():
            if id not in self._cases or (is_new_turn and id == offered.running):
                self._consider(offer)

    def _consider(self, offer: Offer) -> None:
        self._decisions[offer.id], is_running = self._records.decisions(offer), offer.id == self._offered.running
        try:
            case, prepared = self._decider.consider(offer)
            if is_running and case.state == "accepted" and prepared:
                self._begin(prepared)
        except Exception as error:  # whatever one job does, the site stays up
            if isinstance(error, InputError) and self._decider.has_considered(offer):
                return self._defer(offer.id, error)
            log.error(
                "job %s is refused: %s", offer.id, error.in_full() if isinstance(error, InputError) else repr(error)
            )
            case = Case(offer=offer, state="refused", reason="it could not take the job; its own log has the cause")
        self._cases[offer.id] = case
        self._deferred.pop(offer.id, None)
        if is_running and case.state != "accepted":
            self._stop_answering()

    def _defer(self, id: str, cause: InputError) -> None:
        """To the hub, the site is away. A refusal would end the job, with its approval and the budget it has spent."""
        if self._deferred.get(id, (0.0, ""))[1] != str(cause):
            log.error("job %s waits until this is mended: %s", id, cause.in_full())
        self._deferred[id] = time.monotonic(), str(cause)
        self._cases.pop(id, None)
        if id == self._offered.running:
            self._stop_answering()

    def _begin(self, prepared: Prepared) -> None:
        if self._job is None:
            offer, charged_as = prepared.offer, self._decider.begin(prepared)
            log.info("job %s from %r begins", offer.id, offer.proposal.analyst)
            audited = AuditedJob(self._records.audit, offer.id)
            credentials = Credentials(self.bundle, self._file.settings.rules.peers) if self.bundle else None
            safeguards = replace(
                self._safeguards,
                credentials=credentials,
                job=charged_as,
                on_small_group=partial(self._decider.count_refusal, offer.id),
            )
            found, folder = prepared.assessments, self._records.folder(offer.id)
            permits, sources = (
                {name: found[name].permit for name in found},
                {name: found[name].source for name in found},
            )
            self._job = JobAtSite(self.name, prepared.source, audited, safeguards, folder, permits, sources, True)

    def _stop_answering(self) -> None:
        if self._job:
            self._job.close()
        self._job = None

    def _close(self, id: str, ending: Ended) -> None:
        self._decisions.pop(id, None)
        try:
            if ending.status == "converged" and keep_coefficients(None, self._records.folder(id), ending.fit):
                log.info("this site's coefficients are in %s", self._records.folder(id) / "coefficients.json")
            self._decider.end(id, ending.status)
        except InputError as error:
            log.error("%s", error.in_full())
        log.info("job %s ended as %s", id, ending.status)

    async def _look_for_changes(self, line: Line) -> None:
        with contextlib.suppress(grpc.RpcError, asyncio.InvalidStateError):
            while True:
                await asyncio.sleep(_LOOK_SECONDS)
                for offer in (stale := self._stale_offers()):
                    self._consider(offer)
                if stale:
                    await line.send(self._consents())

    def _stale_offers(self) -> list[Offer]:
        """Those with a new decision, those that an outage held up, and one whose review may no longer be true.
        One at a time, those do not keep a running job waiting."""
        waiting = [id for id, case in self._cases.items() if case.state == "waiting"]
        if self._jobs_recorded != self._decider.jobs_recorded or (
            waiting and any(store.has_changed() for store in self._stores)
        ):
            self._jobs_recorded, self._outdated = self._decider.jobs_recorded, waiting
        outdated, *self._outdated = [id for id in self._outdated if id in waiting] or [""]
        due = time.monotonic() - _RETRY_SECONDS
        return [
            offer
            for offer in self._offered.offers
            if self._records.decisions(offer) != self._decisions.get(offer.id)
            or (offer.id in self._deferred and self._deferred[offer.id][0] < due)
            or offer.id == outdated
        ]
