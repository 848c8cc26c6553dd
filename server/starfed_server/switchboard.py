"""The sites' streams: who may join, and the carrying of their messages to and from the run whose turn it is."""

import asyncio
import logging
import secrets
from collections import deque
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any, Protocol

import grpc

from starfed_core.base.errors import BadMessage, InputError, SiteError, suggestion
from starfed_core.base.version import CURRENT
from starfed_core.protocol.envelope import Reply
from starfed_proto import PROTOCOL, codec
from starfed_proto.liveness import LINK_TOKEN
from starfed_proto.parts import RECEIPT, TAKES_PARTS, Assembly, Part, in_parts
from starfed_proto.study import Consent, Consents, OfferedJobs
from starfed_server.pulse import Pulse

if TYPE_CHECKING:
    from starfed_server.admission import Admission

log = logging.getLogger("starfed")
_HELLO_SECONDS, _PING_SECONDS = 30.0, 5.0
_REQUESTS_KEPT = 3
_REPLACED = codec.Finish("refused", "another agent of the same name took its place while it did not answer")

Context = grpc.aio.ServicerContext[bytes, bytes]


class Link:
    def __init__(self, hello: codec.Hello) -> None:
        self.hello = hello
        self.consents = Consents()
        self.heard, self.pulse = asyncio.Event(), Pulse()
        # Only the newest of each kind matter, so an agent that stops reading costs no memory.
        self._notices: dict[str, bytes] = {}
        self._requests: deque[bytes] = deque(maxlen=_REQUESTS_KEPT)
        self._is_closing, self._has_mail = False, asyncio.Event()
        self._receipts_due = 0

    def take_receipt(self) -> bool:
        """Whether one was due. Others must not keep a request alive."""
        self._receipts_due, was_due = max(self._receipts_due - 1, 0), self._receipts_due > 0
        return was_due

    def ask(self, request: bytes) -> None:
        self._requests.append(request)
        self._has_mail.set()

    def tell(self, kind: str, notice: bytes) -> None:
        """It goes before any request."""
        self._notices[kind] = notice
        self._has_mail.set()

    def drop_requests(self) -> None:
        self._requests.clear()

    def close(self) -> None:
        self._is_closing = True
        self.drop_requests()
        self._has_mail.set()

    async def deliver(self, context: Context) -> None:
        while self._notices or not self._is_closing:
            await self._has_mail.wait()
            self._has_mail.clear()
            while self._notices or self._requests:
                message = self._notices.pop(next(iter(self._notices))) if self._notices else self._requests.popleft()
                for number, piece in enumerate(in_parts(message, self.hello.takes_parts)):
                    self._receipts_due += number > 0
                    await context.write(piece)


class Listener(Protocol):
    """The run whose turn it is. It hears only of sites that take part in it."""

    def joined(self, name: str, link: Link) -> None: ...
    def left(self, name: str) -> None: ...
    def replied(self, name: str, reply: Reply, size: int) -> None: ...
    def progressed(self, name: str) -> None: ...
    def garbled(self, name: str, cause: str) -> None: ...


