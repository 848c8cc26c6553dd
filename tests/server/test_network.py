"""The server and agents over real gRPC on loopback, in one process."""

import asyncio
import urllib.request

import grpc
import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from scipy import sparse

import reference
from processes import free_address, over_grpc
from starfed.api import simulate_job
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.service.client import Client
from starfed_core.analyses.registry import analysis_of
from starfed_core.base.errors import InputError
from starfed_core.solvers.registry import METHODS
from starfed_proto import PROTOCOL, SERVICE, channel, codec
from starfed_proto.channel import fetch_status, open_channel
from starfed_proto.endpoint import Address
from starfed_proto.proxies import routes_to
from starfed_server.monitoring import serve_metrics
from support import make_data, sources, weights_of, write_columns

X, Y = make_data()
POOLED = reference.logistic(X, Y)
CERTIFIED_ERROR = 2e-6
"""What a relative gap of 1e-12 allows here. Where replies race, a run may end anywhere within it."""


def job_of(**tables):
    return LocalJob.load({"data": {"label": "label"}} | tables).job


async def serve_all(address, sites):
    await asyncio.gather(*(Client(name, source, address).serve_async() for name, source in sites.items()))


async def greet(link, name, protocol=PROTOCOL):
    """A hand-driven agent."""
    call = link.stream_stream(f"/{SERVICE}/Join")()
    await call.write(codec.encode_hello(codec.Hello(protocol, name, "by hand")))
    return call


async def until_connected(address, count):
    while len((status := await fetch_status(address, None))["connected"]) < count:
        await asyncio.sleep(0.02)
    return status


CASES = [
    # The relay orders its visits by reply times.
    *(({}, {"name": name, "steps": steps}) for name in METHODS if name != "relay" for steps in ("auto", "paper")),
    ({}, {"curvature": "none"}),
    ({}, {"stochastic": True, "steps": "paper"}),
    ({}, {"name": "varag", "stochastic": True}),
    ({"penalty": "scad", "l1": 0.1}, {"name": "rapgrad", "full_batch": True}),
    ({"objective": "worst_site"}, {"name": "katyusha"}),
]


@pytest.mark.one_in(4, rest="slow")
@pytest.mark.parametrize(("model", "method"), CASES, ids=str)
def test_grpc_and_the_simulator_give_identical_iterates_and_counts(tmp_path, monkeypatch, model, method):
    by_columns = method.get("name") == "rapdual"
    data = write_columns(tmp_path, X, Y) if by_columns else {"label": "label"}
    local = LocalJob.load(
        {"data": data, "model": model | {"l2": 0.1}, "method": method | {"max_rounds": 70, "seed": 5}}
    )
    sent, encode = [], codec.encode_request
    monkeypatch.setattr(codec, "encode_request", lambda request: (sent.append(request.vector), encode(request))[1])
    simulated = simulate_job(local, sources=local.sources() if by_columns else sources(X, Y))
    asked_in_simulation, sent[:] = list(sent), []
    real = over_grpc(local.job, local.sources() if by_columns else sources(X, Y), tmp_path / "out", local.server_data())
    assert len(sent) == len(asked_in_simulation) >= 9
    assert all(np.array_equal(ours, theirs) for ours, theirs in zip(sent, asked_in_simulation, strict=True))
    assert real.result.variant == simulated.result.variant
    assert real.model == simulated.model
    for key in ("status", "objective", "rounds", "signals", "bytes_up", "bytes_down", "samples"):
        assert getattr(real.result, key) == getattr(simulated.result, key)


@pytest.mark.parametrize("in_flight", [1, "auto"])
def test_agents_that_ignore_half_the_signals_give_the_same_answer(tmp_path, in_flight):
    job = job_of(network={"timeout": 0.05, "in_flight": in_flight})
    outputs = over_grpc(job, sources(X, Y), tmp_path, ignore_probability=0.5)
    assert weights_of(outputs) == pytest.approx(POOLED, abs=CERTIFIED_ERROR)
    assert outputs.result.signals > outputs.result.rounds


@pytest.mark.slow
def test_200_agents_connect_and_finish(tmp_path):
    many_X, many_y = make_data(rows=3000)
    outputs = over_grpc(job_of(network={"in_flight": "auto"}), sources(many_X, many_y, 200), tmp_path)
    assert weights_of(outputs) == pytest.approx(reference.logistic(many_X, many_y), abs=CERTIFIED_ERROR)


def test_a_message_over_4_mib_passes(tmp_path):
    wide_X, wide_y = make_data("squared", rows=60, features=1100)
    job = job_of(model={"loss": "squared", "l2": 1.0}, method={"curvature": "matrix"})
    outputs = over_grpc(job, sources(sparse.csr_array(wide_X), wide_y, 1), tmp_path)
    assert outputs.result.bytes_up > 4 * 2**20
    assert weights_of(outputs) == pytest.approx(reference.least_squares(wide_X, wide_y, l2=1.0), abs=1e-8)


@pytest.mark.slow
def test_a_quiet_stream_outlives_many_pings(tmp_path, monkeypatch):
    monkeypatch.setattr(channel, "KEEPALIVE_MS", 1000)
    sites = sources(X, Y)

    async def script(address):
        early = asyncio.create_task(serve_all(address, {"s000": sites.pop("s000")}))
        await asyncio.sleep(6)
        await asyncio.gather(early, serve_all(address, sites))

    with monkeypatch.context() as patch:
        joins, join = [], Client._join
        patch.setattr(Client, "_join", lambda self, *more: (joins.append(self.name), join(self, *more))[1])
        assert over_grpc(job_of(), dict(sites), tmp_path, script=script).result.status == "converged"
    assert joins.count("s000") == 1


