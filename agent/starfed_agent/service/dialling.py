"""A site's side of gRPC: dial out, say why if that fails, and come back after any break."""

import asyncio
import contextlib
import logging
import math
import random
import secrets
import time
from abc import ABC, abstractmethod
from collections import Counter, deque
from typing import Any

import grpc

from starfed_agent.service.heartbeat import Heartbeat
from starfed_agent.service.job_at_site import JobAtSite
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.protocol.envelope import Request
from starfed_core.protocol.versions import oldest_edition_in_run
from starfed_proto import SERVICE, codec, liveness
from starfed_proto.channel import open_channel, open_heartbeat_channel
from starfed_proto.diagnosis import UNEXPLAINED, Obstacle, diagnose, in_one_line
from starfed_proto.endpoint import Address, Bundle
from starfed_proto.parts import RECEIPT, TAKES_PARTS, Assembly, Part, in_parts
from starfed_proto.proxies import Proxy, routes_to
from starfed_proto.study import OfferedJobs

log = logging.getLogger("starfed")
_FIRST_PAUSE, _LONGEST_PAUSE, _REMINDER_SECONDS = 0.05, 2.0, 30.0
_SLOW_SECONDS = 1.0
_ABSENT_SECONDS = 4.0
"""After so long without a word, the server may have given this agent's place to another."""
_DIAGNOSES_TO_BELIEVE = 3
"""A server that is just going down can look like one that rejects a certificate."""

Incoming = Request | codec.InRun[Request] | codec.Finish | OfferedJobs


class Line:
    """One open stream, in whole messages."""

    def __init__(self, call: Any, takes_parts: bool) -> None:
        self._call, self._takes_parts = call, takes_parts
        self._writing, self._assembly = asyncio.Lock(), Assembly()
        self._reading: asyncio.Future[Any] | None = None
        self._backlog: deque[Any] = deque()
        self.listened_at = self.heard_at = time.monotonic()
        self.bytes_sent = 0

    async def send(self, message: bytes) -> None:
        try:
            async with self._writing:
                for piece in in_parts(message, self._takes_parts):
                    self.bytes_sent += len(piece)
                    await self._call.write(piece)
        except asyncio.CancelledError:
            if not ((task := asyncio.current_task()) and task.cancelling()):
                raise asyncio.InvalidStateError from None  # it is the call that was cancelled, and not the sender
            raise

    async def keep_in_use(self) -> None:
        """A heartbeat says how much was sent, so by these the server can tell that an idle stream alone was cut."""
        with contextlib.suppress(grpc.RpcError, asyncio.InvalidStateError):
            while True:
                await asyncio.sleep(liveness.BEAT_SECONDS)
                await self.send(codec.PONG)

    async def receive(self) -> Incoming | None:
        """None at the end of the stream."""
        self.listened_at = time.monotonic()
        while True:
            while not self._backlog:
                reading, self._reading = self._reading or self._call.read(), None
                await self._take(await reading)
            message: Incoming | codec.Ping | None = self._backlog.popleft()
            if not isinstance(message, codec.Ping):
                return message
            if not await self.has_ended():
                await self.send(codec.PONG)

    async def has_ended(self) -> bool:
        """Read ahead. A write to a stream that the server has ended fails, and its last words are lost with it."""
        while not any(each is None or isinstance(each, codec.Finish) for each in self._backlog):
            self._reading = self._reading or asyncio.ensure_future(self._call.read())
            if not (await asyncio.wait([self._reading], timeout=0.05))[0]:
                return False
            reading, self._reading = self._reading, None
            await self._take(reading.result())
        self._backlog = deque(each for each in self._backlog if not isinstance(each, Request))
        return True

    async def skip_stale_requests(self) -> None:
        """After slow work the server may have asked again, and it uses only the answer to its newest request."""
        await self.has_ended()
        requests = [each for each in self._backlog if isinstance(each, Request)]
        self._backlog = deque(each for each in self._backlog if not any(each is old for old in requests[:-1]))

    def close(self) -> None:
        if self._reading:
            self._reading.cancel()

    async def _take(self, data: Any) -> None:
        self.heard_at = time.monotonic()
        message = codec.decode_from_server(data) if isinstance(data, bytes) else None
        if isinstance(message, Part):
            if (whole := self._assembly.add(message)) is None:
                return await self.send(RECEIPT) if message.data else None
            message = codec.decode_from_server(whole)
        if isinstance(message, Request):
            message.oldest_edition = oldest_edition_in_run(message.oldest_edition, self._takes_parts)
        if not isinstance(message, Part):
            self._backlog.append(message)


