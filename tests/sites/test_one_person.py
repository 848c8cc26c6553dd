"""Ways in which an analyst could aim at one person, at a real hub. None runs unreviewed, and no answer tells."""

import contextlib
import json

import numpy as np
import pytest
from asking import outcome, squared

from starfed import InputError
from starfed_proto import codec
from study import persons
from support import cli, write_job

FRAME = persons()
SBP, INCOME = int(FRAME.sbp[6]), int(FRAME.income[6])
GUESSES = range(SBP - 10, SBP + 10)


def is_stopped(study, tables, site="east"):
    with study.analyst() as hub:
        job = outcome(hub, hub.submit(tables))
    sent = [each for each in study.audit(site) if each["job"] == job["id"] and each["event"] == "release"]
    return job["state"] in ("refused", "awaiting approval") and not any(
        set(each["sent"]) - {"error", "key", "names", "counts"} for each in sent
    )


@pytest.mark.parametrize("term", ["I(id*1000 + sbp == 7{})", "log(abs(id-7) + abs(sbp-{}))"])
def test_a_guess_at_a_value_gets_no_answer_before_review_and_no_name_after(make_study, term):
    study = make_study({"east": FRAME}, approve="ask").start()
    with study.analyst() as hub:
        right, wrong = (
            hub.submit(squared("income ~ " + " + ".join(term.format(each + by) for each in GUESSES))) for by in (0, 100)
        )
        assert [outcome(hub, id)["detail"] for id in (right, wrong)] == ["at 'east'"] * 2
        assert "This site refuses it" in study.review("east", right)
        study.approve(right)
        with pytest.raises(InputError, match="one of the job's expressions") as refusal:
            hub.result(right)
    assert str(SBP) not in str(refusal.value)


def test_after_three_refusals_an_analysts_jobs_wait_until_a_person_has_looked(make_study):
    study = make_study({"east": FRAME}).start()
    with study.analyst() as hub, study.analyst("bo") as other:
        states = [outcome(hub, hub.submit(squared(f"income ~ I(id == {id})")))["state"] for id in range(1, 5)]
        assert states == ["refused"] * 3 + ["awaiting approval"] and other.run(squared("income ~ age")).converged
        study.stop("east")
        id = hub.submit(squared("sbp ~ age"))
        assert "each refusal answers a guess" in study.start("east").review("east", id)
        study.approve(id)
        assert hub.result(id).converged and hub.run(squared("days ~ age")).converged


def test_a_study_answers_no_more_guesses_than_three_jobs_would(make_study):
    analyses = {f"a{id}": squared(f"income ~ I(id == {id} & hiv == 1)") for id in FRAME.id[FRAME.hiv == 1][:4]}
    assert is_stopped(make_study({"east": FRAME}).start(), {"analyses": analyses | {"plain": squared("sbp ~ age")}})


