"""A private fit is of one version of the data, and no passing outage costs it its budget."""

import shutil

import numpy as np
import pandas as pd
import pytest
from asking import outcome

from processes import over_grpc, wait_until
from starfed import InputError
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy import budget
from starfed_agent.privacy.budget import Account
from starfed_agent.privacy.policy import Policy
from starfed_agent.sources.file import FileSource
from starfed_server.execution import Execution

JOB = {
    "data": {"formula": "y ~ x", "bounds": {"x": [-1, 1], "y": [-1, 1]}},
    "model": {"loss": "squared"},
    "privacy": {"epsilon": 2.0},
}


def rows(slope, count=5000):
    x = np.random.default_rng(0).uniform(-1, 1, count)
    return pd.DataFrame({"x": x, "y": slope * x})


def slope_of(result):
    return result.table().estimate.iloc[-1]


def releases(study):
    return list((study.state("east") / "budget").glob("*.release"))


@pytest.fixture
def half_way(make_study, monkeypatch):
    """A fit that has spent a part of a budget which has no room for a second, at a hub that has then stopped."""
    monkeypatch.setattr("starfed_agent.service.caseload._RETRY_SECONDS", 0.1)
    study, step = make_study({"east": rows(0.5)}, rules={"epsilon": 2.1}), Execution._step
    with monkeypatch.context() as patch:
        patch.setattr(Execution, "_step", lambda *each: None if len(releases(study)) >= 2 else step(*each))
        id = study.start().analyst().submit(JOB)
        wait_until(lambda: len(releases(study)) >= 2)
        study.stop("hub")
    return study, id


@pytest.mark.slow
def test_a_hub_that_has_lost_count_gets_no_old_answer_for_new_data(make_study):
    study = make_study({"east": rows(0.5)}).start()
    assert slope_of(study.analyst().run(JOB)) == pytest.approx(0.5, abs=0.05)
    wait_until(lambda: study.audit("east")[-1]["event"] == "ended")
    study.stop("hub")
    shutil.rmtree(study.folder / "hub")
    rows(-0.5).to_csv(study.folder / "east.csv", index=False)
    assert slope_of(study.start("hub").analyst().run(JOB)) == pytest.approx(-0.5, abs=0.05)


def test_a_site_that_restarts_on_other_data_does_not_go_on(half_way):
    study, id = half_way
    study.stop("east")
    rows(-0.5).to_csv(study.folder / "east.csv", index=False)
    with pytest.raises(InputError, match="cannot blend two versions"):
        study.start("hub", "east").analyst().result(id)


def test_a_site_that_stays_up_finishes_on_the_rows_that_it_began_with(half_way):
    study, id = half_way
    rows(-0.5).to_csv(study.folder / "east.csv", index=False)
    assert slope_of(study.start("hub").analyst().result(id)) == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("away", ["the file", "the audit log", "the account"])
def test_a_passing_outage_is_waited_out(half_way, monkeypatch, caplog, away):
    study, id = half_way
    path = study.folder / "east.csv" if away == "the file" else study.state("east") / "audit.log"
    with monkeypatch.context() as patch:
        if away == "the file":
            study.stop("east")
            study.start("east")
        if away == "the account":
            patch.setattr(budget, "write_sealed", lambda *_: (_ for _ in ()).throw(InputError("no space is left")))
        else:
            path.rename(aside := study.folder / "aside")
            path.mkdir()
        hub = study.start("hub").analyst()
        wait_until(lambda: hub.jobs()[0]["has_ended"] or "waits until this is mended" in caplog.text)
        if away != "the account":
            path.rmdir()
            aside.rename(path)
    assert outcome(hub, id)["state"] == "private" and slope_of(hub.result(id)) == pytest.approx(0.5, abs=0.05)


def test_a_budget_that_cannot_be_listed_is_not_taken_for_unspent(tmp_path):
    (tmp_path / "budget").write_text("")
    with pytest.raises(InputError, match="is unknown"):
        Account(tmp_path)


@pytest.mark.slow
def test_an_agent_that_keeps_its_releases_gives_none_for_other_data(tmp_path):
    def fit(slope):
        (tmp_path / "out").mkdir(exist_ok=True)
        (tmp_path / "out" / "private-run").write_text("7")  # as a server that died leaves it
        rows(slope).to_csv(tmp_path / "a.csv", index=False)
        local = LocalJob.load(JOB)
        return over_grpc(
            local.job,
            {"a": FileSource("a", tmp_path / "a.csv", Policy.of_site())},
            tmp_path / "out",
            state=tmp_path / "state",
        )

    assert fit(0.5).result.status == "private"
    with pytest.raises(InputError, match="cannot blend two versions"):
        fit(-0.5)
