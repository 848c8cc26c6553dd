"""Studies on a hub over TLS and on a server of one job: consent, resuming, and what a site lets out."""

import json

import pytest
from papers import FRAME, TEN, alone, assert_pooled_answers, fit, visits

import starfed
from processes import over_grpc, wait_until
from starfed_agent.offline.local_job import LocalJob
from starfed_server import execution
from starfed_server.outputs import write_files
from study import three_sites
from support import cli, write_job, write_sites

HEADING = {"title": "Drug against placebo", "purpose": "The main paper", "reference": "Ethics 24/117"}
TWO = {name: TEN[name] for name in ("main", "visits")}


def releases(study, site, analysis):
    return [each for each in study.audit(site) if each["event"] == "release" and each.get("analysis") == analysis]


@pytest.mark.slow
def test_ten_fits_on_a_hub_take_one_approval_a_site_and_the_visits_of_the_slowest(make_study, tmp_path):
    study = make_study(three_sites(FRAME), approve="ask").start()
    with study.analyst() as hub:
        id = hub.submit(job := {"study": HEADING, "analyses": TEN})
        shown = study.review("east", id)
        assert all(text in shown for text in [*HEADING.values(), *(f"Analysis {name!r}:" for name in TEN)])
        assert not any(each["event"] == "release" for each in study.audit("east"))
        study.approve(id)
        result = hub.result(id, tmp_path / "out")
        assert result.converged and hub.jobs()[0]["title"] == HEADING["title"]
        slowest = max(TEN, key=lambda name: visits(result.analyses[name]))
        study.approve(single := hub.submit(alone(job, slowest)))
        assert visits(result) <= visits(hub.result(single)) + 1
    assert_pooled_answers(result)
    log = [each for each in study.audit("east") if each["job"] == id]
    assert [each["event"] for each in log].count("approved") == 1 and "Ethics 24/117" in log[0]["tables"]
    assert len(releases(study, "east", "main")) == visits(result.analyses["main"])
    assert json.loads((tmp_path / "out" / "stays" / "model.json").read_text()) == result.analyses["stays"].model
    fetched = cli("fetch", id, *study.flags(), "--out", tmp_path / "again")
    assert (
        fetched.code == 0 and "== survival" in fetched.out and (tmp_path / "again" / "arms" / "estimates.csv").exists()
    )


def test_a_site_refuses_one_analysis_and_answers_the_others(make_study, tmp_path):
    study = make_study(three_sites(FRAME))
    study.configure("north", {"columns": [name for name in FRAME if name != "smoker"]}, approve="rules")
    study.start()
    job = {"privacy": {"secure_sums": True}, "analyses": TWO | {"firth": TEN["firth"]}}
    shown = cli("submit", write_job(tmp_path, job), *study.flags(), "--out", tmp_path / "out")
    assert shown.code == 3 and "firth: refused: site 'north': the job asks for 'smoker'" in shown.err
    assert_pooled_answers(study.analyst().result("1"))
    assert [each["sent"] for each in releases(study, "north", "firth")] == [["error"]]
    assert "smoker'" not in json.dumps([each for each in study.audit("east") if each["event"] == "ended"])
    with pytest.raises(starfed.InputError, match="site 'north': analysis 'firth': the job asks for 'smoker'"):
        study.analyst().run({"analyses": {"firth": TEN["firth"]}})
    with pytest.raises(starfed.InputError, match=r"analyses\.main: .*at least 3 sites"):
        study.analyst().submit(job | {"network": {"agents": ["east", "north"]}})


def test_two_analyses_on_nearly_the_same_rows_wait_for_a_person_once(make_study):
    oldest = FRAME.dose.max()
    study = make_study({"east": FRAME}).start()
    job = {"analyses": {"all": fit("y ~ age + dose"), "less": fit("y ~ age + dose", {"where": f"dose < {oldest}"})}}
    with study.analyst() as hub:
        shown = study.review("east", id := hub.submit(job))
        assert "Warning: the rows of its analyses 'all' and 'less' differ by fewer than 3" in shown
        study.approve(id)
        assert hub.result(id).converged and hub.run(job).converged
    assert [each["event"] for each in study.audit("east")].count("waiting") == 1


def test_an_approval_does_not_cover_an_analysis_that_was_shown_as_refused(make_study):
    study = make_study({"east": FRAME.drop(columns="smoker")}, approve="ask").start()
    job = {"analyses": {name: TEN[name] for name in ("main", "firth")}}
    with study.analyst() as hub:
        id = hub.submit(job)
        assert "This site refuses it" in study.review("east", id)
        study.approve(id)
        assert hub.result(id).details["analyses"] == {"main": "converged", "firth": "refused"}
        FRAME.to_csv(study.folder / "east.csv", index=False)
        assert "This site refuses it" not in study.review("east", hub.submit(job))


