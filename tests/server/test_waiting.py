"""A job at a hub waits for its sites without limit, and holds up no other meanwhile."""

import asyncio
import time

import pytest

from hubs import ENDLESS, JOB, listed, state_of
from processes import wait_until
from starfed_agent.service.dialling import Line
from starfed_proto import codec
from starfed_proto.study import Consents, job_from_text
from starfed_proto.v1 import federation_pb2 as wire
from study import Running, patients

SITES = {"east": patients(150), "north": patients(150, seed=1)}


class Outage:
    """While it lasts, no site answers a request. It may also leave one job out of its consents."""

    def __init__(self, monkeypatch):
        self.is_on, self.left_out, self._told, send = False, "", {}, Line.send

        self.lost = 0

        async def send_less(line, message):
            kind = wire.AgentMessage.FromString(message).WhichOneof("kind")
            if kind == "stances":
                self._told[line] = consents = codec.decode_from_agent(message)
                by_job = {id: each for id, each in consents.by_job.items() if id != self.left_out}
                message = codec.encode_consents(Consents(by_job=by_job, turn=consents.turn))
            if kind == "reply" and self.is_on:
                self.lost += 1
            else:
                await send(line, message)

        monkeypatch.setattr(Line, "send", send_less)

    def leave_out(self, id):
        self.left_out = id
        for line, consents in list(self._told.items()):
            asyncio.run_coroutine_threadsafe(line.send(codec.encode_consents(consents)), Running.loop).result(30)


@pytest.fixture
def outage(monkeypatch):
    return Outage(monkeypatch)


def rounds_of(hub, id):
    return (listed(hub, id)["progress"] or {}).get("rounds", 0)


def test_a_job_does_not_end_on_a_patience_that_it_did_not_set(make_study, outage, monkeypatch):
    def with_short_default(text):
        job = job_from_text(text)
        job.network.__dict__["patience"] = 0.2
        return job

    monkeypatch.setattr("starfed_server.open_jobs.job_from_text", with_short_default)
    outage.is_on = True
    with make_study(SITES).start().analyst() as hub:
        id = hub.submit(JOB | {"network": {"timeout": 0.1}})
        wait_until(lambda: state_of(hub, id) in ("running", "incomplete"))
        time.sleep(0.8)
        outage.is_on = False
        assert hub.result(id).converged


def test_a_job_that_gets_no_answer_from_a_connected_site_holds_up_no_other(make_study, outage):
    outage.is_on = True
    with make_study(SITES).start().analyst() as hub:
        first = hub.submit(JOB | {"network": {"timeout": 1000.0}})
        wait_until(lambda: outage.lost == 2)
        outage.is_on = False
        assert hub.run(JOB).converged and state_of(hub, first) == "running"


def test_a_job_that_a_site_leaves_out_of_its_consents_waits_and_goes_on(make_study, outage):
    with make_study(SITES).start().analyst() as hub:
        id = hub.submit(ENDLESS)
        wait_until(lambda: rounds_of(hub, id) > 20)
        outage.leave_out(id)
        assert hub.run(JOB).converged and state_of(hub, id) == "waiting for sites"
        outage.leave_out("")
        before = wait_until(lambda: rounds_of(hub, id))
        assert before > 20 and wait_until(lambda: rounds_of(hub, id) > before + 20)


def test_after_a_short_outage_the_unanswered_request_is_sent_again_at_once(make_study, outage):
    outage.is_on = True
    with make_study(SITES).start().analyst() as hub:
        id = hub.submit(JOB | {"network": {"timeout": 1000.0}})
        wait_until(lambda: (listed(hub, id)["progress"] or {}).get("signals") == 2)
        outage.leave_out(id)
        wait_until(lambda: listed(hub, id)["detail"] == "'east', 'north'")
        outage.is_on = False
        outage.leave_out("")
        assert wait_until(lambda: state_of(hub, id) == "converged", 10)
