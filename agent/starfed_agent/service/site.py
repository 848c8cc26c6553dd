"""A standing site: it stays connected, and answers the jobs that it has accepted, each in a thread of its own."""

import asyncio
import contextlib
import logging
import time
from dataclasses import dataclass, field

import grpc

from starfed_agent.data.heap import give_back_freed_columns
from starfed_agent.service.caseload import Caseload
from starfed_agent.service.dialling import Caller, Line
from starfed_agent.service.job_at_site import JobAtSite
from starfed_agent.sources.site_file import SiteFile
from starfed_core.base.errors import InputError, Outage
from starfed_core.protocol.envelope import Reply, Request
from starfed_proto import codec, liveness
from starfed_proto.channel import run_async
from starfed_proto.study import Ended, Offer, OfferedJobs
from starfed_proto.threads import in_thread

log = logging.getLogger("starfed")
_LOOK_SECONDS = 0.25
_JOBS_KEPT, _IDLE_SECONDS, _SHORT_IDLE_SECONDS = 8, 600.0, 30.0
"""Beyond so many, an idle job gives its memory back; sooner if another waits for it. It begins again when asked."""
_NOT_OFFERED = "this site answers only jobs that were offered to it and accepted; an old server must be upgraded"


@dataclass(frozen=True)
class _Asked:
    line: Line
    run: str
    request: Request
    names_run: bool
    """An older hub has one job at a time, and its agenda says which."""


@dataclass
class _Job:
    id: str
    ending: Ended | None = None
    asked: _Asked | None = None
    """The hub uses only the answer to its newest request."""
    run: str = ""
    answering: JobAtSite | None = None
    stamps: list[object] | None = None
    """Of the data that it began on, until its fit does. From then on it keeps its rows."""
    is_answering: bool = False
    used_at: float = 0.0
    has_news: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def is_at_work(self) -> bool:
        return self.is_answering or self.asked is not None

    def stop_answering(self) -> None:
        answering, self.answering = self.answering, None
        if answering:
            answering.close()


