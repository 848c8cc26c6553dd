"""A condition means the same at every site, or the analyst hears of it."""

import numpy as np
import pytest

import starfed
from exchanges import recording
from support import cli, converged, write_job
from trial import SECURE, TRIAL, assert_fits_as, cox, guarded_warnings, job_over, warnings_of

WORDED = TRIAL.assign(status=TRIAL.died.map({0: "alive", 1: "dead"}))
SHIFTED = {"died": lambda part: part.died + 1}


def assert_warned(job, *parts):
    found = warnings_of(converged(job))
    assert any(all(part in warning for part in parts) for warning in found), found


@pytest.mark.parametrize(
    "outcome",
    [
        "Surv(days, died == 1)",
        "Surv(days, died > 0)",
        "Surv(days, died %in% c(1))",
        "I(died == 1)",
        "Surv(days, !died)",
        "Surv(days, died)",
    ],
)
@pytest.mark.parametrize("privacy", [{}, SECURE], ids=["plain", "secure"])
def test_0_and_1_beside_1_and_2_stop_an_outcome(tmp_path, outcome, privacy):
    with pytest.raises(starfed.InputError, match=r"(?=.*site 'south')(?=.*'died').*recode"):
        starfed.simulate(job_over(tmp_path, f"{outcome} ~ age", south=SHIFTED) | privacy)


@pytest.mark.parametrize(
    ("status", "data"),
    [
        ("died == 1", {"sites": {"south": {"recode": {"died": {"1": 0, "2": 1}}}}}),
        ("died == ifelse(site() == 'south', 2, 1)", {}),
    ],
)
def test_a_job_that_allows_for_them_is_right(tmp_path, status, data):
    job = job_over(tmp_path, f"Surv(days, {status}) ~ age + arm", south=SHIFTED, data=data)
    assert not warnings_of(assert_fits_as(job, cox("age + arm")))


@pytest.mark.parametrize(
    ("formula", "where"),
    [("x ~ age + I(died == 1)", None), ("x ~ age", "died == 1"), ("x ~ ifelse(died, age, 0)", None)],
)
def test_elsewhere_they_warn(tmp_path, formula, where):
    job = job_over(tmp_path, formula, south=SHIFTED, model={"loss": "squared"}, data={"where": where} if where else {})
    assert_warned(job, "site 'south', column 'died'", "'1', '2'", "'0', '1'")


def test_a_competing_event_is_no_other_coding(tmp_path):
    frame = TRIAL.assign(cause=TRIAL.died.where(TRIAL.died > 0, 2 * (TRIAL.index % 2)))
    job = job_over(
        tmp_path,
        "Surv(days, cause == 1) ~ age",
        frame,
        south={"cause": lambda part: 2 - part.died},
        west={"cause": lambda part: part.died},
    )
    assert_fits_as(job, cox("age"))


@pytest.mark.parametrize(
    ("formula", "data"),
    [
        ("Surv(days, status == 'dead') ~ age", {}),
        ("died ~ age + I(status == 'dead'):x", {}),
        ("I(x > 0) ~ age", {"where": "status != 'dead'"}),
        ("I(x > 0) ~ age", {"weights": "ifelse(status == 'dead', 2, 1)"}),
    ],
)
def test_a_word_that_differs(tmp_path, formula, data):
    job = job_over(
        tmp_path, formula, WORDED, data=data, south={"status": lambda part: part.status.replace("dead", "deceased")}
    )
    assert_warned(job, "site 'south', column 'status'", "'deceased'")
    assert_warned(job, "site 'south', column 'status'", "of the rows there")


@pytest.mark.slow
@pytest.mark.parametrize("stray", ["dead.", "daed", "dea", "deaad", "de ad", "dead?"])
def test_a_stray_spelling_is_named_only_without_rules(tmp_path, stray):
    frame = WORDED.assign(status=WORDED.status.mask(WORDED.index.isin([3, 130, 250]), stray))
    job = job_over(tmp_path, "Surv(days, status == 'dead') ~ age", frame)
    assert_warned(job, "column 'status'", repr(stray), "spelt almost like")
    with recording() as exchanges:
        (warning,) = guarded_warnings(job)
    assert "site 'north', 'south', 'west', column 'status': a value that is not shown" in warning
    assert not any(f'"{stray}"' in each.reply.document for each in exchanges)


@pytest.mark.parametrize(
    "levels", [("male", "female"), ("stage II", "stage III"), ("ward 1", "ward 2"), ("ER+", "ER-")]
)
def test_words_that_are_merely_alike_are_not_stray(tmp_path, levels):
    frame = TRIAL.assign(group=np.resize(levels, len(TRIAL)))
    assert not warnings_of(converged(job_over(tmp_path, f"died ~ age + I(group == '{levels[0]}')", frame)))


@pytest.mark.parametrize("stray", ["drug.", "\uff44rug", "<b>drug</b>", "*drug*"])
def test_a_stray_spelling_of_a_level(tmp_path, stray):
    job = job_over(
        tmp_path,
        "x ~ arm",
        model={"loss": "squared"},
        west={"arm": lambda part: part.arm.mask(part.index == 230, stray)},
    )
    assert_warned(job, f"site 'west', column 'arm': {stray!r} is spelt almost like")


def test_a_condition_that_one_site_always_meets(tmp_path):
    older = {"age": lambda part: part.age.clip(lower=50)}
    assert_warned(
        job_over(tmp_path, "died ~ x + I(age >= 50)", west=older), "site 'west', column 'age'", "true for all"
    )
    assert_warned(
        job_over(tmp_path, "died ~ x", west=older, data={"where": "age < 50 & x > -1"}),
        "site 'west', column 'age'",
        "true for none",
    )
    assert not warnings_of(converged(job_over(tmp_path, "died ~ x", data={"where": "age >= 18 & !is.na(x)"})))


