"""A hub, standing sites and analysts, over mutual TLS."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import benchmarks.study
import starfed
from hubs import ENDLESS, JOB, state_of
from processes import run_script, wait_until
from starfed import InputError
from starfed_agent.sources import store
from starfed_proto import codec
from study import patients, three_sites
from support import cli, converged, flat, make_data, write_columns, write_job

FRAME = patients()
SITES = three_sites(FRAME)


def pooled(formula="y ~ age + dose", frame=FRAME):
    return smf.logit(formula, frame).fit(disp=0, tol=1e-12).params.to_numpy()


def test_submit_gives_the_files_summary_and_status_of_run(make_study, tmp_path):
    study = make_study(SITES).start()
    job = write_job(tmp_path, {"data": {"files": [f"{name}.csv" for name in SITES], "formula": "y ~ age * sex + arm"}})
    local = cli("simulate", job, "--out", tmp_path / "local")
    remote = cli("submit", job, *study.flags(), "--out", tmp_path / "remote")
    assert (remote.code, remote.out) == (0, local.out)
    names = {"model.json", "result.json", "estimates.csv", "trace.csv", "report.html"}
    assert names <= {path.name for path in (tmp_path / "remote").iterdir()}
    models = [json.loads((tmp_path / name / "model.json").read_text()) for name in ("remote", "local")]
    assert all(each["inference"].pop("rows_key") for each in models) and models[0] == models[1]
    for tables, code in (({"method": {"max_rounds": 7}}, 3), ({"data": {"formula": "y ~ agee"}}, 2)):
        assert cli("submit", write_job(tmp_path, JOB | tables), *study.flags(), "--out", tmp_path / "o").code == code


def test_a_job_that_awaits_approval_holds_up_no_other_and_approval_binds_to_its_digest(make_study):
    study = make_study(SITES, approve="ask").start()
    with study.analyst() as hub, study.analyst("bo") as other:
        first, second = hub.submit({"data": {"formula": "y ~ age"}}), hub.submit(JOB)
        shown = study.review("north", second)
        assert all(part in shown for part in ("'ana'", "y ~ age + dose", "'age', 'dose'", "120 rows", "a gradient"))
        study.approve(second)
        assert flat(hub.result(second).model) == pytest.approx(pooled(), abs=1e-6)
        assert state_of(hub, first) == "awaiting approval" and hub.run(JOB).converged
        for analyst, job in ((hub, JOB | {"model": {"l2": 0.1}}), (other, JOB)):
            study.review("south", id := analyst.submit(job))
            assert state_of(analyst, id) in ("awaiting approval", "waiting for sites")
        assert cli("review", study.site_file("east"), "--reject", first.partition("-")[0]).code == 0
        with pytest.raises(InputError, match="site 'east': the job was rejected"):
            hub.result(first)
    events = [(each["event"], each["job"]) for each in study.audit("east")]
    assert ("rejected", first) in events and ("release", first) not in events
    order = [event for event, job in dict.fromkeys(events) if job == second]
    assert order == ["offered", "waiting", "approved", "accepted", "began", "release", "ended"]


def test_each_role_keeps_to_its_own_calls_and_each_analyst_to_their_own_jobs(make_study, tmp_path):
    study = make_study(SITES, rules={"analysts": ["ana"]}).start()
    job = write_job(tmp_path, JOB)
    for holder in ("north", "server"):
        refused = cli("submit", job, *study.flags(holder), "--out", tmp_path / "out")
        assert refused.code == 2 and "needs an analyst's certificate" in refused.err
    joining = cli("agent", *study.flags("ana"), "--name", "ana", "--data", tmp_path / "north.csv")
    assert joining.code == 2 and "an analyst's" in joining.err
    joining = cli("agent", *study.flags("north"), "--name", "north", "--data", tmp_path / "north.csv")
    assert joining.code == 2 and "starfed site" in joining.err
    id = cli("submit", job, *study.flags(), "--detach").out.strip()
    assert cli("fetch", id.partition("-")[0], *study.flags(), "--out", tmp_path / "out").code == 0
    assert id in cli("jobs", *study.flags()).out and id not in cli("jobs", *study.flags("bo")).out
    assert all(cli(command, id, *study.flags("bo")).code == 2 for command in ("fetch", "cancel"))
    assert "rules.analysts" in cli("submit", job, *study.flags("bo"), "--out", tmp_path / "out").err
    assert "belongs to the site" in cli("certs", tmp_path / "certs", "--analyst", "north").err


def test_one_sites_error_ends_that_job_alone_and_reaches_no_other_site(make_study, monkeypatch):
    sent, encode = [], codec.encode_offered_jobs
    monkeypatch.setattr(codec, "encode_offered_jobs", lambda offered: (sent.append(offered.text()), encode(offered))[1])
    study = make_study(SITES | {"north": SITES["north"].assign(score=["secret", *range(119)])}).start()
    with study.analyst() as hub:
        with pytest.raises(InputError, match=r"site 'north': its data, column 'score': text in a number") as error:
            hub.run({"data": {"formula": "y ~ score"}})
        assert flat(hub.run(JOB).model) == pytest.approx(pooled(), abs=1e-6)
    assert "secret" not in str(error.value) and sent and not any("text in" in each for each in sent)


def test_a_running_job_can_be_cancelled_or_rejected_and_one_whose_site_is_away_holds_up_no_other(make_study):
    study = make_study(SITES).start()
    with study.analyst() as hub:
        cancelled, rejected, last = hub.submit(ENDLESS), hub.submit(ENDLESS | {"network": {"timeout": 9.0}}), None
        wait_until(lambda: state_of(hub, cancelled) == "running")
        hub.cancel(cancelled)
        wait_until(lambda: state_of(hub, rejected) == "running")
        study.stop("south")
        last = hub.submit(JOB | {"network": {"agents": ["east", "north"]}})
        assert flat(hub.result(last).model) == pytest.approx(pooled(frame=FRAME[:270]), abs=1e-6)
        assert hub.run(JOB | {"network": {"patience": 0.3}}).details["reason"].startswith("no answer from 'south'")
        study.start("south")
        wait_until(lambda: state_of(hub, rejected) == "running")
        assert cli("review", study.site_file("north"), "--reject", rejected).code == 0
        wait_until(lambda: state_of(hub, rejected) == "refused")
        assert state_of(hub, cancelled) == "cancelled"


def test_a_file_is_read_once_for_all_jobs_and_again_when_it_changes(make_study, monkeypatch):
    reads, read = [], store.read_table
    monkeypatch.setattr(store, "read_table", lambda path, *more: (reads.append(path.stem), read(path, *more))[1])
    study = make_study(SITES).start()
    with study.analyst() as hub:
        for formula in ("y ~ age", "y ~ dose * arm", "y ~ factor(smoker) + log(dose)"):
            assert hub.run({"data": {"formula": formula}}).converged
        hub.describe()
        assert sorted(reads) == list(SITES)
        SITES["north"][:100].to_csv(study.folder / "north.csv", index=False)
        assert flat(hub.run(JOB).model) == pytest.approx(pooled(frame=FRAME.drop(range(250, 270))), abs=1e-6)
    assert sorted(reads) == ["east", "north", "north", "south"]


@pytest.mark.slow
@pytest.mark.parametrize("change", ["a gap in another column", "a row added", "a cell corrected", "a column added"])
def test_a_job_on_nearly_the_rows_of_an_earlier_one_waits_even_after_a_restart(make_study, change):
    north = SITES["north"].assign(crp=[np.nan, *range(119)])
    study = make_study({name: frame.assign(crp=frame.score**2) for name, frame in SITES.items()} | {"north": north})
    with study.start().analyst() as hub:
        assert hub.run(JOB).converged
        study.stop("north")
        changed = {
            "a gap in another column": north,
            "a row added": pd.concat([north, north[-1:]]).sample(frac=1, random_state=0),
            "a cell corrected": north.assign(age=[31.5, *north.age[1:]]),
            "a column added": north[1:].assign(new=1.5),
        }[change]
        changed.to_csv(study.folder / "north.csv", index=False)
        study.start("north")
        id = hub.submit({"data": {"formula": "y ~ age + dose" + " + crp" * (changed is north)}})
        assert "by fewer than 3, so subtracting" in study.review("north", id)
        study.approve(id, ["north"])
        result = hub.result(id)
        assert result.converged and result.details["rows_dropped"] == 0
        north[3:].to_csv(study.folder / "north.csv", index=False)
        if change in ("a row added", "a cell corrected"):
            assert hub.run(JOB).converged  # three rows apart from each earlier job


@pytest.mark.slow
def test_a_job_resumes_at_a_restarted_hub_and_starts_again_if_the_data_has_changed(make_study):
    study = make_study(SITES).start()
    job = {"data": {"formula": "y ~ smoker"}, "model": {"l2": 1e-3, "intercept": False}, "method": {"steps": "paper"}}
    with study.analyst() as hub:
        first = hub.submit(ENDLESS)
        wait_until((study.folder / "hub" / "jobs" / first / "checkpoint").exists)
        second = hub.submit(job)
        study.stop("hub")
        SITES["north"][:100].to_csv(study.folder / "north.csv", index=False)
        study.start("hub")
        wait_until(
            lambda: [each["rows"] for each in study.audit("north") if each["event"] == "began"] == [120, 100, 100]
        )
        hub.cancel(first)
        assert hub.result(second).details["rows"] == 580


def test_by_columns_a_site_must_allow_row_values_and_keeps_its_coefficients(make_study, tmp_path):
    X, y = make_data()
    job = {"data": write_columns(tmp_path, X, y, 2)}
    expected = flat(converged(job).model)
    study = make_study({name: pd.read_csv(tmp_path / f"{name}.csv") for name in "ab"}).start()
    with study.analyst() as hub:
        with pytest.raises(InputError, match=r"rules\.row_values"):
            hub.run(job)
        study.stop("a", "b")
        for name in "ab":
            study.configure(name, {"row_values": True, "release": name == "a"}, approve="rules")
        study.start("a", "b")
        id = hub.submit(job)
        assert flat(hub.result(id).model) == pytest.approx(expected[:3], abs=1e-6)
    wait_until((kept := study.state("b") / "jobs" / id / "coefficients.json").exists)
    assert list(json.loads(kept.read_text())["coefficients"].values()) == pytest.approx(expected[3:], abs=1e-6)


@pytest.mark.slow
def test_a_standing_site_serves_a_one_job_server_after_review_and_stays(make_study, processes, tmp_path):
    study = make_study(SITES, approve="ask").start(*SITES)
    for formula in ("y ~ age", "y ~ age + dose"):
        write_job(tmp_path, {"data": {"formula": formula}, "network": {"agents": list(SITES)}})
        shutil.rmtree(tmp_path / "out", ignore_errors=True)
        server = processes.server(study.address, "--tls", tmp_path / "certs" / "server")
        server.wait_for("awaits approval")
        study.approve(server.log.split("job ")[1].split()[0])
        server.finish()
        assert flat(processes.output("model.json")) == pytest.approx(pooled(formula), abs=1e-6)


def test_describe_gives_each_sites_figures_and_the_pooled_ones_less_small_counts(make_study, tmp_path):
    frame = FRAME.assign(who=[f"p{row}" for row in range(600)], hiv=1 * (FRAME.index % 100 == 0))
    frame.loc[150:159, "dose"], frame.loc[0, "age"], frame.loc[151, "arm"] = np.nan, np.nan, "secret"
    study = make_study(three_sites(frame)).start()
    with study.analyst() as hub:
        found = hub.describe()
    dose, arm, age = (found["columns"][name] for name in ("dose", "arm", "age"))
    assert (dose["pooled"]["missing"], dose["sites"]["north"]["present"], found["pooled"]["rows"]) == (10, 110, 600)
    assert [dose["pooled"][key] for key in ("mean", "standard_deviation")] == pytest.approx(
        [frame.dose.mean(), frame.dose.std()]
    )
    assert found["columns"]["sex"]["pooled"]["levels"] == frame.sex.value_counts().to_dict()
    assert list(arm["sites"]["north"]["levels"].values()).count(None) == 1 and age["sites"]["east"]["missing"] is None
    assert found["columns"]["hiv"]["sites"]["east"]["mean"] is None and found["sites"]["east"]["complete"] is None
    assert "secret" not in json.dumps(found) and "p1" not in json.dumps(found)
    shown = cli("describe", write_job(tmp_path, {"data": {"formula": "y ~ dose + arm + absent"}}), *study.flags())
    assert (
        shown.code == 0 and f"{frame.dose.mean():.6g}" in shown.out and "absent" in shown.out and "sex" not in shown.out
    )
    own = starfed.describe({"data": {"files": [str(tmp_path / f"{name}.csv") for name in SITES]}})["columns"]
    assert own["arm"]["pooled"]["levels"]["secret"] == 1 and own["age"]["pooled"]["mean"] == pytest.approx(
        frame.age.mean()
    )


@pytest.mark.slow
def test_twenty_jobs_end_at_their_pooled_answers_while_real_processes_are_killed():
    log = run_script(benchmarks.study, "--kills", 4, "--untimed")
    assert "20 jobs, 5 rightly refused, 4 kills" in log
