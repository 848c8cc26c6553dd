"""The sites' streams: who may join, and the carrying of their messages to and from the runs that they take part in."""

import asyncio
import logging
import secrets
import time
from collections.abc import Callable, Collection
from functools import partial
from typing import TYPE_CHECKING, Any

import grpc

from starfed_core.base.errors import BadMessage, InputError, SiteError, suggestion
from starfed_core.base.version import CURRENT
from starfed_core.protocol.envelope import Reply
from starfed_proto import PROTOCOL, codec
from starfed_proto.liveness import LINK_TOKEN
from starfed_proto.parts import RECEIPT, TAKES_PARTS, Assembly, Part
from starfed_proto.study import Consent, Consents, OfferedJobs
from starfed_server.links import Context, Link, OneJobLink
from starfed_server.seats import Contact, OpenRun

if TYPE_CHECKING:
    from starfed_server.admission import Admission

log = logging.getLogger("starfed")
_HELLO_SECONDS, _PING_SECONDS = 30.0, 5.0
_REPLACED = codec.Finish("refused", "another agent of the same name took its place while it did not answer")
_LAST_TURN = "over"


class Switchboard:
    def __init__(self, names: Collection[str], offered_to: Callable[[str], OfferedJobs], needs_standing: bool) -> None:
        self.links: dict[str, Link] = {}
        self.by_files: dict[str, Contact] = {}
        self.runs: dict[str, OpenRun] = {}
        """By job."""
        self.untold = set(names)
        """Those that have not yet heard that everything is over."""
        self.admission: Admission | None = None
        self.on_change: Callable[[], None] = lambda: None
        self._names, self._offered_to, self._needs_standing = set(names), offered_to, needs_standing
        self._left_at: dict[str, float | None] = {}
        self._finish: Callable[[str], codec.Finish] | None = None
        self._is_closed = False

    def contact(self, name: str) -> Contact | None:
        return self.links.get(name) or self.by_files.get(name)

    def open(self, run: OpenRun) -> None:
        self.runs[run.job] = run
        for contact in filter(None, map(self.contact, run.sites)):
            if contact.may_be_asked(run.job):
                contact.seat(run)

    def close(self, job: str) -> None:
        if run := self.runs.pop(job, None):
            for contact in filter(None, map(self.contact, run.sites)):
                contact.unseat(job)

    def publish(self) -> None:
        for contact in [*self.links.values(), *self.by_files.values()]:
            contact.show_jobs()

    def tend_older_sites(self) -> None:
        for link in self.links.values():
            if isinstance(link, OneJobLink):
                link.review_turn()
                link.ping_if_quiet()

    def refusal(self, name: str, id: str) -> SiteError:
        """Of a site that has refused this job."""
        contact = self.contact(name)
        assert contact is not None
        return SiteError(name, contact.consents.by_job[id].reason, is_older=contact.hello.speaks.edition < CURRENT)

    def consent(self, name: str, job: str) -> Consent | None:
        """None if the site is away, or has not spoken yet."""
        return contact.consents.by_job.get(job) if (contact := self.contact(name)) else None

    def is_considering(self, name: str, job: str) -> bool:
        """Whether its word on the job is about to come."""
        link = self.links.get(name)
        return bool(
            link and link.hello.standing and job not in link.consents.by_job and job not in link.consents.delays
        )

    def heard_at(self, name: str) -> float | None:
        return contact.heard_at if (contact := self.contact(name)) else self._left_at.get(name)

    def take_beat(self, name: str, token: str, sent: int) -> bool:
        """Whether the link that it names is still held."""
        link = self.links.get(name)
        if link is None or not secrets.compare_digest(link.pulse.token.encode(), token.encode()):
            return False
        link.pulse.beat(sent)
        link.heard_at = time.time()
        return True

    def all_lack_test_data(self, names: Collection[str]) -> bool:
        """False until each has said so."""
        return all(contact and contact.consents.lacks_test_data for contact in map(self.contact, names))

    def dismiss(self, finish: Callable[[str], codec.Finish]) -> None:
        """Tell the agents that are here, and any that still come, that the one run is over."""
        self._finish = finish
        for link in self.links.values():
            self._greet(link)

    @property
    def is_dismissed(self) -> bool:
        return self._finish is not None

    def hang_up(self) -> None:
        self._is_closed = True
        for link in self.links.values():
            link.close()

    def _offered(self, name: str) -> OfferedJobs:
        offered = self._offered_to(name)
        return offered.model_copy(update={"turn": _LAST_TURN}) if self._finish else offered

    def _greet(self, link: Link) -> None:
        if self._finish and not link.hello.standing:
            link.tell("finish", codec.encode_finish(self._finish(link.hello.name)))
        link.show_jobs()
        self._review_seats(link)

    def _review_seats(self, link: Link) -> None:
        """Whatever a site was asked before it lost its seat is asked again when it is back."""
        for job, run in self.runs.items():
            if not link.may_be_asked(job):
                link.unseat(job)
            elif job not in link.seats and link.hello.name in run.sites:
                link.seat(run)

    def _unseat(self, link: Link) -> None:
        for job in list(link.seats):
            link.unseat(job)

    async def join(self, requests: Any, context: Context) -> None:
        try:
            link = await self._admit(context)
        except InputError as refusal:
            log.warning("refused a connection from %s: %s", context.peer(), refusal)
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, str(refusal))
        name = link.hello.name
        if old := self.links.get(name):
            if old.hello.instance != link.hello.instance:
                old.tell("finish", codec.encode_finish(_REPLACED))
            old.close()
            self._unseat(old)
        self.links[name] = link
        reader = asyncio.create_task(self._listen(name, link, context))
        try:
            await context.send_initial_metadata([(TAKES_PARTS, "1"), (LINK_TOKEN, link.pulse.token)])
            log.log(logging.INFO if link.hello.standing else logging.DEBUG, "site %r connected", name)
            if self.links.get(name) is link:
                self._greet(link)
            await self._deliver_while_alive(name, link, context)
        except grpc.aio.BaseError, asyncio.InvalidStateError:
            pass  # the stream broke under a write
        finally:
            reader.cancel()
            link.heard.set()
            if self.links.get(name) is link:
                self._left_at[name] = self.links.pop(name).heard_at
                if self._finish and not link.hello.standing:
                    self.untold.discard(name)
                elif not (self._is_closed or self._finish):
                    log.warning("agent %r disconnected", name)
                self._unseat(link)
                self.on_change()

    async def _deliver_while_alive(self, name: str, link: Link, context: Context) -> None:
        """A write to a site that has stopped reading never returns, so closing the link would not be enough."""
        delivery, loss = asyncio.create_task(link.deliver(context)), asyncio.create_task(link.pulse.until_lost())
        try:
            await asyncio.wait([delivery, loss], return_when=asyncio.FIRST_COMPLETED)
            if delivery.done():
                return delivery.result()
            log.warning("site %r is taken to be away: %s", name, loss.result())
        finally:
            delivery.cancel()
            loss.cancel()

    async def _admit(self, context: Context) -> Link:
        try:
            data = await asyncio.wait_for(context.read(), _HELLO_SECONDS)
            hello = codec.decode_from_agent(data) if isinstance(data, bytes) else None
        except TimeoutError, BadMessage:
            hello = None
        if not isinstance(hello, codec.Hello):
            raise InputError("the stream did not begin with a Hello")
        if not 1 <= hello.protocol <= PROTOCOL:
            raise InputError(f"the agent speaks protocol {hello.protocol}, and this server up to {PROTOCOL}")
        name = hello.name[:200]
        if self.admission:
            self.admission.site(name, context)
        if hello.name not in self._names:
            lister = "hub" if self._needs_standing else "job"
            raise InputError(
                f"unknown agent name {name!r}: the {lister} does not list it{suggestion(name, self._names)}"
            )
        if self._needs_standing and not hello.standing:
            raise InputError("this is a hub, which runs many jobs; join it with `starfed site`, not `starfed agent`")
        if name in self.by_files:
            raise InputError(f"this hub exchanges files with {name!r} (--exchange); use `starfed answer`")
        old = self.links.get(name)
        if old and old.hello.instance != hello.instance and await self._is_alive(old):
            raise InputError(f"duplicate agent name {name!r}: an agent of that name is connected and answering")
        kind = OneJobLink if hello.standing and not hello.names_runs else Link
        return kind(hello, partial(self._offered, name))

    async def _is_alive(self, link: Link) -> bool:
        """A link that was cut without a word looks open, and must not shut out the restarted agent."""
        link.heard.clear()
        link.tell("ping", codec.PING)
        try:
            await asyncio.wait_for(link.heard.wait(), _PING_SECONDS)
        except TimeoutError:
            return False
        return link in self.links.values()

    async def _listen(self, name: str, link: Link, context: Context) -> None:
        assembly = Assembly()
        try:
            while isinstance(data := await context.read(), bytes) and self.links.get(name) is link:
                link.heard.set()
                link.pulse.receive(len(data))
                link.heard_at = time.time()
                try:
                    self._take(name, link, data, assembly)
                except BadMessage as error:
                    for seat in link.awaited_seats() or link.seats.values():  # it may have been any of them
                        seat.run.listener.garbled(name, str(error))
        except grpc.aio.BaseError:
            pass  # the stream broke, which ends it like any other
        finally:
            link.close()

    def _take(self, name: str, link: Link, data: bytes, assembly: Assembly) -> None:
        message = codec.decode_from_agent(data)
        if isinstance(message, Part):
            if (whole := assembly.add(message)) is None:
                if message.data:
                    link.tell("receipt", RECEIPT)
                if message.data or link.take_receipt():  # one job's long message delays them all
                    for seat in link.seats.values():
                        seat.take_progress()
                return
            message, data = codec.decode_from_agent(whole), whole
        run, message = (message.run, message.message) if isinstance(message, codec.InRun) else ("", message)
        if isinstance(message, Reply) and (own := link.seat_for(run)):
            own.take_reply(message, data)
        elif isinstance(message, Consents):
            link.take_consents(message)
            self._review_seats(link)
            # A hub minds the patience itself, so there this cannot keep a site that hangs from being given up.
            for job in link.seats.keys() & message.at_work if self._needs_standing else ():
                link.seats[job].run.listener.progressed(name)
            if message.turn == _LAST_TURN and self._finish:
                self.untold.discard(name)
            self.on_change()
