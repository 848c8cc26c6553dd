"""A slow link or a slow agent is waited for; one that never answers is not."""

import asyncio
import contextlib

import grpc
import pytest

import reference
from processes import over_grpc
from relays import Relay
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.service.client import Client
from starfed_agent.service.site import StandingSite
from starfed_proto import PROTOCOL, SERVICE, channel, codec
from starfed_proto.channel import open_channel
from study import patients
from support import make_data, sources, weights_of


def job_of(**tables):
    return LocalJob.load({"data": {"label": "label"}} | tables).job


def through_relay(job, sites, folder, rate):
    with Relay(None, rate) as relay:

        async def script(address):
            relay.target = address
            await Client("s000", sites["s000"], relay.address).serve_async()

        return over_grpc(job, sites, folder, script=script), relay


@pytest.mark.slow
@pytest.mark.parametrize("way", ["up", "down"])
def test_a_message_that_outlasts_the_timeout_and_the_pings_is_sent_once(tmp_path, monkeypatch, way):
    monkeypatch.setattr(channel, "KEEPALIVE_MS", 200)
    # An unknown field, which the other end skips, makes the first message of this direction long.
    padding, name = [b"\xfa\x7f\x80\x80\x80\x01" + bytes(2**21)], "encode_reply" if way == "up" else "encode_request"
    encode = getattr(codec, name)
    monkeypatch.setattr(codec, name, lambda message: encode(message) + (padding.pop() if padding else b""))
    X, y = make_data()
    outputs, relay = through_relay(job_of(network={"timeout": 1.0}), sources(X, y, 1), tmp_path, rate=1e6)
    assert weights_of(outputs) == pytest.approx(reference.logistic(X, y), abs=1e-6)
    assert outputs.result.signals == outputs.result.rounds
    assert relay.connections == 1 and 2**21 < relay.carried[way] < 2**22


def test_an_agent_slower_than_the_timeout_skips_stale_requests(tmp_path, monkeypatch):
    monkeypatch.setattr("starfed_agent.service.dialling._SLOW_SECONDS", 0)
    answered, answer, sites = [], Client.answer, sources(*make_data(), 1)

    async def slow_at_first(self, line, responder, request):
        while not answered and (await channel.fetch_status(self.server, None))["signals"] < 4:
            await asyncio.sleep(0.05)
        answered.append(request.id)
        await answer(self, line, responder, request)

    monkeypatch.setattr(Client, "answer", slow_at_first)
    assert over_grpc(job_of(network={"timeout": 0.2}), sites, tmp_path).result.status == "converged"
    assert answered[0] == 1 and answered[1] >= 4


def test_patience_ends_for_an_agent_that_keeps_reconnecting(tmp_path):
    visits = []

    async def script(address):
        with contextlib.suppress(grpc.RpcError, asyncio.InvalidStateError):
            while len(visits) < 300 and not any(isinstance(each, codec.Finish) for each in visits):
                async with open_channel(address, None) as link:
                    call = link.stream_stream(f"/{SERVICE}/Join")()
                    await call.write(codec.encode_hello(codec.Hello(PROTOCOL, "s000", "restless")))
                    visits.append(await call.read())
                await asyncio.sleep(0.05)

    result = over_grpc(job_of(network={"patience": 1}), sources(*make_data(), 1), tmp_path, script=script).result
    assert result.status == "incomplete" and "'s000'" in result.reason and "network.patience" in result.reason
    assert 1 < len(visits) < 300


@pytest.mark.slow
def test_a_hub_ends_a_job_whose_site_keeps_reconnecting_and_runs_the_next(make_study, monkeypatch):
    def hang_up(self, id, asked):
        asked.line._call.cancel()
        raise asyncio.InvalidStateError

    study = make_study({"east": patients(150)}).start()
    with study.analyst() as hub:
        with monkeypatch.context() as patch:
            patch.setattr(StandingSite, "_hand_on", hang_up)
            reason = hub.run({"data": {"formula": "y ~ age"}, "network": {"patience": 1}}).details["reason"]
        assert reason == "no answer from 'east' for 1 s (network.patience)"
        assert hub.run({"data": {"formula": "y ~ age"}}).converged
