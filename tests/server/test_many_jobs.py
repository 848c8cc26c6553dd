"""Jobs run side by side: none holds up another, and a site's caution holds across them."""

import errno
import json
import os
import threading

import pytest
import statsmodels.formula.api as smf

from hubs import ENDLESS, JOB, at, listed, state_of
from processes import wait_until
from starfed import InputError
from starfed_agent.service.job_at_site import JobAtSite
from starfed_agent.sources.store import FileStore
from starfed_proto import liveness, storage
from starfed_server.stepping import Stepper
from study import patients, persons
from support import cli, flat

FRAME = patients(300)
SITES = {"east": FRAME[:130], "north": FRAME[130:]}
POOLED = smf.logit(JOB["data"]["formula"], FRAME).fit(disp=0, tol=1e-12).params.to_numpy()
PRIVATE = {
    "data": {"label": "y", "features": ["age"], "positive": "1", "bounds": {"age": [30, 85]}},
    "privacy": {"epsilon": 2.5},
}


@pytest.fixture
def hold_up(monkeypatch):
    """The next call of a method waits until the event is set."""
    released = threading.Event()

    def patch(owner, method):
        held, real = [], getattr(owner, method)

        def slow(*given):
            if not held:
                held.append(True)
                released.wait(60)
            return real(*given)

        monkeypatch.setattr(owner, method, slow)
        return held, released

    yield patch
    released.set()


def rounds(hub, id, name):
    return (listed(hub, id)["progress"] or {}).get("rounds_by_agent", {}).get(name, 0)


def status(study):
    return json.loads(cli("status", *study.flags(), "--json").out)


def releases(study, name, id):
    return [each for each in study.audit(name) if (each["event"], each["job"]) == ("release", id)]


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.slow
def test_sites_that_are_never_there_together_need_no_further_visits(make_study, monkeypatch, restarts):
    monkeypatch.setattr("starfed_server.journal._QUICK_SECONDS", 0.0)
    study, job = make_study(SITES).start(), JOB | {"method": {"name": "newton"}}
    with study.analyst() as hub:
        together = hub.run(job).details["agents"]
        study.stop(*SITES)
        id = hub.submit(job)
        for window in range(4 * together["east"]["rounds"]):
            name, before = list(SITES)[window % 2], window and rounds(hub, id, list(SITES)[window % 2])
            study.start(name)
            wait_until(lambda: rounds(hub, id, name) > before or listed(hub, id)["has_ended"], 20)  # noqa: B023
            study.stop(name)
            if listed(hub, id)["has_ended"]:
                break
            if restarts:
                study.stop("hub")
                study.start("hub")
                wait_until(lambda: listed(hub, id)["progress"] or listed(hub, id)["has_ended"])
        result = hub.result(id)
    assert flat(result.model) == pytest.approx(POOLED, rel=1e-5)
    assert {name: each["rounds"] for name, each in result.details["agents"].items()} == {
        name: each["rounds"] for name, each in together.items()
    }


def test_a_site_that_has_approved_is_asked_while_another_thinks(make_study):
    study = make_study(SITES, approve="ask").start()
    with study.analyst() as hub:
        study.approve(id := hub.submit(JOB), ["east"])
        wait_until(lambda: rounds(hub, id, "east"))
        assert state_of(hub, id) == "awaiting approval" and not releases(study, "north", id)


@pytest.mark.parametrize(("owner", "method"), [(Stepper, "apply"), (JobAtSite, "answer")], ids=["hub", "site"])
def test_a_long_computation_holds_up_no_other_job(make_study, hold_up, owner, method):
    study, (held, released) = make_study(SITES).start(), hold_up(owner, method)
    with study.analyst() as hub:
        long = hub.submit(JOB)
        wait_until(lambda: held)
        assert flat(hub.run(JOB).model) == pytest.approx(POOLED, abs=1e-6)
        assert state_of(hub, long) == "running" and status(study)["connected"] == list(SITES)
        released.set()
        assert flat(hub.result(long).model) == pytest.approx(POOLED, abs=1e-6)


@pytest.mark.slow
def test_a_site_that_computes_for_longer_than_the_timeout_is_not_asked_again(make_study, hold_up, monkeypatch):
    monkeypatch.setattr(liveness, "BEAT_SECONDS", 0.05)
    held, released = hold_up(JobAtSite, "answer")
    with make_study(SITES).start().analyst() as hub:
        id = hub.submit(JOB | {"network": {"agents": ["east"], "timeout": 0.5}})
        wait_until(lambda: held and listed(hub, id)["progress"]["seconds"] > 1.2)
        assert listed(hub, id)["progress"]["signals"] == 1
        released.set()
        assert hub.result(id).converged


@pytest.mark.slow
def test_a_job_waits_for_the_memory_that_another_has_and_gets_it_once_that_is_idle(make_study, monkeypatch):
    study = make_study(SITES, rules={"memory_gb": 7e-6}).start("hub", "east")
    with study.analyst() as hub:
        first = hub.submit(JOB)
        wait_until(lambda: rounds(hub, first, "east"))
        second = hub.submit(JOB | at("east"))
        wait_until(lambda: "other jobs have its memory" in listed(hub, second)["detail"], 20)
        monkeypatch.setattr("starfed_agent.service.site._SHORT_IDLE_SECONDS", 0.0)
        assert hub.result(second).converged
        study.start("north")
        assert flat(hub.result(first).model) == pytest.approx(POOLED, rel=1e-5)


