"""A decision binds one job, its inputs and its data. It is never lost, and never asked for twice."""

import json
import os
import pwd

import numpy as np
import pytest
from asking import outcome, squared

from processes import wait_until
from starfed import InputError
from study import persons
from support import cli, write_job

FRAME = persons()
JOB = squared("sbp ~ age")


def decide(study, flag, id, site="east"):
    assert cli("review", study.site_file(site), flag, id).code == 0


def waits(study, id, site="east"):
    return sum(each["event"] == "waiting" and each["job"] == id for each in study.audit(site))


@pytest.mark.parametrize("order", [1, -1])
def test_of_two_like_jobs_the_rejected_one_never_runs_and_the_approved_one_does(make_study, order):
    study = make_study({"east": FRAME}, approve="ask").start()
    with study.analyst() as hub:
        first, second = hub.submit(JOB), hub.submit(JOB)
        study.review("east", second)
        study.stop("east")
        for flag, id in [("--reject", first), ("--approve", second)][::order]:
            decide(study, flag, id)
        study.start("east")
        assert [
            wait_until(lambda id=id: (job := outcome(hub, id))["has_ended"] and job["state"], 10)
            for id in (first, second)
        ] == ["refused", "converged"]
    assert not any(each["event"] == "release" and each["job"] == first for each in study.audit("east"))


def test_an_approval_is_for_the_data_that_was_shown(make_study):
    study = make_study({"east": FRAME, "west": persons(100, 1)}, approve="ask").start()
    with study.analyst() as hub:
        study.approve(id := hub.submit(JOB), ["east"])
        wait_until(lambda: outcome(hub, id)["detail"] == "at 'west'")
        persons(40, 2).to_csv(study.folder / "east.csv", index=False)
        study.approve(id, ["west"])
        wait_until(lambda: waits(study, id) == 2, 10)
        assert "40 rows are usable" in (shown := study.review("east", id)) and "The data has changed" in shown
        persons(50, 3).to_csv(study.folder / "east.csv", index=False)
        wait_until(lambda: '"usable":50' in (study.state("east") / "jobs" / id / "case").read_text())
        assert "has changed since it was shown" in cli("review", study.site_file("east"), "--approve", id).err
        study.approve(id, ["east"])
        assert hub.result(id).details["rows"] == 150
        # Neither another order nor another column makes it other data.
        persons(50, 3)[::-1].assign(days=1).to_csv(study.folder / "east.csv", index=False)
        assert outcome(hub, hub.submit(JOB))["state"] == "converged"


@pytest.mark.parametrize("where", [None, "id > 1"])
def test_an_approval_holds_whatever_ran_while_the_job_waited(make_study, where):
    study = make_study({"east": FRAME.assign(hiv=FRAME.hiv.where(FRAME.id > 1))}).start()
    with study.analyst() as hub:
        hub.describe()
        study.review(
            "east", id := hub.submit(squared("sbp ~ age", where=where) if where else squared("sbp ~ age + hiv"))
        )
        assert hub.run(JOB).converged
        decide(study, "--approve", id)
        assert (
            wait_until(lambda: outcome(hub, id)["has_ended"], 10) and hub.result(id).converged and waits(study, id) == 1
        )


@pytest.mark.slow
def test_models_that_drop_different_rows_after_a_description_take_one_approval_in_all(make_study):
    gaps = {"hiv": [1], "days": [2, 3], "income": [4], "ward": [9, 10, 11, 12, 13]}
    study = make_study(
        {"east": FRAME.assign(**{name: FRAME[name].where(~FRAME.id.isin(ids)) for name, ids in gaps.items()})}
    ).start()
    with study.analyst() as hub, study.analyst("bo") as other:
        hub.describe()
        assert hub.run(squared("sbp ~ age + sex + ward")).converged
        id = hub.submit(squared("sbp ~ age + hiv"))
        assert "also covers this analyst's later jobs" in study.review("east", id)
        study.approve(id)
        assert hub.result(id).converged
        for terms in (
            "1",
            "days",
            "income + hiv",
            "log(income) + days + sex",
            "ward + hiv",
            "I(age / 10) + ward + income",
        ):
            assert outcome(hub, hub.submit(squared(f"sbp ~ {terms}")))["state"] == "converged", terms
        aimed = [squared("sbp ~ age", where="id != 20"), squared("sbp ~ ifelse(id - 20, age, NA)")]
        states = [outcome(hub, hub.submit(each))["state"] for each in aimed]
        assert [*states, outcome(other, other.submit(squared("sbp ~ hiv")))["state"]] == ["awaiting approval"] * 3