def test_a_proxy_is_bypassed_for_loopback_and_honoured_otherwise(tmp_path, monkeypatch):
    asked = []

    async def proxy(reader, writer):
        asked.append(await reader.readline())
        writer.close()

    async def script(address):
        server = await asyncio.start_server(proxy, "127.0.0.1", 0)
        for name in ("no_proxy", "NO_PROXY", "no_grpc_proxy", "grpc_proxy", "https_proxy", "HTTPS_PROXY"):
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}")
        async with open_channel(
            far := Address("consortium.invalid", 7461), None, *routes_to(far)
        ) as link:  # only our proxy hears of it
            with pytest.raises(grpc.RpcError):
                await link.unary_unary(f"/{SERVICE}/Status")(b"", timeout=5)
        await serve_all(address, sources(X, Y))

    assert over_grpc(job_of(), sources(X, Y), tmp_path, script=script).result.status == "converged"
    assert asked and all(line.startswith(b"CONNECT consortium.invalid:7461") for line in asked)


def test_strangers_duplicates_and_other_protocols_are_refused_and_the_run_goes_on(tmp_path):
    sites = sources(X, Y)

    async def script(address):
        first = asyncio.create_task(serve_all(address, {"s000": sites["s000"]}))
        await until_connected(address, 1)
        for name, says in (("s0000", "unknown agent name 's0000'.*did you mean"), ("s000", "duplicate agent name")):
            with pytest.raises(InputError, match=says):
                await Client(name, sites["s000"], address).serve_async()
        async with open_channel(address, None) as link:
            with pytest.raises(grpc.RpcError, match="protocol 99"):
                await (await greet(link, "s001", protocol=99)).read()
        await asyncio.gather(first, serve_all(address, {name: sites[name] for name in ("s001", "s002")}))

    assert weights_of(over_grpc(job_of(), sites, tmp_path, script=script)) == pytest.approx(POOLED, abs=1e-7)


def test_a_link_that_fell_silent_holds_up_no_one_and_gives_way_to_the_restarted_agent(tmp_path, monkeypatch):
    monkeypatch.setattr("starfed_server.switchboard._PING_SECONDS", 0.3)
    sites = sources(X, Y)

    async def script(address):
        async with open_channel(address, None) as link:
            silent = await greet(link, "s000")
            others = asyncio.create_task(serve_all(address, {name: sites[name] for name in ("s001", "s002")}))
            while (status := await fetch_status(address, None))["rounds"] < 2 or not status["awaited"]:
                await asyncio.sleep(0.05)
            assert status["awaited"] == ["s000"] and status["rounds_by_agent"] == {"s000": 0, "s001": 1, "s002": 1}
            await asyncio.gather(others, serve_all(address, {"s000": sites["s000"]}))
            silent.cancel()

    outputs = over_grpc(job_of(network={"timeout": 0.3}), sites, tmp_path, script=script)
    assert weights_of(outputs) == pytest.approx(POOLED, abs=1e-7)


def test_an_agent_that_sends_garbage_is_named(tmp_path):
    async def script(address):
        async with open_channel(address, None) as link:
            call = await greet(link, "s000")
            while not isinstance(codec.decode_from_server(await call.read()), codec.Finish):
                await call.write(b"\xff\xff\xff")

    result = over_grpc(job_of(), sources(X, Y, 1), tmp_path, script=script).result
    assert result.status == "failed" and "'s000'" in result.reason


def test_an_agent_that_never_comes_is_named(tmp_path):
    sites = sources(X, Y)
    job = job_of(network={"patience": 1})
    result = over_grpc(job, sites, tmp_path, script=lambda address: serve_all(address, {"s001": sites["s001"]})).result
    assert result.status == "incomplete" and "'s000', 's002'" in result.reason


def test_an_agent_waits_for_its_server_with_a_capped_backoff_and_says_so(monkeypatch):
    pauses, sleep, said = [], asyncio.sleep, []

    async def noting(seconds):
        pauses.append(seconds)
        client.patience = 0 if len(pauses) > 12 else client.patience
        await sleep(0.001)

    monkeypatch.setattr(asyncio, "sleep", noting)
    monkeypatch.setattr("starfed_agent.service.dialling.log.info", lambda text, *values: said.append(text % values))
    client = Client("a", sources(X, Y)["s000"], Address.parse(address := free_address(), ""))
    assert client.serve().status == "incomplete"
    assert pauses[0] < 0.1 and 1 < max(pauses) <= 2
    assert said[0].startswith(f"waiting for the server at {address}: the connection was refused")


def test_health_and_metrics(tmp_path):
    sites = sources(X, Y)

    async def script(address):
        async with open_channel(address, None) as link:
            for service in ("", SERVICE):
                reply = await health_pb2_grpc.HealthStub(link).Check(health_pb2.HealthCheckRequest(service=service))
                assert reply.status == health_pb2.HealthCheckResponse.SERVING
        status, where = await fetch_status(address, None), free_address()
        with serve_metrics(Address.parse(where, ""), None, lambda: status):
            text = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{where}").read().decode()
        assert "starfed_agents_awaited 3.0" in text and 'starfed_agent_rounds_total{agent="s000"} 0.0' in text
        await serve_all(address, sites)

    assert over_grpc(job_of(), sites, tmp_path, script=script).result.status == "converged"


def test_agents_are_ordered_by_name_not_arrival():
    assert analysis_of(job_of(), ["b", "c", "a"]).names == ["a", "b", "c"]