WEAK = {"features": ["age"], "label": "income", "where": "id == 7", "bounds": {"income": [0, 1e5], "age": [0, 99]}}
ALONE = {
    "weak epsilon": {"data": WEAK, "model": {"loss": "squared"}, "privacy": {"epsilon": 1e4, "delta": 0.1}},
    "weak delta": {"data": WEAK, "model": {"loss": "squared"}, "privacy": {"epsilon": 1.0, "delta": 0.1}},
    **{
        f"held out, seed {seed}": squared("I(age + income*(id == 7)) ~ age", holdout=0.5) | {"method": {"seed": seed}}
        for seed in range(3)
    },
    "a kink": squared("income ~ id + pmin(id, 199)"),
    "two rows": squared("income ~ id + pmin(id, 198)"),
    "three kinks": squared("income ~ abs(id - 59) + abs(id - 60) + abs(id - 61)"),
    "a tiny difference": squared("sbp ~ age + I(age + 1e-13 * income * pmax(1 - abs(id - 7), 0))"),
    "huge weights": squared("income ~ age + sbp", weights="id", recode={"id": {"7": 1e9, "8": 1e9, "9": 1e9}}),
    "an offset": squared("sbp ~ age + offset(age + income * pmax(1 - abs(id - 7), 0))"),
    "inside scale": squared("sbp ~ I(age + 0 * scale(income * pmax(1 - abs(id - 7), 0)))"),
    "beside the file": squared("ifelse(id - 7, income, 0) ~ 1"),
    "one censored at one time": {"data": {"formula": "Surv(1 + 0 * days, pmin(abs(id - 7), 1)) ~ income"}},
    "under a known column": squared("I(id^2 + income * pmax(1 - abs(id - 7), 0)) ~ 1"),
    "twice under a known column": squared("I(1e4 * (id %% 7) + income * (1 + pmax(1 - abs(id - 7), 0))) ~ 1"),
    "a wrong guess": squared(f"sbp ~ I(id + pmax(1 - abs(id - 7), 0) * floor(income / {INCOME + 1}))"),
    "a count, if so": squared("sbp ~ 1", where="id > 100 | (id == 7 & hiv == 1)"),
    "a count, if not": squared("sbp ~ 1", where="id > 100 | (id == 7 & hiv == 0)"),
    "a dropped row": squared(f"days ~ ifelse(id * 1000 + sbp - 7{SBP}, 1, NA)"),
    "a variance": squared("I(id %% 2 + sbp / 1000 * pmax(1 - abs(id - 7), 0)) ~ 1"),
    "a sum by class": {
        "data": {"formula": "I(id <= 50) ~ I(income * pmax(1 - abs(id - 7), 0) + age * pmax(pmin(id - 50, 1), 0))"}
    },
}


@pytest.mark.slow
def test_one_job_shows_no_row_however_it_is_spelt(make_study):
    """Each at a site of its own, so that none is stopped on account of another."""
    names = {name: f"s{at}" for at, name in enumerate(ALONE)}
    study = make_study(dict.fromkeys(names.values(), FRAME)).start()
    stopped = {
        name: is_stopped(study, ALONE[name] | {"network": {"agents": [site]}}, site) for name, site in names.items()
    }
    assert stopped == dict.fromkeys(ALONE, True)


PAIRS = {
    "a reading key": [squared("income ~ 1"), squared("income ~ 1", where="id != 7", missing=["east"])],
    "other reading keys": [
        squared("income ~ 1"),
        squared("income ~ 1", where="id != 7", codes={"id": "number"}, missing=["1000"]),
    ],
    "the same rows": [squared("income ~ 1"), squared("ifelse(id - 7, income, 0) ~ 1")],
    "a logarithm": [squared("I(log(income) * 2) ~ 1"), squared("ifelse(id - 7, log(income), 11) ~ 1")],
    "a square": [squared("income ~ 1"), squared("ifelse(id - 7, income^2, 2.5e9) ~ 1")],
    "a recoding": [squared("income ~ 1"), squared("income ~ 1", recode={"income": {str(INCOME): 50_000}})],
    "the highest value": [squared("income ~ 1"), squared(f"pmin(income, {FRAME.income.nlargest(2).iloc[1]}) ~ 1")],
    "among few others": [
        squared("sbp ~ I(income * (id > 5) + income * pmax(1 - abs(id - 3), 0))"),
        squared("sbp ~ income", where="id > 5"),
    ],
    "a level and a subgroup": [
        squared("income ~ ward"),
        squared("income ~ 1", where=f"ward == '{FRAME.ward[6]}' & id != 7"),
    ],
    "a side and a subgroup": [squared("income ~ 1", where="id > 101"), squared("income ~ I(id > 100)")],
    "a class and a subgroup": [
        {"data": {"formula": "hiv ~ income"}},
        squared("income ~ 1", where=f"hiv == {FRAME.hiv[6]} & id != 7"),
    ],
    "three jobs": [squared("income ~ 1", where=each) for each in ("id <= 100", "id > 101", "id > 0")],
}


