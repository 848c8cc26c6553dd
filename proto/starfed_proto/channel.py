"""gRPC channels and their options, shared by both ends."""

import asyncio
import json
from collections.abc import Coroutine
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, cast

import grpc

from starfed_core.base import limits
from starfed_core.base.errors import InputError
from starfed_proto import SERVICE, liveness
from starfed_proto.endpoint import Address, Bundle
from starfed_proto.proxies import Proxy, routes_to
from starfed_proto.v1 import federation_pb2 as wire

KEEPALIVE_MS = 10_000


def choose_security(
    address: Address, tls: Path | None, insecure: bool, as_server: bool = False, waits_for_renewal: bool = False
) -> Bundle | None:
    """`waits_for_renewal`: a bundle that is out of date passes, for a caller that says so whenever it dials."""
    if tls and insecure:
        raise InputError("give --tls or --insecure, not both")
    if tls:
        from starfed_proto.identity import check_bundle  # cryptography is slow to import

        return check_bundle(Bundle.read(tls), as_server, at_any_date=waits_for_renewal)
    if not (insecure or address.is_loopback):
        raise InputError(
            f"{address.host} is not loopback, so plain text is refused: give --tls DIR (see `starfed certs`), "
            "or --insecure on a network that you trust"
        )
    return None


def _common_options() -> list[tuple[str, Any]]:
    return [
        ("grpc.max_send_message_length", limits.MESSAGE_BYTES),
        ("grpc.max_receive_message_length", limits.MESSAGE_BYTES),
        ("grpc.keepalive_time_ms", KEEPALIVE_MS),
        # Only the second of these ever ends a wait. It is long, since a ping may queue behind a long message.
        ("grpc.keepalive_timeout_ms", 6 * KEEPALIVE_MS),
        ("grpc.http2.ping_timeout_ms", 3_600_000),
        ("grpc.keepalive_permit_without_calls", 1),
        ("grpc.http2.max_pings_without_data", 0),
    ]


def server_options() -> list[tuple[str, Any]]:
    return [
        *_common_options(),
        ("grpc.so_reuseport", 0),
        # Below the agents' interval, or their third ping on a quiet stream would draw GOAWAY.
        ("grpc.http2.min_ping_interval_without_data_ms", KEEPALIVE_MS // 4),
    ]


def open_channel(address: Address, bundle: Bundle | None, proxy: Proxy | None = None) -> grpc.aio.Channel:
    return cast(grpc.aio.Channel, _open(grpc.aio, address, bundle, proxy))


def open_blocking_channel(address: Address, bundle: Bundle | None, proxy: Proxy | None) -> grpc.Channel:
    return cast(grpc.Channel, _open(grpc, address, bundle, proxy))


def open_heartbeat_channel(address: Address, bundle: Bundle | None, proxy: Proxy | None) -> grpc.Channel:
    """It carries nothing long, so a ping that goes unanswered means that the other end is gone."""
    stricter = {
        "grpc.http2.ping_timeout_ms": round(1000 * liveness.SILENCE_SECONDS) - KEEPALIVE_MS,
        "grpc.max_reconnect_backoff_ms": round(1000 * liveness.BEAT_SECONDS),
    }
    return cast(grpc.Channel, _open(grpc, address, bundle, proxy, stricter))


def _open(
    flavour: Any, address: Address, bundle: Bundle | None, proxy: Proxy | None, changes: dict[str, int] | None = None
) -> Any:
    options = [
        *(dict(_common_options()) | (changes or {})).items(),
        ("grpc.http_proxy", proxy.url) if proxy else ("grpc.enable_http_proxy", 0),
        ("grpc.enable_retries", 0),
        # A connection of its own: a shared one would also share its reconnection backoff.
        ("grpc.use_local_subchannel_pool", 1),
    ]
    target = f"dns:///{address}"
    if bundle is None:
        return flavour.insecure_channel(target, options)
    credentials = grpc.ssl_channel_credentials(bundle.trusted, bundle.key, bundle.certificate)
    return flavour.secure_channel(target, credentials, options)


def run_async[Result](coroutine: Coroutine[Any, Any, Result]) -> Result:
    """`asyncio.run`, also where a loop is running already, as in a notebook."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(asyncio.run, coroutine).result()
    return asyncio.run(coroutine)


async def fetch_status(address: Address, bundle: Bundle | None) -> dict[str, Any]:
    from starfed_proto.diagnosis import diagnose

    for proxy in (routes := routes_to(address)):
        async with open_channel(address, bundle, proxy) as channel:
            ask: Any = channel.unary_unary(f"/{SERVICE}/Status")
            try:
                return dict(json.loads(wire.StatusReply.FromString(await ask(b"", timeout=10)).document))
            except grpc.aio.AioRpcError as error:
                if error.code() is grpc.StatusCode.PERMISSION_DENIED:
                    raise InputError(f"no status from {address}: {error.details()}") from None
    obstacle = await asyncio.to_thread(diagnose, address, bundle, routes[0])
    raise InputError(f"no status from {address}: {'no server answers; ' * (not obstacle.is_lasting)}{obstacle.cause}")
