"""A standing site that is gone without a word is noticed at both ends, and one that is only slow or busy is not."""

import json
import signal
import sys
import time

import pytest

import starfed
from hubs import ENDLESS, JOB, at, state_of
from processes import wait_until
from relays import Relay
from starfed_agent.service.site import StandingSite
from starfed_proto import channel, codec, liveness
from starfed_proto.endpoint import Address
from starfed_server.hub import HubServer
from study import patients
from support import cli

SITES = {"east": patients(150), "north": patients(150, seed=1)}
BEAT, SILENCE, KEEPALIVE_MS = 0.1, 1.0, 300
HASTY = f"""
from starfed.cli import main
from starfed_proto import channel, liveness
liveness.BEAT_SECONDS, liveness.SILENCE_SECONDS, channel.KEEPALIVE_MS = {BEAT, SILENCE, KEEPALIVE_MS}
main()
"""


@pytest.fixture(autouse=True)
def hasty(monkeypatch):
    monkeypatch.setattr(liveness, "BEAT_SECONDS", BEAT)
    monkeypatch.setattr(liveness, "SILENCE_SECONDS", SILENCE)
    monkeypatch.setattr(channel, "KEEPALIVE_MS", KEEPALIVE_MS)


@pytest.fixture
def study(make_study):
    return make_study(SITES)


@pytest.fixture
def relay(study):
    """On north's way to the hub."""
    with Relay(Address.parse(study.address, "")) as relay:
        study.configure("north", server=str(relay.address), approve="rules")
        yield relay


def connected(study):
    return json.loads(cli("status", *study.flags(), "--json").out)["connected"]


def beating(relay):
    """Until north's first heartbeat has been answered."""
    wait_until(lambda: relay.connections == 2, 20)
    time.sleep(5 * BEAT)


def test_a_link_that_is_cut_is_given_up_at_both_ends_and_its_job_resumes(study, relay):
    with study.start().analyst() as hub:
        id = hub.submit(ENDLESS)
        wait_until(lambda: state_of(hub, id) == "running")
        beating(relay)
        relay.flowing.clear()
        wait_until(lambda: state_of(hub, id) == "waiting for sites" and relay.connections > 2, 20)
        assert connected(study) == ["east"] and hub.run(JOB | at("east")).converged
        relay.cut |= {1, 2}
        relay.flowing.set()
        wait_until(lambda: state_of(hub, id) == "running", 30)


def test_a_site_redials_though_no_word_of_the_hub_reaches_it(study, relay, monkeypatch):
    lost = []
    monkeypatch.setattr("starfed_agent.service.dialling.log.warning", lambda *parts: lost.append(str(parts)))
    study.start("hub", "north")
    beating(relay)
    relay.flowing.clear()
    assert wait_until(lambda: any("is lost" in each and "nothing has come" in each for each in lost), 20)


@pytest.mark.slow
@pytest.mark.parametrize("cut", [{1}, {1, 2}], ids=["the stream alone", "both connections"])
def test_a_proxy_that_forgets_its_open_tunnels_costs_only_a_new_one(study, relay, cut):
    with study.start("hub", "north").analyst() as hub:
        beating(relay)
        relay.cut |= cut
        id = hub.submit(JOB | at("north"))
        assert wait_until(lambda: state_of(hub, id) == "converged", 20)


def test_a_long_message_on_a_slow_link_is_sent_once(study, relay, monkeypatch):
    # An unknown field, which the hub skips, makes the first reply as long as one that travels whole can be.
    padding, encode = [b"\xfa\x7f\x80\x80\x0f" + bytes(15 * 2**14)], codec.encode_reply
    monkeypatch.setattr(codec, "encode_reply", lambda reply: encode(reply) + (padding.pop() if padding else b""))
    relay.rate = 15 * 2**14 / (2 * SILENCE)
    with study.start("hub", "north").analyst() as hub:
        assert hub.run(JOB | at("north")).converged
    assert relay.connections == 2 and not padding


def test_a_way_that_takes_no_second_connection_still_serves(study, relay):
    relay.cut |= set(range(2, 100))
    with study.start("hub", "north").analyst() as hub:
        wait_until(lambda: connected(study))
        time.sleep(1.5 * SILENCE)
        assert hub.run(JOB | at("north")).converged


@pytest.mark.slow
@pytest.mark.parametrize("busy", ["site", "hub"])
def test_an_end_that_computes_with_its_event_loop_blocked_keeps_its_link(study, relay, processes, monkeypatch, busy):
    owner, method = (StandingSite, "_hand_on") if busy == "site" else (HubServer, "_look_at")
    pauses, work = [3 * SILENCE], getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda *given: (time.sleep(pauses.pop() if pauses else 0), work(*given))[1])
    command = study.hub_command() if busy == "site" else ["site", study.site_file("north")]
    other = processes.fork(sys.executable, "-c", HASTY, *command)
    with study.start("north" if busy == "site" else "hub").analyst() as hub:
        beating(relay)
        assert hub.run(JOB | at("north")).converged
    assert relay.connections == 2 and not pauses and "warning" not in other.log


@pytest.mark.slow
def test_a_site_that_is_paused_in_mid_job_holds_up_no_other_job(study, relay, processes):
    site = processes.fork(sys.executable, "-c", HASTY, "site", study.site_file("north"))
    with study.start("hub", "east").analyst() as hub:
        id = hub.submit(ENDLESS)
        wait_until(lambda: state_of(hub, id) == "running")
        beating(relay)
        site.send_signal(signal.SIGSTOP)
        other = hub.submit(JOB | at("east"))
        wait_until(lambda: state_of(hub, other) == "converged", 20)
        wait_until(lambda: state_of(hub, id) == "waiting for sites" and connected(study) == ["east"], 20)
        site.send_signal(signal.SIGCONT)
        wait_until(lambda: state_of(hub, id) == "running", 30)
    site.terminate()
    site.finish()


def test_an_analyst_whose_link_is_cut_goes_on_watching(study, relay):
    study.start("hub")
    with starfed.Hub(str(relay.address), tls=study.folder / "certs" / "ana") as hub:
        id = hub.submit(JOB | at("east"))
        relay.cut |= {1}
        study.start("east")
        assert hub.result(id).converged