def test_a_corrected_row_takes_one_approval_and_not_one_for_every_later_job(make_study):
    study = make_study({"east": FRAME}).start()
    with study.analyst() as hub:
        assert hub.run(JOB).converged
        FRAME.assign(age=FRAME.age + (FRAME.id == 5)).to_csv(study.folder / "east.csv", index=False)
        study.approve(id := hub.submit(squared("days ~ age")))
        assert hub.result(id).converged and outcome(hub, hub.submit(squared("income ~ age")))["state"] == "converged"


def test_an_approval_of_a_split_by_columns_is_for_that_labels_file(make_study, tmp_path):
    study = make_study({"east": FRAME[["id", "age", "sbp"]]}, approve="ask", rules={"row_values": True}).start()
    data = {
        "partition": "columns",
        "id": "id",
        "label": "hiv",
        "labels": str(tmp_path / "labels.csv"),
        "ids": "intersect",
    }
    with study.analyst() as hub:
        FRAME[["id", "hiv"]][:150].to_csv(data["labels"], index=False)
        study.approve(id := hub.submit({"data": data}))
        assert hub.result(id).converged and outcome(hub, hub.submit({"data": data}))["state"] == "converged"
        FRAME[["id", "hiv"]][:151].to_csv(data["labels"], index=False)
        assert outcome(hub, hub.submit({"data": data}))["state"] == "awaiting approval"
    matches = [each["digest"] for each in study.audit("east") if each.get("operation") == "match_ids"]
    assert len(set(matches)) == len(matches) == 2


def test_a_path_with_nothing_held_out_is_refused_before_any_review(make_study):
    study = make_study({"east": FRAME}, approve="ask").start()
    with study.analyst() as hub:
        study.review("east", hub.submit(JOB))
        with pytest.raises(InputError, match="set data"):
            hub.submit(JOB | {"path": {"l1": [0.1, 0.01]}})


def test_a_review_starts_with_one_screen_and_cuts_nothing(make_study, tmp_path):
    formula = "income ~ " + " + ".join(f"I(age + {at}.{'0' * 600}1)" if at != 20 else "I(sbp * id)" for at in range(40))
    recode = {"ward": {f"unused{at}": "a" for at in range(1500)}}
    study = make_study({"east": FRAME}, approve="ask").start()
    with study.analyst() as hub:
        id = hub.submit(squared(formula, recode=recode) | {"study": {"purpose": "Pay \x1b[2J gaps"}})
        shown, details = study.review("east", id), cli("review", study.site_file("east"), "1").out
    (document,) = json.loads(cli("review", study.site_file("east"), "--json").out)["jobs"]
    assert all(formula in each and '"unused750": "a"' in each and "\x1b" not in each for each in (shown, details))
    assert len(shown.splitlines()) <= 24 < len(details.splitlines())
    assert (document["id"], document["analyst"], document["purpose"]) == (id, "ana", "Pay \x1b[2J gaps")
    (analysis,) = document["analyses"]
    assert analysis["settings"]["data.formula"] == formula and analysis["rows"]["usable"] == 200
    checked = cli(
        "check", study.site_file("east"), "--job", write_job(tmp_path, {"data": {"formula": "hiv ~ sex"}})
    ).out
    assert '"levels":["0","1"]' in checked and f'"f":{(FRAME.sex == "f").sum()}' in checked


@pytest.mark.slow
def test_a_study_of_ten_analyses_takes_exactly_one_approval_at_each_of_three_sites(make_study):
    def gappy(at):
        own = persons(120 + 40 * at, at)
        return own.assign(
            hiv=own.hiv.where(own.id != 3), days=own.days.where(own.id > 2), income=own.income.where(own.id % 19 > 0)
        )

    terms = ["age", "age + sex", "hiv", "days + ward", "log(income) + hiv", "poly(age, 2) + days", "sex * age"]
    analyses = {f"m{at}": squared(f"sbp ~ {each}") for at, each in enumerate(terms)}
    analyses |= {"all": {"kind": "describe"}, "test": {"kind": "compare", "of": ["m0", "m1"]}}
    analyses |= {"risk": {"data": {"formula": "hiv ~ age + sex", "where": "age >= 40"}}}
    study = make_study({name: gappy(at) for at, name in enumerate(["east", "north", "west"])}, approve="ask").start()
    with study.analyst() as hub:
        id = hub.submit({"study": {"title": "Blood pressure", "purpose": "The paper"}, "analyses": analyses})
        shown = study.review("east", id)
        assert len(shown.splitlines()) <= 30 and shown.count("so subtracting") == 1
        for name in study.names:
            study.review(name, id)
            decide(study, "--approve", "1", name)
        result = hub.result(id)
    assert len(result.analyses) == 10 and result.converged
    for name in study.names:
        assert [each["event"] for each in study.audit(name) if each["event"] in ("waiting", "approved")] == [
            "waiting",
            "approved",
        ]


