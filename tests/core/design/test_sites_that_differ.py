"""Sites that code a column differently are stopped or warned about, and `recode` settles it."""

import numpy as np
import pandas as pd
import pytest

import reference
import starfed
from exchanges import recording
from starfed.api import simulate_job
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.policy import Policy
from starfed_agent.sources.file import FileSource
from support import cli, converged, flat, write_job

RNG = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {
        "age": RNG.integers(30, 90, 240),
        "kilos": RNG.normal(75, 12, 240).round(1),
        "sex": RNG.choice(["female", "male"], 240),
        "smokes": RNG.integers(2, size=240),
        "died": RNG.integers(2, size=240),
    }
)
POOLED = reference.logistic(np.column_stack([CLEAN.age, CLEAN.kilos, CLEAN.sex == "male", CLEAN.smokes]), CLEAN.died)


def job_with(folder, at_b=None, at_both=None, **data):
    frame = CLEAN.assign(**at_both or {})
    frame[:120].to_csv(folder / "a.csv", index=False)
    frame[120:].assign(**at_b or {}).to_csv(folder / "b.csv", index=False)
    return {"data": {"files": [str(folder / f"{name}.csv") for name in "ab"], "label": "died"} | data}


def warnings_of(job):
    return [note for note in starfed.simulate(job).details["notes"] if note.startswith("warning")]


def coded(no, yes):
    return {"died": lambda frame: CLEAN.died[frame.index].map({0: no, 1: yes})}


@pytest.mark.parametrize(
    ("ours", "theirs", "positive"),
    [
        (("no", "yes"), ("N", "Y"), "yes"),
        (("alive", "died"), ("alive", "dead"), "died"),
        ((0, 1), ("FALSE", "TRUE"), "1"),
        ((0, 1), (1, 2), "> 0"),
        ((0, 1), (1, 2), "1"),
    ],
    ids=str,
)
def test_a_rule_that_cannot_mean_the_same_everywhere_stops_until_the_label_is_recoded(tmp_path, ours, theirs, positive):
    job = job_with(tmp_path, coded(*theirs), coded(*ours), positive=positive)
    with pytest.raises(starfed.InputError, match=r"column 'died'.*cannot mean the same.*recode") as stop:
        starfed.simulate(job)
    assert "site 'b'" in str(stop.value)
    job["data"]["sites"] = {"b": {"recode": {"died": dict(zip(map(str, theirs), ours, strict=True))}}}
    assert flat(converged(job).model) == pytest.approx(POOLED, abs=1e-6)


@pytest.mark.parametrize(
    ("ours", "theirs", "positive"),
    [
        (("no", "yes"), ("no", "no"), "yes"),
        (("no", "yes"), ("yes", "yes"), "yes"),
        ((0, 1), (1, 1), "> 0"),
        ((0, 1), (-1, 1), "> 0"),
    ],
    ids=str,
)
def test_a_site_with_one_class_or_an_equivalent_coding_works(tmp_path, ours, theirs, positive):
    result = converged(job_with(tmp_path, coded(*theirs), coded(*ours), positive=positive))
    assert not result.details["notes"] and result.details["rows"] == 240


@pytest.mark.parametrize(
    ("at_b", "says", "recode"),
    [
        ({"sex": lambda f: f.sex.str[0]}, "'sex': the sites' levels differ", {"sex": {"f": "female", "M": "male"}}),
        ({"age": lambda f: f.age * 365.25}, "'age' is on different scales", {"age": 1 / 365.25}),
        ({"kilos": lambda f: f.kilos * 2.2}, "'kilos' is on different scales", {"kilos": 1 / 2.2}),
        ({"smokes": lambda f: f.smokes + 1}, "'smokes' is 0 or 1", {"smokes": {"1": 0, "2": 1}}),
    ],
    ids=["levels", "days", "pounds", "codes"],
)
def test_a_column_coded_differently_is_warned_about_until_it_is_recoded(tmp_path, at_b, says, recode):
    job = job_with(tmp_path, at_b)
    (warning,) = warnings_of(job)
    assert says in warning and "'b'" in warning and "recode" in warning
    job["data"]["sites"] = {"b": {"recode": recode}}
    result = converged(job)
    assert flat(result.model) == pytest.approx(POOLED, abs=1e-6) and not result.details["notes"]


