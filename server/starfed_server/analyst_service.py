"""The hub's service to analysts. Each sees only their own jobs."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from typing import Any, Protocol

import grpc
from google.protobuf.message import DecodeError, Message

from starfed_core.base.errors import InputError
from starfed_core.protocol.documents import Purpose
from starfed_proto.study import STUDY_SERVICE, JobState
from starfed_proto.v1 import federation_pb2 as wire
from starfed_server.jobs import JobStore, Record
from starfed_server.links import Context
from starfed_server.switchboard import Switchboard

UNNAMED = "an analyst without TLS"
_WATCH_SECONDS = 1.0


class Queue(Protocol):
    jobs: JobStore
    changed: asyncio.Event

    def submit(self, kind: Purpose, analyst: str, text: str, token: str, server_file: bytes) -> Record: ...
    def cancel(self, id: str) -> None: ...
    def state_of(self, id: str) -> JobState: ...


class AnalystService:
    def __init__(self, hub: Queue, board: Switchboard) -> None:
        self._hub, self._board = hub, board

    def handler(self) -> grpc.GenericRpcHandler:
        queries = {"Watch": self._watch, "List": self._list, "Cancel": self._cancel, "Fetch": self._fetch}
        methods = {name: self._method(wire.JobQuery, answer) for name, answer in queries.items()}
        methods["Submit"] = self._method(wire.Submission, self._submit)
        return grpc.method_handlers_generic_handler(STUDY_SERVICE, methods)

    def _method(self, kind: type[Message], answer: Callable[[str, Any], Awaitable[Message]]) -> Any:
        async def handle(request: bytes, context: Context) -> bytes:
            code = grpc.StatusCode.PERMISSION_DENIED
            try:
                analyst = self._board.admission.analyst(context) if self._board.admission else UNNAMED
                code = grpc.StatusCode.INVALID_ARGUMENT
                return (await answer(analyst, kind.FromString(request))).SerializeToString()
            except (InputError, DecodeError) as error:
                await context.abort(code, str(error)[:2000])

        return grpc.unary_unary_rpc_method_handler(handle)

    def _states(self, *ids: str) -> wire.JobList:
        return wire.JobList(documents=[self._hub.state_of(id).text() for id in ids])

    def _own(self, analyst: str) -> list[str]:
        return [id for id, record in self._hub.jobs.records.items() if record.offer.proposal.analyst == analyst]

    def _find(self, analyst: str, query: wire.JobQuery) -> str:
        """By its id, or by the number that begins it."""
        for id in self._own(analyst):
            if query.id in (id, id.partition("-")[0]):
                return id
        raise InputError(f"you have no job {query.id[:40]!r} at this hub; `starfed jobs` lists yours")

    async def _submit(self, analyst: str, sent: wire.Submission) -> Message:
        if sent.kind not in ("fit", "describe"):
            raise InputError(f"the hub runs no job of the kind {sent.kind[:40]!r}")
        kind: Purpose = "fit" if sent.kind == "fit" else "describe"
        return self._states(self._hub.submit(kind, analyst, sent.job, sent.token[:64], sent.server_file).id)

    async def _watch(self, analyst: str, query: wire.JobQuery) -> Message:
        id = self._find(analyst, query)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_WATCH_SECONDS):
                while self._hub.state_of(id).state == query.known:
                    await self._hub.changed.wait()
        return self._states(id)

    async def _list(self, analyst: str, query: wire.JobQuery) -> Message:
        return self._states(*self._own(analyst))

    async def _cancel(self, analyst: str, query: wire.JobQuery) -> Message:
        self._hub.cancel(id := self._find(analyst, query))
        return self._states(id)

    async def _fetch(self, analyst: str, query: wire.JobQuery) -> Message:
        return wire.Files(contents=self._hub.jobs.results(self._find(analyst, query)))
