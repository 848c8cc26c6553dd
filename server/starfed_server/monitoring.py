"""Prometheus metrics."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from starfed_core.base.errors import InputError
from starfed_proto.endpoint import Address, Bundle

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


@contextlib.contextmanager
def serve_metrics(address: Address, bundle: Bundle | None, status: Callable[[], dict[str, Any]]) -> Iterator[None]:
    """With a bundle, scrapers need a certificate from the same authority as the agents."""
    registry = CollectorRegistry()
    registry.register(_StatusCollector(status))
    files = {"certfile": "cert.pem", "keyfile": "key.pem", "client_cafile": "ca.pem"}
    try:
        with bundle.as_files() if bundle else contextlib.nullcontext() as folder:
            tls: dict[str, Any] = {key: str(folder / name) for key, name in files.items()} if folder else {}
            server, _ = start_http_server(address.port, address.host, registry, client_auth_required=bool(tls), **tls)
    except OSError as error:
        raise InputError(f"--metrics: cannot listen on {address}: {error.strerror}") from None
    # By default the handshake runs where connections are accepted, and one silent client would block the rest.
    if bundle:
        server.socket.do_handshake_on_connect = False  # type: ignore[attr-defined]
    server.handle_error = lambda request, client_address: None  # type: ignore[method-assign]
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
