"""The port that a server or a hub listens on."""

import asyncio
import contextlib
import datetime
import json
import time
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from starfed_core.base.errors import InputError
from starfed_core.base.version import VERSION
from starfed_proto import SERVICE
from starfed_proto.channel import server_options
from starfed_proto.endpoint import Address, Bundle
from starfed_proto.v1 import federation_pb2 as wire
from starfed_server.execution import TICK_SECONDS
from starfed_server.links import Context
from starfed_server.switchboard import Switchboard

StatusSource = Callable[[], dict[str, Any]]


@contextlib.asynccontextmanager
async def listening(
    address: Address,
    bundle: Bundle | None,
    board: Switchboard,
    status: StatusSource,
    metrics: Address | None = None,
    services: Sequence[grpc.GenericRpcHandler] = (),
) -> AsyncIterator[Address]:
    """Every port is bound before any site can join, so one that is busy sends no site away."""
    server = grpc.aio.server(options=server_options())
    with _metrics(metrics, bundle, board, status):
        port = _bind(server, address, bundle, board)
        server.add_generic_rpc_handlers([_federation(board, status), *services])
        checks = health.aio.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(checks, server)
        await checks.set(SERVICE, health_pb2.HealthCheckResponse.SERVING)
        await server.start()
        try:
            yield Address(address.host, port)
        finally:
            await checks.enter_graceful_shutdown()
            board.hang_up()
            await server.stop(0.2)
            await asyncio.sleep(TICK_SECONDS)  # gRPC prints a traceback for a handler that is still ending


def _bind(server: grpc.aio.Server, address: Address, bundle: Bundle | None, board: Switchboard) -> int:
    try:
        if bundle is None:
            return server.add_insecure_port(str(address))
        assert board.admission
        pair = (bundle.key, bundle.certificate)
        credentials = grpc.ssl_server_credentials([pair], board.admission.trusted, require_client_auth=True)
        return server.add_secure_port(str(address), credentials)
    except RuntimeError:
        cause = "the port is already in use, or the address is not this machine's"
        raise InputError(f"cannot listen on {address}: {cause}") from None


def _federation(board: Switchboard, status: StatusSource) -> grpc.GenericRpcHandler:
    async def answer(request: bytes, context: Context) -> bytes:
        try:
            if board.admission:
                board.admission.member(context)
        except InputError as refusal:
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, str(refusal))
        document = status()
        return wire.StatusReply(
            document=json.dumps(document | _contacts(board, document["rounds_by_agent"]))
        ).SerializeToString()

    async def take_beat(beat: wire.Beat, context: Context) -> bytes:
        return wire.BeatReply(is_held=board.take_beat(beat.name, beat.link, beat.sent)).SerializeToString()

    methods: dict[str, Any] = {
        "Heartbeat": grpc.unary_unary_rpc_method_handler(take_beat, wire.Beat.FromString),
        "Join": grpc.stream_stream_rpc_method_handler(board.join),
        "Status": grpc.unary_unary_rpc_method_handler(answer),
    }
    return grpc.method_handlers_generic_handler(SERVICE, methods)


def _contacts(board: Switchboard, names: Iterable[str]) -> dict[str, Any]:
    heard, now = {name: board.heard_at(name) for name in names}, time.time()
    known = {name: each for name, each in (board.links | board.by_files).items() if each.heard_at}
    return {
        "version": VERSION,
        "agent_versions": {name: each.hello.version for name, each in known.items()},
        "by_files": sorted(board.by_files),
        "last_heard": {name: at and _in_utc(at) for name, at in heard.items()},
        "seconds_since_heard": {name: at and round(max(now - at, 0.0), 1) for name, at in heard.items()},
    }


def _in_utc(moment: float) -> str:
    return datetime.datetime.fromtimestamp(moment, datetime.UTC).isoformat(timespec="seconds")


def _metrics(
    address: Address | None, bundle: Bundle | None, board: Switchboard, status: StatusSource
) -> contextlib.AbstractContextManager[None]:
    if address is None:
        return contextlib.nullcontext()
    from starfed_server.monitoring import serve_metrics

    loop = asyncio.get_running_loop()

    async def current() -> dict[str, Any]:
        return status()

    admit = board.admission.scraper if board.admission else None
    # Scrapes come in on another thread.
    return serve_metrics(address, bundle, lambda: asyncio.run_coroutine_threadsafe(current(), loop).result(30), admit)