class Caller(ABC):
    name: str
    server: Address
    bundle: Bundle | None
    patience = math.inf
    is_standing = False
    has_joined = False

    @abstractmethod
    async def converse(self, line: Line) -> codec.Finish | None:
        """Until the stream ends; a Finish ends the dialling too."""

    @abstractmethod
    def blocked(self, cause: str) -> None:
        """Waiting will not help by itself. Raise, or return to go on trying."""

    def after_break(self) -> None:
        return

    async def answer(self, line: Line, job: JobAtSite, request: Request) -> None:
        began = time.monotonic()
        data = job.encoded_answer(request)
        if time.monotonic() > line.listened_at + _ABSENT_SECONDS and await line.has_ended():
            return
        await line.send(data)
        if time.monotonic() > began + _SLOW_SECONDS:
            await line.skip_stale_requests()

    def check_name(self) -> None:
        if self.bundle:
            from starfed_proto.identity import own_certificate, why_not_for_site  # cryptography is slow to import

            if cause := why_not_for_site(own_certificate(self.bundle), self.name):
                raise InputError(f"the certificate in {self.bundle.folder} {cause}")

    async def keep_joining(self) -> codec.Finish:
        self.check_name()
        hello = codec.Hello.of_this_release(self.name, secrets.token_hex(8), self.is_standing)
        routes, pause, alone_since = deque(routes_to(self.server)), _FIRST_PAUSE, time.monotonic()
        said, lasting, causes = dict[str, float](), Counter[Proxy | None](), dict[Proxy | None, str]()
        while True:
            self._is_in = False
            outcome = await self._join(hello, routes[0])
            if isinstance(outcome, codec.Finish):
                return outcome
            self.after_break()
            if self._is_in:
                pause, alone_since, said, lasting, causes = _FIRST_PAUSE, time.monotonic(), {}, Counter(), {}
            if not self._is_in or outcome:
                route, tried = routes[0], self.bundle
                obstacle = await asyncio.to_thread(self._diagnose, route, outcome)
                if self.bundle != tried:  # it was renewed, so this failure says nothing of the next attempt
                    continue
                causes[route], weight = obstacle.cause, _DIAGNOSES_TO_BELIEVE if outcome else 1
                lasting[route] = lasting[route] + weight if obstacle.is_lasting else 0
                if lasting[route] >= _DIAGNOSES_TO_BELIEVE:
                    self.blocked(obstacle.cause)
                if time.monotonic() > alone_since + self.patience:
                    reason = f"no server at {self.server} for {self.patience:g} s (--patience): {in_one_line(causes)}"
                    return codec.Finish("incomplete", reason)
                is_fresh = obstacle is UNEXPLAINED and pause < _LONGEST_PAUSE / 2  # the server may just have started
                if not is_fresh and time.monotonic() > said.get(obstacle.cause, -math.inf) + _REMINDER_SECONDS:
                    said[obstacle.cause] = time.monotonic()
                    log.info("waiting for the server at %s: %s", self.server, obstacle.cause)
                routes.rotate(not outcome)
            await asyncio.sleep(pause * random.uniform(0.7, 1.0))
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _diagnose(self, proxy: Proxy | None, refusal: Obstacle | None) -> Obstacle:
        try:
            if self.bundle:
                from starfed_proto.identity import check_bundle

                self.bundle = check_bundle(Bundle.read(self.bundle.folder))  # it may have been renewed
        except InputError as error:
            return refusal or Obstacle(str(error), is_lasting=True)
        return refusal or diagnose(self.server, self.bundle, proxy)

    async def _join(self, hello: codec.Hello, proxy: Proxy | None) -> codec.Finish | Obstacle | None:
        """One connection, until the run is over or the stream breaks."""
        async with open_channel(self.server, self.bundle, proxy) as channel:
            call: Any = channel.stream_stream(f"/{SERVICE}/Join")()
            try:
                async with asyncio.timeout(liveness.SILENCE_SECONDS if self.is_standing else None):
                    await call.write(codec.encode_hello(hello))
                    metadata = dict(iter(await call.initial_metadata() or ()))
                with contextlib.closing(Line(call, TAKES_PARTS in metadata)) as line:
                    if self.is_standing and liveness.LINK_TOKEN in metadata:
                        return await self._converse_while_alive(line, metadata[liveness.LINK_TOKEN], proxy)
                    return await self.converse(line)
            except TimeoutError:
                return None
            except BadMessage as error:
                return Obstacle(f"it sends a message that cannot be used: {error}", is_lasting=True)
            except grpc.RpcError, asyncio.InvalidStateError:
                if await call.code() in (grpc.StatusCode.PERMISSION_DENIED, grpc.StatusCode.UNIMPLEMENTED):
                    return Obstacle(f"it refuses this agent: {await call.details()}", is_lasting=True)
        return None

    async def _converse_while_alive(self, line: Line, token: str, proxy: Proxy | None) -> codec.Finish | None:
        """Raises `TimeoutError` once the link is lost."""

        async def watch() -> None:
            while not (cause := heartbeat.why_lost(line.heard_at)):
                await asyncio.sleep(liveness.BEAT_SECONDS / liveness.LOOKS_PER_BEAT)
            log.warning("the link to the server at %s is lost: %s", self.server, cause)
            limit.reschedule(0)

        channel = open_heartbeat_channel(self.server, self.bundle, proxy)
        async with asyncio.timeout(None) as limit:
            with contextlib.closing(Heartbeat(channel, self.name, token, lambda: line.bytes_sent)) as heartbeat:
                tasks = [asyncio.create_task(watch()), asyncio.create_task(line.keep_in_use())]
                try:
                    return await self.converse(line)
                finally:
                    for task in tasks:
                        task.cancel()

    async def next_message(self, line: Line) -> Incoming | None:
        if (message := await line.receive()) is not None and not self._is_in:
            self._is_in = self.has_joined = True
            log.info("joined the server at %s as %r", self.server, self.name)
        return message
