"""The gRPC service: who may join, and the carrying of the scheduler's messages."""

import asyncio
import json
import logging
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import grpc
import numpy as np

from starfed_core.base.errors import BadMessage, InputError, suggestion
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.run.coordinator import Coordinator
from starfed_core.runtime.scheduler import Scheduler
from starfed_proto import PROTOCOL, SERVICE, codec
from starfed_proto.v1 import federation_pb2 as wire

log = logging.getLogger("starfed")

_HELLO_SECONDS, _PING_SECONDS, _JITTER_SECONDS = 30.0, 5.0, 0.5
Context = grpc.aio.ServicerContext[bytes, bytes]
Admission = Callable[[str, Context], str | None]
"""From a claimed name and its connection: why it may not join, if so."""


class _Link:
    def __init__(self, hello: codec.Hello) -> None:
        self.instance, self.operations = hello.instance, hello.operations
        # Only the newest requests matter, so an agent that stops reading costs no memory.
        self._outbox: deque[bytes | None] = deque(maxlen=4)
        self._has_mail = asyncio.Event()
        self.heard = asyncio.Event()

    def post(self, data: bytes | None) -> None:
        """None closes the stream."""
        self._outbox.append(data)
        self._has_mail.set()

    async def deliver(self, context: Context) -> None:
        while True:
            await self._has_mail.wait()
            self._has_mail.clear()
            while self._outbox:
                if (data := self._outbox.popleft()) is None:
                    return
                await context.write(data)


class Hub:
    def __init__(self, run: Coordinator, admission: Admission | None = None) -> None:
        self.run, self._admission = run, admission
        self.scheduler = Scheduler(run, self._send, jitter=_JITTER_SECONDS)
        self.error: BaseException | None = None
        self.ended = asyncio.Event()
        self.untold = set(range(len(run.names)))
        self._index = {name: agent for agent, name in enumerate(run.names)}
        self._links: dict[int, _Link] = {}
        self._finish: bytes | None = None
        self._began = time.monotonic() - run.counts.total.seconds

    def handler(self) -> grpc.GenericRpcHandler:
        methods: dict[str, Any] = {
            "Join": grpc.stream_stream_rpc_method_handler(self._join),
            "Status": grpc.unary_unary_rpc_method_handler(self._status),
        }
        return grpc.method_handlers_generic_handler(SERVICE, methods)

    @np.errstate(all="ignore")
    def step(self, event: Callable[..., None] | None = None, *arguments: Any) -> None:
        """Tell the scheduler of an event, or just of the time."""
        if self.ended.is_set():
            return
        try:
            now = time.monotonic() - self._began
            if event:
                event(*arguments, now)
            self.scheduler.advance(now)
        except Exception as error:  # gRPC would swallow it; the driver raises it again
            self.error = error
        if self.error or self.scheduler.ending:
            self.ended.set()

    def status(self) -> dict[str, Any]:
        run, ending, total = self.run, self.scheduler.ending, self.run.counts.total
        return {
            "phase": ending.status if ending else self.scheduler.phase,
            "method": run.job.method.name,
            "objective": run.progress.objective,
            "gap": run.progress.gap,
            **{name: getattr(total, name) for name in ("rounds", "signals", "bytes_up", "bytes_down", "seconds")},
            "connected": [run.names[agent] for agent in sorted(self._links)],
            "awaited": [] if ending else self.scheduler.awaited(),
            "rounds_by_agent": {name: tally.rounds for name, tally in zip(run.names, run.counts.agents, strict=True)},
        }

    def dismiss(self, status: str, reason: str) -> None:
        """Tell the agents that are here, and any that still come, that the run is over."""
        self._finish = codec.encode_finish(codec.Finish(status, reason))
        self.ended.set()
        for link in self._links.values():
            link.post(self._finish)

    def hang_up(self) -> None:
        self.ended.set()
        for link in self._links.values():
            link.post(None)

    @property
    def is_dismissed(self) -> bool:
        return self._finish is not None

    def _send(self, agent: int, request: Request) -> int:
        data = codec.encode_request(request)
        self._links[agent].post(data)
        return len(data)

    async def _status(self, request: bytes, context: Context) -> bytes:
        return wire.StatusReply(document=json.dumps(self.status())).SerializeToString()

    async def _join(self, requests: Any, context: Context) -> None:
        try:
            agent, link = await self._admit(context)
        except InputError as refusal:
            log.warning("refused a connection from %s: %s", context.peer(), refusal)
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, str(refusal))
        if old := self._links.get(agent):
            old.post(None)
        self._links[agent] = link
        reader = asyncio.create_task(self._listen(agent, link, context))
        try:
            await context.send_initial_metadata(())
            log.debug("agent %r connected", self.run.names[agent])
            if self._finish:
                link.post(self._finish)
            self.step(self.scheduler.connect, agent, link.operations)
            await link.deliver(context)
        except (grpc.aio.BaseError, asyncio.InvalidStateError):
            pass  # the stream broke under a write
        finally:
            reader.cancel()
            link.heard.set()
            if self._links.get(agent) is link:
                del self._links[agent]
                if self._finish:
                    self.untold.discard(agent)
                elif not self.ended.is_set():
                    log.warning("agent %r disconnected", self.run.names[agent])
                self.step(self.scheduler.disconnect, agent)

    async def _admit(self, context: Context) -> tuple[int, _Link]:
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
        if self._admission and (refusal := self._admission(name, context)):
            raise InputError(refusal)
        if hello.name not in self._index:
            raise InputError(f"unknown agent name {name!r}: the job does not list it{suggestion(name, self._index)}")
        agent = self._index[name]
        old = self._links.get(agent)
        if old and old.instance != hello.instance and await self._is_alive(old):
            raise InputError(f"duplicate agent name {name!r}: an agent of that name is connected and answering")
        return agent, _Link(hello)

    async def _is_alive(self, link: _Link) -> bool:
        """A link that was cut without a word looks open, and must not shut out the restarted agent."""
        link.heard.clear()
        link.post(codec.PING)
        try:
            await asyncio.wait_for(link.heard.wait(), _PING_SECONDS)
        except TimeoutError:
            return False
        return link in self._links.values()

    async def _listen(self, agent: int, link: _Link, context: Context) -> None:
        try:
            while isinstance(data := await context.read(), bytes) and self._links.get(agent) is link:
                try:
                    message = codec.decode_from_agent(data)
                except BadMessage as error:
                    self.step(self.scheduler.reject, agent, str(error))
                    continue
                if isinstance(message, Reply):
                    self.step(self.scheduler.receive, agent, message, len(data))
                else:
                    link.heard.set()
        except grpc.aio.BaseError:
            pass  # the stream broke, which ends it like any other
        finally:
            link.post(None)