def test_a_private_study_is_charged_its_epsilon_once(make_study):
    study = make_study({"east": FRAME}, rules={"epsilon": 2.0}).start()
    data = {"bounds": {"age": [30, 85], "dose": [0, 800]}, "levels": {"y": [0, 1]}}
    job = {"data": data, "privacy": {"epsilon": 1.9}, "analyses": {"age": fit("y ~ age"), "dose": fit("y ~ dose")}}
    assert study.analyst().run(job).status == "private"
    with pytest.raises(starfed.InputError, match="overspend"):
        study.analyst().run(job | {"privacy": {"epsilon": 0.8}})


@pytest.mark.slow
@pytest.mark.parametrize("has_changed", [False, True])
def test_a_hub_that_dies_keeps_the_finished_analyses_unless_the_data_has_changed(make_study, monkeypatch, has_changed):
    monkeypatch.setattr(execution, "CHECKPOINT_SECONDS", 0.0)
    slow = fit("y ~ age + dose") | {"method": {"name": "fedavg", "max_rounds": 240}}
    study = make_study(parts := three_sites(FRAME)).start()
    save, folder = execution.Execution.save, study.folder / "hub" / "jobs"

    def saving_then_hanging(self, ending=None):
        save(self, ending)
        if len(list(folder.glob("*/*/result.json"))) == len(TWO):
            self._step = lambda *event: None

    with monkeypatch.context() as patch:
        patch.setattr(execution.Execution, "save", saving_then_hanging)
        id = study.analyst().submit({"analyses": TWO | {"slow": slow}})
        wait_until(lambda: all((folder / id / name / "result.json").exists() for name in TWO))
        study.stop("hub")
    before = len(releases(study, "east", "main"))
    if has_changed:
        parts["east"][20:].to_csv(study.folder / "east.csv", index=False)
    result = study.start("hub").analyst().result(id)
    asked = [each["operation"] for each in releases(study, "east", "main")[before:]]
    assert {each.details["rows"] for each in result.analyses.values()} == {len(FRAME) - 20 * has_changed}
    assert (asked == ["describe"]) != has_changed and result.analyses["main"].converged


def test_a_server_resumes_a_study_and_fits_again_whatever_is_not_as_it_was_left(tmp_path):
    files = write_sites(tmp_path, FRAME)

    def serve(**limit):
        local = LocalJob.load({"data": {"files": files}, "analyses": TWO | {"stays": TEN["stays"] | {"method": limit}}})
        return over_grpc(local.job, local.sources(), tmp_path / "out")

    first = serve(max_rounds=20)
    assert first.result.analyses == {"main": "converged", "visits": "converged", "stays": "incomplete"}
    model = tmp_path / "out" / "visits" / "model.json"
    model.write_text(model.read_text().replace('"intercept": ', '"intercept": 1', 1))
    second = serve()
    assert second.result.status == "converged" and second.analyses["main"].result == first.analyses["main"].result
    assert second.analyses["visits"].result.rounds > first.analyses["visits"].result.rounds
    assert json.loads(model.read_text())["intercept"] == pytest.approx(first.analyses["visits"].model.intercept)
    assert serve() is None
    FRAME[:50].to_csv(files[0], index=False)
    with pytest.raises(starfed.InputError, match="site 'a': its data has changed"):
        serve()


def test_a_pinned_agent_answers_its_own_study_and_no_other_analysis(tmp_path):
    local = LocalJob.load({"data": {"files": write_sites(tmp_path, FRAME)}, "analyses": TWO})
    pinned = LocalJob.load({"analyses": {"main": TEN["main"], "visits": TEN["crude"]}}).job
    outputs = over_grpc(local.job, local.sources(), tmp_path / "out", pinned=pinned)
    assert outputs.result.analyses == {"main": "converged", "visits": "refused"}


def test_a_hub_cannot_name_a_file_outside_the_analysts_folder(tmp_path):
    paths = ["../model.json", "a/../../model.json", f"{tmp_path}/model.json", "a/other.txt", "a\\..\\b/model.json"]
    (out := tmp_path / "out").mkdir()
    write_files(out, dict.fromkeys(paths, b"{}"))
    assert list(tmp_path.rglob("*")) == [out]
