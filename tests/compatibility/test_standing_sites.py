"""A released hub and its sites, upgraded one by one over the same folders."""

import json

import pytest

import reference
from processes import wait_until
from starfed_agent.consent.records import JobRecords
from study import patients, three_sites
from support import cli, flat, write_job

pytestmark = pytest.mark.slow

FRAME = patients().assign(seen=lambda f: "2020-01-" + (f.index % 28 + 1).astype(str).str.zfill(2), id=lambda f: f.index)
JOB = {"data": {"formula": "y ~ age + dose", "where": "sex == 'f'"}}
POOLED = reference.logistic(FRAME[FRAME.sex == "f"][["age", "dose"]].values, FRAME[FRAME.sex == "f"].y)
PRIVATE = {
    "data": {"label": "y", "features": ["age"], "positive": "1", "bounds": {"age": [30, 85]}},
    "privacy": {"epsilon": 2.5},
}


def start(processes, study, version, *names):
    commands = (study.hub_command() if name == "hub" else ["site", study.site_file(name)] for name in names)
    started = [processes.fork(*version.command, *command) for command in commands]
    if "hub" in names:
        started[names.index("hub")].wait_for("listening")
    return started


def stop(started):
    for process in started:
        process.terminate()
    for process in started:
        process.finish()


def test_jobs_decisions_row_records_and_budgets_outlast_an_upgrade(tmp_path, make_study, processes, second_release):
    parts = three_sites(FRAME)
    study = make_study({"north": parts["north"], "south": parts["south"]}, approve="ask")
    study.configure("south", {"epsilon": 3}, approve="rules")
    old, analyst = start(processes, study, second_release, "hub", "north", "south"), study.analyst()
    at_north, at_south = ({"network": {"agents": [name]}} for name in ("north", "south"))
    study.approve(ended := analyst.submit(JOB | at_north), ["north"])
    before = analyst.result(ended)
    assert before.converged and analyst.run(PRIVATE | at_south).status == "private"
    study.review("north", waiting := analyst.submit({"data": {"formula": "y ~ arm"}} | at_north))
    stop(old)
    log = study.audit("north")

    study.start()
    assert analyst.result(ended).model == before.model
    assert cli("fetch", ended, *study.flags(), "--out", tmp_path / "fetched").code == 0
    # The upgraded site reviews the job anew, in its own time, and what was shown before then cannot be approved.
    wait_until(lambda: JobRecords(study.state("north")).case(waiting).review)
    assert "has changed since it was shown" in cli("review", study.site_file("north"), "--approve", waiting).err
    study.approve(waiting, ["north"])
    assert analyst.result(waiting).converged and study.audit("north")[: len(log)] == log
    # The approval holds for the same job again, and the budget remembers what was spent.
    assert flat(analyst.run(JOB | at_north).model) == pytest.approx(flat(before.model), abs=1e-7)  # by other steps
    refused = cli("submit", write_job(tmp_path, PRIVATE | at_south), *study.flags(), "--out", tmp_path / "out")
    assert refused.code == 2 and "budget" in refused.err


def test_a_corrected_row_is_recognised_in_the_releases_records(make_study, processes, second_release):
    """Its records leave out the column of dates, which it could not read."""
    study = make_study({"north": FRAME[:200]})
    study.start("hub")
    old = start(processes, study, second_release, "north")
    assert study.analyst().run(JOB).converged
    stop(old)
    first = FRAME.index[FRAME.sex == "f"][0]
    FRAME[:200].assign(dose=FRAME.dose + (FRAME.index == first)).to_csv(study.folder / "north.csv", index=False)
    study.start("north")
    assert "differ from those of the earlier job" in study.review("north", study.analyst().submit(JOB))


@pytest.mark.parametrize("old", [["hub", "east"], ["north"]], ids=["released hub", "released site"])
def test_a_study_that_is_half_upgraded(tmp_path, make_study, processes, second_release, old):
    study = make_study(three_sites(FRAME))
    start(processes, study, second_release, *old)
    study.start(*(name for name in ["hub", *study.names] if name not in old))
    assert flat(study.analyst().run(JOB).model) == pytest.approx(POOLED, abs=1e-6)
    assert flat(study.analyst().run(JOB | {"privacy": {"secure_sums": True}}).model) == pytest.approx(POOLED, abs=1e-6)
    by_old_analyst = second_release.run("submit", write_job(tmp_path, JOB), *study.flags(), "--out", tmp_path / "out")
    assert by_old_analyst.code == 0, by_old_analyst.err
    status = json.loads(cli("status", *study.flags(), "--json").out)
    if "hub" in old:
        assert "the server runs Starfed 0.1.0" in cli("status", *study.flags()).out
        return
    assert (status["version"], status["agent_versions"]) == (
        "0.2.0",
        {"east": "0.2.0", "north": "0.1.0", "south": "0.2.0"},
    )
    newer = cli("submit", write_job(tmp_path, JOB | {"model": {"errors": "robust"}}), *study.flags())
    assert newer.code == 2 and "site 'north'" in newer.err and "upgrade it there" in newer.err
    as_study = cli("submit", write_job(tmp_path, {"analyses": {"main": JOB}}), *study.flags())
    assert as_study.code == 2 and "site 'north'" in as_study.err and "upgrade it there" in as_study.err
    assert study.analyst().run(JOB).converged


@pytest.mark.parametrize("has_changed", [False, True])
def test_a_releases_approval_holds_for_the_rows_that_it_showed(make_study, processes, second_release, has_changed):
    study = make_study({"north": FRAME[:300]}, approve="ask").start("hub")
    old = start(processes, study, second_release, "north")
    study.review("north", id := study.analyst().submit(JOB))
    stop(old)
    assert second_release.run("review", study.site_file("north"), "--approve", id).code == 0
    if has_changed:
        FRAME[300:400].to_csv(study.folder / "north.csv", index=False)
    study.start("north")
    if has_changed:
        wait_until(lambda: "The data has changed" in cli("review", study.site_file("north")).out)
        study.approve(id)
    assert study.analyst().result(id).converged and cli("audit", study.site_file("north")).code == 0