def test_small_two_way_cells_draw_a_warning_and_a_strict_site_refuses_them(make_study):
    frame = FRAME.assign(
        sex=np.where((FRAME.ward == "c") & (FRAME.id != FRAME.id[FRAME.ward == "c"].iloc[0]), "m", FRAME.sex)
    )
    study = make_study(dict.fromkeys(["asks", "default", "strict", "flat"], frame), approve="ask")
    for name, rules in (("default", {}), ("strict", {"pairs": True}), ("flat", {"pairs": True, "curvature": False})):
        study.configure(name, rules, approve="rules")
    with study.start().analyst() as hub:
        ids = {name: hub.submit(squared("sbp ~ sex + ward") | {"network": {"agents": [name]}}) for name in study.names}
        assert "'sex' by 'ward'" in study.review("asks", ids["asks"])
        assert hub.result(ids["default"]).converged and hub.result(ids["flat"]).converged
        assert "rules.pairs" in outcome(hub, ids["strict"])["detail"]


def test_a_strict_site_sends_all_but_plain_jobs_to_a_person(make_study):
    study = make_study({"east": FRAME}, rules={"expressions": "plain"}).start()
    plain = squared("sbp ~ log(income) + poly(age, 2) * sex + ward", where="age > 30", recode={"ward": {"c": "b"}})
    others = [
        squared("sbp ~ I(income / age)"),
        squared("sbp ~ age", recode={"age": 12.0}),
        squared("sbp ~ age + I(site() == 'east')"),
    ]
    with study.analyst() as hub:
        assert hub.run(plain).converged
        assert all("rules.expressions" in study.review("east", hub.submit(each)) for each in others)
        assert [each["state"] for each in hub.jobs()[1:3]] == ["awaiting approval"] * 2


def test_a_job_that_would_not_fit_is_refused_with_its_size(make_study):
    rng, frame = np.random.default_rng(0), persons(20_000)
    frame = frame.assign(
        hiv=1, **{name: rng.integers(12, size=len(frame)).astype(str).astype(object) + "x" for name in "fg"}
    )
    hub = make_study({"east": frame}, rules={"memory_gb": 0.05}).start().analyst()
    with pytest.raises(InputError, match=r"need about 0.069 GB .* has 0.05 GB"):
        hub.run({"data": {"formula": "Surv(days, hiv) ~ f * g"}})
    assert hub.run(squared("sbp ~ f * g")).converged


def test_the_audit_log_has_the_rules_the_true_user_the_warnings_and_what_was_sent(make_study, monkeypatch):
    study = make_study({"east": FRAME}).start()
    with study.analyst() as hub:
        assert hub.run(JOB | {"study": {"title": "Pressure"}}).converged
        study.stop("east")
        study.configure("east", {"min_cell": 2}, approve="rules")
        study.start("east")
        for name in ("LOGNAME", "USER"):
            monkeypatch.setenv(name, "someone-else")
        study.approve(id := hub.submit(squared("sbp ~ age", where="id > 1") | {"study": {"title": "Pressure"}}))
        assert hub.result(id).converged
        wait_until(lambda: study.audit("east")[-1]["event"] == "ended")
    log, user = study.audit("east"), pwd.getpwuid(os.getuid()).pw_name
    assert [each["changes"] for each in log if each["event"] == "rules"] == [{}, {"rules.min_cell": [3, 2]}]
    (approval,) = (each for each in log if each["event"] == "approved")
    assert approval["by"] == user and "subtracting" in approval["warnings"][0]
    releases = [each for each in log if each["event"] == "release"]
    assert releases[0]["values"]["mean"] == pytest.approx([FRAME.age.mean()]) and all(
        len(each["digest"]) == 64 for each in releases
    )
    shown, report = (cli("audit", study.site_file("east"), *flags) for flags in ([], ["--json"]))
    assert shown.code == 0 and all(
        each in shown.out for each in ("'ana'", "'Pressure'", "2 converged", "from 3 to 2", "intact")
    )
    assert json.loads(report.out)["studies"][0]["releases"] == len(releases)