@pytest.mark.slow
def test_no_two_jobs_show_a_row_between_them(make_study):
    names = {name: f"s{at}" for at, name in enumerate(PAIRS)}
    study, stopped = make_study(dict.fromkeys(names.values(), FRAME)).start(), {}
    for name, site in names.items():
        *earlier, last = (each | {"network": {"agents": [site]}} for each in PAIRS[name])
        assert all(study.analyst().run(each).converged for each in earlier), name
        stopped[name] = is_stopped(study, last, site)
    assert stopped == dict.fromkeys(PAIRS, True)


@pytest.mark.slow
def test_strong_noise_excuses_the_rules_and_a_site_says_what_is_strong(make_study):
    study = make_study({"east": FRAME, "west": FRAME})
    study.configure("west", {"max_epsilon": 8}, approve="rules")
    job, hub = ALONE["weak epsilon"], study.start().analyst()
    assert hub.run(job | {"privacy": {"epsilon": 3.0, "delta": 1e-5}}).status == "private"
    assert hub.run(job | {"privacy": {"epsilon": 8.0}, "network": {"agents": ["west"]}}).status == "private"
    assert is_stopped(study, job | {"privacy": {"epsilon": 3.1}})
    ordinary = {
        "formula": "hiv ~ age + ward",
        "bounds": {"age": [0, 99]},
        "levels": {"ward": ["a", "b"], "hiv": [0, 1]},
    }
    assert hub.run({"data": ordinary, "privacy": {"epsilon": 50.0}}).status == "private"


def test_a_count_of_zeros_confirms_no_guess(make_study, monkeypatch):
    sent, encode = [], codec.encode_reply
    monkeypatch.setattr(codec, "encode_reply", lambda reply: (sent.append(reply), encode(reply))[1])
    terms = " + ".join(f"I(id*1000 + sbp - 7{each})" for each in GUESSES)
    study = make_study({"east": FRAME}).start()
    assert study.analyst().run(squared(f"income ~ {terms} + hiv:age")).converged
    counts = [vector for each in sent for name, vector in each.vectors.items() if name.endswith("nonzero")]
    assert len(counts) == 2 and all(set(each[: len(GUESSES)]) == {200} for each in counts)


SECURE = {"privacy": {"secure_sums": True}}
THREE = {name: persons(100, at, 1 + 100 * at) for at, name in enumerate(["north", "south", "west"])}
OTHERS_TINY = {name: {"recode": {"income": 1e-12}} for name in ("south", "west")}


@pytest.mark.parametrize(
    "job",
    [
        squared("income ~ age", sites=OTHERS_TINY),
        squared("I(income * (id <= 100)) ~ age"),
        {"analyses": {"d": {"kind": "describe", "data": {"where": "site() == 'north' | id %% 100 <= 10"}}}},
    ],
    ids=["others scaled down", "others zero", "others few"],
)
def test_a_secure_sum_shows_no_single_site(make_study, job):
    assert is_stopped(make_study(THREE, rules={"secure_sums": True}).start(), job | SECURE, "north")


def test_a_site_sees_for_itself_that_three_sites_have_rows(make_study):
    study = make_study(THREE, rules={"secure_sums": True, "min_rows": 0, "max_terms_per_row": 9.0}).start()
    assert is_stopped(study, squared("income ~ age", where="id <= 100") | SECURE, "north")
    in_other_units = squared("income ~ age", sites={"south": {"recode": {"income": 0.1}}}) | SECURE
    assert study.analyst("bo").run(in_other_units).converged


def test_a_column_that_only_one_site_has_is_not_described_under_secure_sums(make_study):
    study = make_study(
        THREE | {"north": THREE["north"].assign(crp=np.arange(100.0))}, rules={"secure_sums": True}
    ).start()
    columns = study.analyst().describe(SECURE)["columns"]
    assert columns["crp"]["pooled"]["mean"] is None and columns["id"]["pooled"]["mean"] == 150.5


