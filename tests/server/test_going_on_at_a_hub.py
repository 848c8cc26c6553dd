"""With `network.min_agents`, a hub or a server goes on without sites that refuse or stay away."""

import json

import pytest
import statsmodels.formula.api as smf

from hubs import JOB, listed, state_of
from processes import wait_until
from starfed import InputError
from study import patients, three_sites
from support import cli, flat, write_job
from trips import Carrier

FRAME = patients()
SITES = three_sites(FRAME)
WITHOUT_EAST = smf.logit(JOB["data"]["formula"], FRAME[150:]).fit(disp=0, tol=1e-12).params.to_numpy()


def sparing(least=2, **network):
    return JOB | {"network": {"min_agents": least} | network}


def ending_at(study, name):
    return wait_until(lambda: [each["status"] for each in study.audit(name) if each["event"] == "ended"])[-1]


def test_a_site_that_refuses_is_left_out_and_each_site_hears_of_its_own_part(make_study, tmp_path):
    study = make_study(SITES)
    study.configure("east", {"min_rows": 200}, approve="rules")
    done = cli("submit", write_job(tmp_path, sparing()), *study.start().flags(), "--out", tmp_path / "out")
    result, model = (json.loads((tmp_path / "out" / name).read_text()) for name in ("result.json", "model.json"))
    assert (done.code, result["status"], list(result["left_out"])) == (0, "partial", ["east"])
    assert "min_rows" in result["left_out"]["east"] and "'east'" in done.out + done.err
    assert flat(model) == pytest.approx(WITHOUT_EAST, rel=1e-5)
    assert [ending_at(study, name) for name in SITES] == ["refused", "converged", "converged"]
    assert cli("fetch", "1", *study.flags(), "--out", tmp_path / "again").code == 0
    with study.analyst() as hub:
        assert hub.jobs()[0]["state"] == "partial" and list(hub.describe(sparing())["left_out"]) == ["east"]
        with pytest.raises(InputError, match=r"site 'east'.*min_agents is 3"):
            hub.run(sparing(3))


@pytest.mark.slow
def test_a_site_that_stays_away_is_left_out_and_one_that_thinks_is_waited_for(make_study):
    study = make_study(SITES)
    study.configure("north", approve="ask")
    with study.start("hub", "north", "south").analyst() as hub:
        wait_until(lambda: len(json.loads(cli("status", *study.flags(), "--json").out)["connected"]) == 2)
        id = hub.submit(sparing(patience=1.0))
        wait_until(lambda: study.service("hub")._open[id].left_out)
        assert state_of(hub, id) == "awaiting approval"
        study.approve(id, ["north"])
        result = hub.result(id)
    assert result.details["left_out"] == {"east": "no answer for 1 s (network.patience)"}
    assert flat(result.model) == pytest.approx(WITHOUT_EAST, rel=1e-5)


@pytest.mark.parametrize("how", ["stays away", "rejects it"])
@pytest.mark.slow
def test_a_site_by_files_that_is_lost_in_mid_job_leaves_nothing_in_the_model(make_study, how):
    study = make_study(SITES, by_files=["east"])
    carrier = Carrier(study)
    with study.start().analyst() as hub:
        id = hub.submit(sparing(**{"patience": 2.0} if how == "stays away" else {}))
        for _ in range(2):
            carrier.trip()
        if how == "rejects it":
            assert cli("review", study.site_file("east"), "--reject", id).code == 0
            carrier.trip()
        assert flat(hub.result(id).model) == pytest.approx(WITHOUT_EAST, rel=1e-5)
        assert listed(hub, id)["state"] == "partial"


@pytest.mark.slow
def test_a_server_goes_on_without_a_standing_site_and_an_agent_that_refuse(make_study, processes, tmp_path):
    study = make_study(SITES | {"west": patients(40, seed=3)})
    study.configure("east", {"min_rows": 200}, approve="rules")
    write_job(tmp_path, sparing(agents=study.names))
    server = processes.server(study.address, "--tls", tmp_path / "certs" / "server")
    study.start("east", "north")
    south, west = (
        processes.agent(study.address, name, "--tls", tmp_path / "certs" / name, "--min-rows", 50)
        for name in ("south", "west")
    )
    assert "partial" in server.finish() and south.finish() and "without this site" in west.finish(2)
    assert list(processes.output("result.json")["left_out"]) == ["east", "west"]
    assert flat(processes.output("model.json")) == pytest.approx(WITHOUT_EAST, rel=1e-5)
