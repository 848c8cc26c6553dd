"""Prometheus metrics."""

import contextlib
import socket
import ssl
import threading
from collections.abc import Callable, Iterator
from http import HTTPStatus
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler

from prometheus_client import CollectorRegistry, make_wsgi_app
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import ThreadingWSGIServer
from prometheus_client.registry import Collector

from starfed_core.base.errors import InputError
from starfed_proto.endpoint import Address, Bundle

_POLL_SECONDS = 0.1
_COUNTERS = {
    "rounds": "Answered exchanges",
    "signals": "Requests sent",
    "bytes_up": "Bytes from agents",
    "bytes_down": "Bytes to agents",
}
_GAUGES = {"objective": "The objective, as last estimated", "gap": "The relative gap, as last estimated"}


class _StatusCollector(Collector):
    def __init__(self, status: Callable[[], dict[str, Any]]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status()
        for name, meaning in _COUNTERS.items():
            yield CounterMetricFamily(f"starfed_{name}", meaning, status[name])
        for name, meaning in _GAUGES.items():
            if status[name] is not None:
                yield GaugeMetricFamily(f"starfed_{name}", meaning, status[name])
        for name in ("connected", "awaited"):
            yield GaugeMetricFamily(f"starfed_agents_{name}", f"Agents {name}", len(status[name]))
        by_agent = CounterMetricFamily("starfed_agent_rounds", "Answered exchanges by agent", labels=["agent"])
        for name, rounds in status["rounds_by_agent"].items():
            by_agent.add_metric([name], rounds)
        yield by_agent


class _Server(ThreadingWSGIServer):
    def __init__(self, address: Address, admit: Callable[[bytes], None] | None) -> None:
        self.admit = admit
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
        self.address_family = found[0][0]
        super().__init__((str(found[0][4][0]), address.port), _Handler)

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A failed handshake is no news."""


class _Handler(WSGIRequestHandler):
    server: _Server

    def parse_request(self) -> bool:
        if not super().parse_request():
            return False
        try:
            if self.server.admit:
                self.server.admit(self.connection.getpeercert(binary_form=True))
        except InputError as refusal:
            self.send_error(HTTPStatus.FORBIDDEN, explain=str(refusal))
            return False
        return True

    def log_message(self, format: str, *args: Any) -> None:
        return


def _mutual_tls(bundle: Bundle) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.verify_mode = ssl.CERT_REQUIRED
    with bundle.as_files() as folder:
        context.load_verify_locations(folder / "ca.pem")
        context.load_cert_chain(folder / "cert.pem", folder / "key.pem")
    return context


@contextlib.contextmanager
def serve_metrics(
    address: Address,
    bundle: Bundle | None,
    status: Callable[[], dict[str, Any]],
    admit: Callable[[bytes], None] | None = None,
) -> Iterator[None]:
    """With a bundle, scrapers need a certificate from the same authority as the agents, which `admit` may still refuse
    by raising `InputError`. The library's own server does not tell who is asking."""
    registry = CollectorRegistry()
    registry.register(_StatusCollector(status))
    try:
        tls, server = _mutual_tls(bundle) if bundle else None, _Server(address, admit)
    except OSError as error:
        raise InputError(f"--metrics: cannot listen on {address}: {error.strerror}") from None
    server.set_app(make_wsgi_app(registry))
    if tls:
        # By default the handshake runs where connections are accepted, and one silent client would block the rest.
        server.socket = tls.wrap_socket(server.socket, server_side=True, do_handshake_on_connect=False)
    threading.Thread(target=server.serve_forever, args=(_POLL_SECONDS,), daemon=True).start()
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