class Switchboard:
    def __init__(self, names: Collection[str], offered_to: Callable[[str], OfferedJobs], needs_standing: bool) -> None:
        self.links: dict[str, Link] = {}
        self.untold = set(names)
        """Those that have not yet heard that everything is over."""
        self.admission: Admission | None = None
        self.on_change: Callable[[], None] = lambda: None
        self._names, self._offered_to, self._needs_standing = set(names), offered_to, needs_standing
        self._turn, self._running, self._turn_names, self._taking_part = "", "", set[str](), set[str]()
        self._listener: Listener | None = None
        self._finish: Callable[[str], codec.Finish] | None = None
        self._is_closed = False

    def give_turn(self, job: str, listener: Listener | None, names: Collection[str] = ()) -> None:
        """Requests are numbered anew in each run, so no reply from before this may reach the new one."""
        self._turn, self._running, self._listener = secrets.token_hex(8), job, listener
        self._turn_names, self._taking_part = set(names), set()
        for link in self.links.values():
            link.drop_requests()
        self.publish()

    def publish(self) -> None:
        for name, link in self.links.items():
            self._send_offered_jobs(name, link)

    def refusal(self, name: str, id: str) -> SiteError:
        """Of a connected site that has refused this job."""
        link = self.links[name]
        return SiteError(name, link.consents.by_job[id].reason, is_older=link.hello.speaks.edition < CURRENT)

    def consent(self, name: str, job: str) -> Consent | None:
        """None if the site is away, or has not spoken yet."""
        return self.links[name].consents.by_job.get(job) if name in self.links else None

    def take_beat(self, name: str, token: str, sent: int) -> bool:
        """Whether the link that it names is still held."""
        link = self.links.get(name)
        if link is None or not secrets.compare_digest(link.pulse.token.encode(), token.encode()):
            return False
        link.pulse.beat(sent)
        return True

    def all_lack_test_data(self, names: Collection[str]) -> bool:
        """False until each has said so."""
        return all(name in self.links and self.links[name].consents.lacks_test_data for name in names)

    def dismiss(self, finish: Callable[[str], codec.Finish]) -> None:
        """Tell the agents that are here, and any that still come, that the one run is over."""
        self._finish = finish
        self.give_turn("", None)

    @property
    def is_dismissed(self) -> bool:
        return self._finish is not None

    def hang_up(self) -> None:
        self._listener, self._is_closed = None, True
        for link in self.links.values():
            link.close()

    def _send_offered_jobs(self, name: str, link: Link) -> None:
        if link.hello.standing:
            running = self._running if self._listener and name in self._turn_names else ""
            offered = self._offered_to(name).model_copy(update={"running": running, "turn": self._turn})
            link.tell("agenda", codec.encode_offered_jobs(offered))
        elif self._finish:
            link.tell("finish", codec.encode_finish(self._finish(name)))
        else:
            self._take_part(name, link)

    def _take_part(self, name: str, link: Link) -> None:
        if self._listener and name in self._turn_names and name not in self._taking_part:
            self._taking_part.add(name)
            self._listener.joined(name, link)

    def _leave(self, name: str) -> None:
        if self._listener and name in self._taking_part:
            self._taking_part.remove(name)
            self._listener.left(name)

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
            self._leave(name)
        self.links[name] = link
        reader = asyncio.create_task(self._listen(name, link, context))
        try:
            await context.send_initial_metadata([(TAKES_PARTS, "1"), (LINK_TOKEN, link.pulse.token)])
            log.log(logging.INFO if link.hello.standing else logging.DEBUG, "site %r connected", name)
            if self.links.get(name) is link:
                self._send_offered_jobs(name, link)
            await self._deliver_while_alive(name, link, context)
        except (grpc.aio.BaseError, asyncio.InvalidStateError):
            pass  # the stream broke under a write
        finally:
            reader.cancel()
            link.heard.set()
            if self.links.get(name) is link:
                del self.links[name]
                if self._finish and not link.hello.standing:
                    self.untold.discard(name)
                elif not (self._is_closed or self._finish):
                    log.warning("agent %r disconnected", name)
                self._leave(name)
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
        except (TimeoutError, BadMessage):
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
        old = self.links.get(name)
        if old and old.hello.instance != hello.instance and await self._is_alive(old):
            raise InputError(f"duplicate agent name {name!r}: an agent of that name is connected and answering")
        return Link(hello)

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
                try:
                    self._take(name, link, data, assembly)
                except BadMessage as error:
                    if self._listener and name in self._taking_part:
                        self._listener.garbled(name, str(error))
        except grpc.aio.BaseError:
            pass  # the stream broke, which ends it like any other
        finally:
            link.close()

    def _take(self, name: str, link: Link, data: bytes, assembly: Assembly) -> None:
        message, listener = codec.decode_from_agent(data), self._listener if name in self._taking_part else None
        if isinstance(message, Part):
            if (whole := assembly.add(message)) is None:
                if message.data:
                    link.tell("receipt", RECEIPT)
                if listener and (message.data or link.take_receipt()):
                    listener.progressed(name)
                return
            message, data = codec.decode_from_agent(whole), whole
        if isinstance(message, Reply) and listener:
            listener.replied(name, message, len(data))
        elif isinstance(message, Consents):
            link.consents, consent = message, message.by_job.get(self._running)
            if message.turn == self._turn and consent and consent.state == "accepted":
                self._take_part(name, link)
            elif consent is None:  # a passing outage; whatever it was asked is asked again when it is back
                self._leave(name)
                link.drop_requests()
            if message.turn == self._turn and self._finish:
                self.untold.discard(name)
            self.on_change()