def test_a_refusal_does_not_name_the_sites_file(make_study):
    study = make_study({"east": FRAME.assign(note=["x", *range(199)])})
    (study.folder / "east.csv").rename(study.folder / "hiv-clinic.csv")
    study.configure("east", approve="rules", data="hiv-clinic.csv")
    hub = study.start().analyst()
    told = [outcome(hub, hub.submit(squared(f"income ~ {name}")))["detail"] for name in ("absent", "note")]
    assert "no column 'absent'" in told[0] and "clinic" not in json.dumps([told, hub.describe()])


@pytest.mark.parametrize("gaps", [1, 2])
def test_a_withheld_count_does_not_follow_from_a_mean(make_study, gaps):
    frame = persons(60).assign(hiv=lambda f: f.hiv.where(f.id > gaps), age=lambda f: f.age.where(f.id > gaps))
    columns = make_study({"east": frame}).start().analyst().describe()["columns"]
    for name in ("hiv", "age"):
        own = columns[name]["sites"]["east"]
        assert own["missing"] is None and own["mean"] == pytest.approx(frame[name].mean(), abs=0.05 * frame[name].std())
        whole = [rows for rows in (58, 59, 60) if abs(own["mean"] * rows - round(own["mean"] * rows)) < 1e-6]
        assert whole == [60]


def test_a_held_out_score_that_one_row_makes_is_withheld(make_study):
    study = make_study({"east": FRAME})
    persons(12, 1).assign(
        income=lambda f: f.income.where(f.id != 7, 2e6), sbp=lambda f: f.sbp.where(f.id != 7, 1)
    ).to_csv(study.folder / "test.csv", index=False)
    FRAME.assign(income=FRAME.income.where(FRAME.id > 30, 2e6 * (FRAME.id % 2))).to_csv(
        study.folder / "east.csv", index=False
    )
    study.configure("east", approve="rules", test_data="test.csv")
    result = study.start().analyst().run(squared("income ~ 1"))
    assert result.converged and any("keeps its held-out score" in note for note in result.details["notes"])


def test_check_names_what_would_stop_a_site(make_study):
    study = make_study({"east": FRAME})
    assert cli("check", study.site_file("east")).code == 0
    for rules, keys, says in (
        ({}, {"tls": "absent"}, "absent"),
        ({"columns": ["age", "sbpp"]}, {}, "did you mean 'sbp'"),
    ):
        study.configure("east", rules, **keys)
        assert (checked := cli("check", study.site_file("east"))).code == 2 and says in checked.err


@pytest.mark.parametrize("separator", [" ", "-"])
def test_a_separator_makes_no_patient_the_header(make_study, separator):
    frame = FRAME[["age", "sbp"]].assign(name="Ann Smith-Jones x y", seen="2020-01-02 10:00")
    hub = make_study({"east": frame}).start().analyst()
    with contextlib.suppress(InputError):
        assert "Smith" not in json.dumps(hub.describe({"data": {"separator": separator}}))
    told = outcome(hub, hub.submit(squared("sbp ~ .", separator=separator)))["detail"]
    assert "Smith" not in told and hub.run(squared("sbp ~ age", separator=",")).converged


def test_check_looks_for_the_offered_columns_as_the_job_reads_the_file(make_study, tmp_path):
    study = make_study({"east": FRAME})
    (study.folder / "east.csv").write_bytes(FRAME.rename(columns={"age": "âge"}).to_csv(index=False).encode("cp850"))
    study.configure("east", {"columns": ["hiv", "âge"]})
    job = write_job(tmp_path, {"data": {"formula": "hiv ~ âge", "encoding": "cp850"}})
    assert cli("check", study.site_file("east"), "--job", job).code == 0