class StandingSite(Caller):
    is_standing = True

    def __init__(self, file: SiteFile) -> None:
        if file.settings.exchange:
            raise InputError("it has `exchange`, so this site's messages travel as files; run `starfed answer`")
        self._file, self.name, self.server = file, file.settings.name, file.server
        self.bundle, self._stores = file.bundle(waits_for_renewal=True), file.stores
        self._offered, self._offers = OfferedJobs(), dict[str, Offer]()
        self._jobs: dict[str, _Job] = {}

    def serve(self) -> None:
        give_back_freed_columns()
        run_async(self.serve_async())

    async def serve_async(self) -> None:
        with Caseload.opened(self._file) as self._caseload:
            self._unclosed = set(self._caseload.open_at_start)
            self._deciding, self._has_word = asyncio.Lock(), asyncio.Event()
            try:
                async with asyncio.TaskGroup() as self._tasks:
                    self._tasks.create_task(self._look_for_changes())
                    await self.keep_joining()
            except* Exception as errors:
                raise errors.exceptions[0] from None

    def blocked(self, cause: str) -> None:
        """It goes on trying, since the cause may be mended at the hub."""

    async def converse(self, line: Line) -> None:
        self._has_word.clear()
        telling = asyncio.create_task(self._tell_consents(line))
        try:
            while message := await self.next_message(line):
                if isinstance(message, OfferedJobs):
                    self._follow(message)
                elif isinstance(message, codec.Finish):
                    log.warning("the server ended the connection: %s", message.reason)
                    await asyncio.sleep(5)
                elif isinstance(message, codec.InRun):
                    self._hand_on(codec.job_of_run(message.run), _Asked(line, message.run, message.message, True))
                elif self._offered.running in self._offers:
                    self._hand_on(self._offered.running, _Asked(line, self._offered.turn, message, False))
                else:
                    await line.send(codec.encode_reply(Reply(id=message.id, refusal=_NOT_OFFERED)))
        finally:
            telling.cancel()
            for job in self._jobs.values():
                job.asked = None

    async def _tell_consents(self, line: Line) -> None:
        with contextlib.suppress(grpc.RpcError, asyncio.InvalidStateError):
            while True:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(liveness.BEAT_SECONDS):
                        await self._has_word.wait()
                at_work = [id for id, job in self._jobs.items() if job.is_at_work]
                if self._has_word.is_set() or at_work:
                    self._has_word.clear()
                    consents = self._caseload.consents(self._offered.offers, self._offered.turn)
                    await line.send(codec.encode_consents(consents.model_copy(update={"at_work": at_work})))

    def _follow(self, offered: OfferedJobs) -> None:
        self._offered, self._offers = offered, {offer.id: offer for offer in offered.offers}
        endings = {each.id: each for each in offered.ended}
        for id in sorted((self._unclosed | self._jobs.keys()) - self._offers.keys()):
            job = self._woken(id)
            job.ending = job.ending or endings.get(id) or Ended(id=id, status="withdrawn")
        self._unclosed.clear()
        for id in self._offers:
            self._woken(id)
        self._has_word.set()

    def _hand_on(self, id: str, asked: _Asked) -> None:
        if id in self._offers:
            self._woken(id).asked = asked

    def _woken(self, id: str) -> _Job:
        if id not in self._jobs:
            self._jobs[id] = _Job(id)
            self._tasks.create_task(self._tend(self._jobs[id]))
        self._jobs[id].has_news.set()
        return self._jobs[id]

    async def _tend(self, job: _Job) -> None:
        while job.id in self._offers or job.ending:
            await job.has_news.wait()
            job.has_news.clear()
            if ending := job.ending:
                job.stop_answering()
                async with self._deciding:
                    await in_thread(self._caseload.close, ending)
                job.ending = None
            if offer := self._offers.get(job.id):
                await self._reconsider(job, offer)
                await self._answer(job, offer)
        del self._jobs[job.id]

    async def _reconsider(self, job: _Job, offer: Offer) -> None:
        """If need be."""
        if self._caseload.is_due(offer):
            async with self._deciding:
                await in_thread(self._caseload.consider, offer)
            self._has_word.set()
        if not self._caseload.is_accepted(offer):
            job.stop_answering()

    async def _answer(self, job: _Job, offer: Offer) -> None:
        if job.asked and job.answering and job.stamps and job.stamps != await in_thread(self._stamps):
            job.stop_answering()  # the wait for other sites may have been long
        if job.asked and self._caseload.is_accepted(offer) and (job.answering is None or job.run != job.asked.run):
            job.stop_answering()
            job.run, job.stamps = job.asked.run, await in_thread(self._stamps)
            async with self._deciding:
                job.answering = await in_thread(self._caseload.begin, offer, self.bundle)
            self._has_word.set()
        if job.answering and job.asked and (job.asked.run != job.run or job.ending):  # things moved on meanwhile
            return
        asked, job.asked = job.asked, None
        if asked is None or job.answering is None:
            return
        if any(part.fingerprint for part in [asked.request, *(asked.request.bundle or {}).values()]):
            job.stamps = None
        try:
            job.is_answering = True
            reply = await in_thread(job.answering.encoded_answer, asked.request)
        except Outage as outage:
            self._caseload.delay(job.id, outage)
            job.stop_answering()
            return self._has_word.set()
        finally:
            job.is_answering, job.used_at = False, time.monotonic()
        await self._reconsider(job, offer)  # a person may have rejected it while it was computed
        if job.answering and (asked.names_run or asked.run == self._offered.turn):
            with contextlib.suppress(grpc.RpcError, asyncio.InvalidStateError):
                await asked.line.send(codec.in_run(reply, asked.run) if asked.names_run else reply)

    def _stamps(self) -> list[object]:
        return [store.stamp() for store in self._stores]

    async def _look_for_changes(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            if self._offers:
                await in_thread(self._caseload.look_for_changes, self._offered.offers)
            for id in self._caseload.in_doubt.intersection(self._offers):
                self._woken(id)
            self._free_memory()

    def _free_memory(self) -> None:
        held = sorted((job for job in self._jobs.values() if job.answering), key=lambda job: job.used_at)
        is_needed = self._caseload.lacks_room
        for job in held if is_needed else held[:-_JOBS_KEPT]:
            if not job.is_at_work and time.monotonic() > job.used_at + (
                _SHORT_IDLE_SECONDS if is_needed else _IDLE_SECONDS
            ):
                job.stop_answering()