def test_a_site_with_rules_answers_no_guess_about_one_person(tmp_path):
    """Neither a hidden part of `where` nor a misspelt name may show whether the guess is right."""
    frame = TRIAL.assign(id=TRIAL.index, name=[f"person{chr(97 + at % 26) * (1 + at // 26)}" for at in TRIAL.index])

    def sent(age, name):
        where = (
            f"x > -99 | (id == 7 & age == {age}) | id == 8 | id == 9 | (id == 7 & age == "
            f"{age} | id %in% c(8, 9)) | name == '{name}'"
        )
        with recording() as exchanges:
            guarded_warnings(job_over(tmp_path, "died ~ age", frame, data={"where": where}))
        return exchanges[0].reply.document.replace(f"age == {age}", "").replace(name, "")

    assert sent(TRIAL.age[7], "personh.") == sent(TRIAL.age[7] + 1, "nobody.")


@pytest.mark.parametrize(
    "elsewhere", [lambda part: part.age * 3, lambda part: part.age * (part.index % 2), lambda part: part.x]
)
@pytest.mark.parametrize("value", [0, 200])
def test_a_column_that_is_constant_at_one_site(tmp_path, elsewhere, value):
    job = job_over(tmp_path, "died ~ chol", TRIAL.assign(chol=elsewhere), south={"chol": value})
    assert_warned(job, f"column 'chol' is {value} in every row at site 'south'")


def test_a_factor_that_is_constant_at_one_site_but_not_a_sites_own_attribute(tmp_path):
    assert_warned(
        job_over(tmp_path, "died ~ arm", west={"arm": "drug"}), "column 'arm' is 'drug' in every row at site 'west'"
    )
    assert not warnings_of(converged(job_over(tmp_path, "died ~ beds", TRIAL.assign(beds=TRIAL.site.map(len) * 100))))


@pytest.mark.parametrize(
    ("code", "time"), [(-99, "days"), (-1, "days"), (9999, "days"), (-99, "days / 7"), (-3, "days")]
)
def test_a_code_for_missing_in_a_time(tmp_path, code, time):
    job = job_over(
        tmp_path, f"Surv({time}, died) ~ age", south={"days": lambda part: part.days.mask(part.index % 20 == 0, code)}
    )
    assert_warned(job, "site 'south', column 'days'", "negative" if code == -3 else "stands for missing")


def test_dropped_rows_that_all_have_one_outcome(tmp_path):
    lacking = {"days": lambda part: part.days.mask((part.died == 0) & (part.index % 2 == 0))}
    assert_warned(
        job_over(tmp_path, "Surv(days, died) ~ age", north=lacking), "site 'north', column 'days'", "one outcome"
    )
    at_random = {"days": lambda part: part.days.mask(part.index % 9 == 0)}
    assert not warnings_of(converged(job_over(tmp_path, "Surv(days, died) ~ age", north=at_random)))


def test_ids_that_differ_by_case_stay_apart_and_words_are_joined(tmp_path):
    frame = TRIAL.assign(
        pair=[f"{'aA'[at % 2]}q{at // 8}" for at in TRIAL.index],
        unit=np.resize(["Surgery", "SURGERY", "medicine"], len(TRIAL)),
    )
    (warning,) = warnings_of(
        assert_fits_as(
            job_over(tmp_path, "Surv(days, died) ~ age + strata(pair)", frame), cox("age", frame, ["site", "pair"])
        )
    )
    assert "column 'pair'" in warning and "kept apart" in warning
    assert converged(job_over(tmp_path, "died ~ age + cluster(pair)", frame)).model["inference"]["clusters"] == len(
        frame.groupby(["site", "pair"])
    )
    lowered = frame.assign(pair=frame.pair.str.lower(), unit=frame.unit.str.lower())
    job = job_over(tmp_path, "Surv(days, died) ~ age + strata(pair)", frame, data={"letter_case": "ignore"})
    assert not warnings_of(assert_fits_as(job, cox("age", lowered, ["site", "pair"])))
    job = job_over(tmp_path, "Surv(days, died) ~ age + strata(unit)", frame)
    assert "are joined" in warnings_of(assert_fits_as(job, cox("age", lowered, ["site", "unit"])))[0]


def test_secure_sums_count_the_sites_in_doubt_and_name_none(tmp_path):
    job = job_over(
        tmp_path,
        "Surv(days, died) ~ x + I(age >= 50)",
        south={"days": lambda part: part.days.mask(part.index % 20 == 0, -99)},
        west={"age": 70},
    )
    found = " ".join(warnings_of(converged(job | SECURE)))
    assert "one site (see the sites' logs), column 'days'" in found and "column 'age': a condition" in found
    assert "south" not in found and "west" not in found


def test_warnings_come_last_in_the_summary_and_first_in_the_report(tmp_path):
    job = job_over(tmp_path, "died ~ age + x", south={"x": 0}, data={"where": "age > 40.5"})
    finished = cli("simulate", write_job(tmp_path, job), "--out", tmp_path)
    assert finished.err.splitlines()[-1].startswith("warning: column 'x' is 0 in every row")
    report = (tmp_path / "report.html").read_text().split("</h1>")[1]
    assert report.lstrip().startswith('<p class="warning">Warning: column') and "age &gt; 40.5" in report
