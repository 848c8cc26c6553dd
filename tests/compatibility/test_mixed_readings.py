"""Sites of different releases read a job alike, or it stops."""

import pandas as pd
import polars as pl
import pytest

import reference
from corpus import forms
from releases import federate, stored
from study import patients
from support import converged, flat

FRAME = patients(300).assign(grade=lambda f: f.index % 3 + 1, smokes=lambda f: f.smoker.map({0: "no", 1: "yes"}))
UNKNOWN = FRAME.assign(smokes=FRAME.smokes.where(FRAME.index % 4 > 0, "Unknown"))
GRADES = {"grade": {1: "Low", 2: "Medium", 3: "High"}, "y": {0: "Survived", 1: "Died"}}
MISSING = {"data": {"formula": "y ~ age + smokes", "missing": ["unknown"]}}
CSV = forms.OF_FIRST_RELEASE["csv"]


def labelled(frame, path):
    return forms.statistical("dta")(frame, path, variable_value_labels=GRADES)


def write(folder, a=CSV, b=CSV, at_a=FRAME, at_b=FRAME):
    return [str(a(at_a[:150], folder / "a")), str(b(at_b[150:], folder / "b"))]


def stop(folder, job, server, has_agents_told=False, **agents):
    served, _ = federate(folder, job, server, agents, awaits_agents=has_agents_told)
    assert served.code == 2 and "upgrade it there" in served.err, served.err
    assert not (folder / "out" / "model.json").exists()
    return served.err


@pytest.mark.parametrize(("server", "other"), [("today", "today"), ("today", 1), (0, "today"), (1, "today")])
def test_a_code_for_missing_that_only_one_site_would_find(
    tmp_path, first_release, second_release, today, server, other
):
    versions = {0: first_release, 1: second_release, "today": today}
    write(tmp_path, at_a=UNKNOWN, at_b=UNKNOWN)
    assert "'smokes'" in stop(tmp_path, MISSING, versions[server], a=first_release, b=versions[other])


@pytest.mark.parametrize("holder", "ab")
def test_it_runs_if_only_one_of_the_sites_has_that_spelling(tmp_path, first_release, today, holder):
    write(tmp_path, **{f"at_{holder}": UNKNOWN})
    assert federate(tmp_path, MISSING, today, {"a": first_release, "b": today})[0].code == 0
    assert stored(tmp_path / "out", "result.json")["rows"] == (300 if holder == "a" else 263)
    predicted = today.run("predict", tmp_path / "out", tmp_path / "a.csv").out.split()
    assert "," not in predicted and len(predicted) == 151


@pytest.mark.slow
@pytest.mark.parametrize("is_server_old", [False, True])
def test_a_labelled_code_that_only_the_newer_site_would_find(tmp_path, second_release, today, is_server_old):
    write(tmp_path, labelled, labelled)
    job = {"data": {"formula": "score ~ age", "where": "age > 32 & grade != 3"}, "model": {"loss": "squared"}}
    assert "'grade'" in stop(tmp_path, job, second_release if is_server_old else today, a=second_release, b=today)


@pytest.mark.slow
@pytest.mark.parametrize(
    "data", [{"formula": "Surv(dose, y == 1) ~ age"}, {"formula": "smoker ~ age", "where": "grade != 3"}]
)
def test_an_older_site_with_labels_beside_a_newer_one_with_codes(tmp_path, second_release, today, data):
    write(tmp_path, labelled)
    served, _ = federate(tmp_path, {"data": data}, today, {"a": second_release, "b": today}, "--min-rows", 0)
    assert served.code == 2 and "site 'a'" in served.err and "upgrade it there" in served.err


@pytest.mark.slow
def test_single_precision_stops_only_a_job_that_depends_on_it(tmp_path, second_release, today):
    frame = FRAME.assign(share=FRAME.grade / 10)
    write(tmp_path, *[lambda part, path: forms.parquet(part, path, share=pl.Float32)] * 2, frame, frame)
    job = {"data": {"formula": "y ~ age + share", "where": "share <= 0.2"}}
    assert "'share'" in stop(tmp_path, job, today, a=second_release, b=today)
    job["data"]["where"] = "share <= 0.25"
    assert federate(tmp_path, job, today, {"a": second_release, "b": today})[0].code == 0
    kept = frame[frame.grade < 3]
    assert flat(stored(tmp_path / "out", "model.json")) == pytest.approx(
        reference.logistic(kept[["age", "share"]].values, kept.y), abs=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("is_server_old", [False, True])
@pytest.mark.parametrize("privacy", [{}, {"secure_sums": True}], ids=["plain", "secure"])
def test_conditions_run_over_mixed_sites_to_the_same_model(tmp_path, second_release, today, is_server_old, privacy):
    for name, part in zip("abc", (FRAME[:100], FRAME[100:200], FRAME[200:]), strict=True):
        CSV(part, tmp_path / name)
    job = {
        "data": {"formula": "Surv(dose, y == 1) ~ age + I(arm == 'high')", "where": "grade != 3"},
        "privacy": privacy,
    }
    served, _ = federate(
        tmp_path, job, second_release if is_server_old else today, {"a": second_release, "b": today, "c": today}
    )
    assert served.code == 0 and ("were not compared with the other sites'" in served.err) != is_server_old
    alone = converged(job | {"data": job["data"] | {"files": [str(tmp_path / f"{name}.csv") for name in "abc"]}})
    assert flat(stored(tmp_path / "out", "model.json")) == pytest.approx(flat(alone.model), abs=1e-7)


@pytest.mark.one_in(4, rest="slow")
@pytest.mark.parametrize(
    "job",
    [
        {"data": {"formula": "y ~ age", "date_format": "%d/%m/%Y"}},
        {"data": {"formula": "y ~ age + arm"}, "model": {"separation": "drop"}},
        {"data": {"formula": "Surv(dose, y) ~ age * site()"}},
        {"data": {"formula": "y ~ age", "weights": "1 / dose"}},
        {"data": {"formula": "Surv(seen - '2020-01-01', y) ~ age"}},
    ],
    ids=range(5),
)
def test_what_an_older_site_cannot_do_is_put_down_to_its_version(tmp_path, release, today, job):
    frame = FRAME.assign(seen=pd.date_range("2020-02-01", periods=300).strftime("%Y-%m-%d"))
    write(tmp_path, at_a=frame, at_b=frame)
    assert "site 'a'" in stop(tmp_path, job, today, has_agents_told=True, a=release, b=today)