@pytest.mark.parametrize(
    ("at_b", "at_both", "says"),
    [
        ({"age": lambda f: f.age.where(f.index % 30 > 0, -99)}, {}, "'age' has a value such as -99"),
        ({"age": lambda f: f.age.where(f.index % 30 > 0, 999)}, {}, "'age' has a value such as 999"),
        ({"kilos": 0}, {}, "'kilos' is 0 in every row at site 'b'"),
        ({}, {"record": np.arange(240)}, "'record' looks like a row counter"),
        (
            {"kilos": lambda f: f.kilos.where(f.index % 2 > 0)},
            {},
            "'b' loses 60 of its 120 rows for missing values in 'kilos'",
        ),
        (
            {"dx": lambda f: f.dx.str.replace("-", "\u2013")},
            {"dx": np.resize(["0-9", "x", "y"], 240)},
            "'dx': the sites' levels",
        ),
    ],
    ids=["low code", "high code", "zeros", "counter", "gaps", "dashes"],
)
def test_a_warning_reaches_the_summary_the_result_and_the_report(tmp_path, caplog, at_b, at_both, says):
    finished = cli("simulate", write_job(tmp_path, job_with(tmp_path, at_b, at_both)), "--out", tmp_path / "out")
    files = [(tmp_path / "out" / name).read_text().replace("&#x27;", "'") for name in ("result.json", "report.html")]
    assert all(says in text for text in [finished.out + finished.err + caplog.text, *files])


def test_a_code_recoded_to_nothing_is_missing_and_the_model_recodes_new_rows(tmp_path):
    recode = {"age": {"-99": ""}, "sex": {"m": "male", "f": "female"}}
    at_b = {"age": lambda f: f.age.where(f.index < 236, -99), "sex": lambda f: f.sex.str[0]}
    result = converged(job_with(tmp_path, at_b, recode=recode), tmp_path / "out")
    X = np.column_stack([CLEAN.age, CLEAN.kilos, CLEAN.sex == "male", CLEAN.smokes])
    assert flat(result.model) == pytest.approx(reference.logistic(X[:236], CLEAN.died[:236]), abs=1e-6)
    assert cli("predict", tmp_path / "out", tmp_path / "b.csv").out.splitlines().count(",") == 4


def test_a_recoded_column_that_no_site_has_is_named(tmp_path):
    (warning,) = warnings_of(job_with(tmp_path, recode={"sexx": {"m": "male"}}))
    assert "data.recode names 'sexx'" in warning


def test_held_out_files_that_lose_their_rows_say_why(tmp_path):
    CLEAN[:20].assign(died=np.nan).to_csv(tmp_path / "a-test.csv", index=False)
    CLEAN[:20].assign(sex=["other"] * 15 + ["male"] * 5).to_csv(tmp_path / "b-test.csv", index=False)
    lost, unseen = warnings_of(job_with(tmp_path, test_files=[str(tmp_path / f"{name}-test.csv") for name in "ab"]))
    assert "'a' loses 20 of its 20 held-out rows for missing values in 'died'" in lost
    assert "'b' scores only 5 of its 20 held-out rows" in unseen and unseen.endswith("in 'sex'")


@pytest.mark.parametrize("by", ["age", "kilos", "sex", "died"])
def test_sites_that_merely_see_different_patients_are_not_warned_about(tmp_path, by):
    frame = CLEAN.assign(crp=np.random.default_rng(1).lognormal(1, 1.5, 240)).sort_values(by)
    frame.assign(site=np.arange(240) // 60).to_csv(tmp_path / "all.csv", index=False)
    assert not warnings_of({"data": {"file": str(tmp_path / "all.csv"), "split_by": "site", "label": "died"}})


def test_a_rare_value_of_the_label_stays_at_a_guarded_site(tmp_path):
    job = job_with(tmp_path, {"died": lambda f: f.died.where(f.index != 130, 7)}, positive="> 0")
    sites = {name: FileSource(name, tmp_path / f"{name}.csv", Policy.of_site()) for name in "ab"}
    with recording() as exchanges:
        assert simulate_job(LocalJob.load(job), sources=sites).result.status == "converged"
    assert '"label_values":{"name":"died","levels":{"0":1,"1":1}}' in exchanges[1].reply.document


@pytest.mark.parametrize(
    "data", [{"label": "died"}, {"label": None, "formula": "died ~ age + `body mass` + sex + smokes"}]
)
@pytest.mark.parametrize("dotted", "ab")
def test_a_site_that_exported_through_r_has_the_same_columns(tmp_path, data, dotted):
    job = job_with(tmp_path)
    for name in "ab":
        path = tmp_path / f"{name}.csv"
        path.write_text(path.read_text().replace("kilos", "body.mass" if name == dotted else "body mass"))
    assert flat(converged({"data": job["data"] | data}).model) == pytest.approx(POOLED, abs=1e-6)


def test_codes_that_count_as_written_do_so_in_prediction_too(tmp_path):
    job = job_with(tmp_path, at_both={"sex": CLEAN.sex.map({"female": "0389", "male": "389"})}, codes={"sex": "text"})
    converged(job, tmp_path / "out")
    lines = cli("predict", tmp_path / "out", tmp_path / "a.csv").out.split()[1:]
    expected = POOLED[0] + np.column_stack([CLEAN.age, CLEAN.kilos, CLEAN.sex == "male", CLEAN.smokes]) @ POOLED[1:]
    assert [float(line.split(",")[1]) for line in lines] == pytest.approx(1 / (1 + np.exp(-expected[:120])), abs=1e-6)