@pytest.mark.slow
def test_a_site_that_reads_slowly_goes_on_answering_but_not_a_job_that_was_rejected(make_study, hold_up):
    study = make_study(SITES).start()
    with study.analyst() as hub:
        first = hub.submit(ENDLESS | at("east"))
        wait_until(lambda: rounds(hub, first, "east"))
        held, released = hold_up(FileStore, "current")
        second = hub.submit(JOB | at("east"))
        before = wait_until(lambda: held and rounds(hub, first, "east"))
        wait_until(lambda: rounds(hub, first, "east") > before + 20, 20)
        assert cli("review", study.site_file("east"), "--reject", first).code == 0
        wait_until(lambda: first in study.service("east")._caseload.in_doubt)
        sent = len(releases(study, "east", first))
        assert hub.run(JOB | at("north")).converged and len(releases(study, "east", first)) <= sent + 1
        released.set()
        assert hub.result(second).converged
        wait_until(lambda: state_of(hub, first) == "refused")


@pytest.mark.parametrize("fault", ["its data file cannot be opened", "it cannot write its"])
def test_a_new_job_waits_out_a_passing_fault_and_its_analyst_sees_why(make_study, monkeypatch, fault):
    monkeypatch.setattr("starfed_agent.service.caseload._RETRY_SECONDS", 0.05)
    study, real = make_study(SITES).start(), storage.open_for_writing

    def full(path, *more):
        if study.state("east") in path.parents:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(path, *more)

    with study.analyst() as hub:
        wait_until(lambda: len(status(study)["connected"]) == 2)
        data, aside = study.folder / "east.csv", study.folder / "aside"
        with monkeypatch.context() as patch:
            data.rename(aside) if "file" in fault else patch.setattr(storage, "open_for_writing", full)
            id = hub.submit(JOB)
            wait_until(lambda: f"'east' ({fault}" in listed(hub, id)["detail"], 20)
            assert state_of(hub, id) == "waiting for sites" and str(study.folder) not in listed(hub, id)["detail"]
        if aside.exists():
            aside.rename(data)
        assert hub.result(id).converged
    assert [each["event"] for each in study.audit("east")].count("offered") == 1


def test_of_two_jobs_that_begin_together_and_differ_by_a_row_one_waits(make_study):
    study = make_study({"east": persons()}).start("hub")
    with study.analyst() as hub:
        wheres = [{}, {"where": "id != 7"}] * 3
        ids = [hub.submit({"data": {"formula": "hiv ~ age"} | where}) for where in wheres]
        study.start("east")
        wait_until(lambda: {state_of(hub, id) for id in ids} <= {"converged", "awaiting approval"})
    assert [bool(releases(study, "east", id)) for id in ids] in ([True, False] * 3, [False, True] * 3)
    assert cli("audit", study.site_file("east")).code == 0


@pytest.mark.slow
def test_a_private_fit_that_has_begun_holds_its_part_of_the_budget_even_over_a_restart(make_study):
    study = make_study(SITES, rules={"epsilon": 3}).start("hub", "east")
    with study.analyst() as hub:
        first = hub.submit(PRIVATE)
        wait_until(lambda: rounds(hub, first, "east"))
        for _ in range(2):
            with pytest.raises(InputError, match="overspend"):
                hub.run(PRIVATE | at("east"))
            study.stop("east")
            study.start("east")
        study.start("north")
        assert hub.result(first).status == "private"


def test_a_refusal_names_every_site_that_refuses_and_no_site_is_asked(make_study):
    study = make_study(SITES | {"west": patients(100, seed=2)}, rules={"min_rows": 150}).start()
    with study.analyst() as hub:
        wait_until(lambda: len(status(study)["connected"]) == 3)
        with pytest.raises(InputError, match=r"site 'east': .*min_rows.*; site 'west': "):
            hub.result(id := hub.submit(JOB))
    assert not releases(study, "north", id)


def test_status_says_when_each_site_was_last_heard(make_study):
    study = make_study(SITES).start("hub", "east")
    wait_until(lambda: status(study)["connected"])
    study.stop("east")
    found = wait_until(lambda: not (now := status(study))["connected"] and now)
    assert found["last_heard"]["east"].endswith("+00:00") and found["last_heard"]["north"] is None
    assert 0 <= found["seconds_since_heard"]["east"] < 60
    east, north = (line for line in cli("status", *study.flags()).out.splitlines() if "absent" in line)
    assert " s ago" in east and "not yet" in north


@pytest.mark.slow
def test_a_released_site_takes_the_jobs_in_turn_and_one_that_waits_lets_go(make_study, processes, second_release):
    study = make_study(SITES | {"west": patients(100, seed=2), "south": patients(100, seed=3)}).start("hub")
    for name in ("east", "north", "south"):
        processes.fork(*second_release.command, "site", study.site_file(name))
    secure = JOB | at("east", "north", "south") | {"privacy": {"secure_sums": True}}
    with study.analyst() as hub:
        waiting, *ids = map(hub.submit, [JOB, JOB | at(*SITES), JOB | at(*SITES), secure, secure])
        models = [flat(hub.result(id).model) for id in ids]
        assert models[0] == pytest.approx(POOLED, abs=1e-6) and models[1] == pytest.approx(POOLED, abs=1e-6)
        assert models[2] == pytest.approx(models[3], abs=1e-6) and state_of(hub, waiting) == "waiting for sites"
        study.start("west")
        assert hub.result(waiting).converged
