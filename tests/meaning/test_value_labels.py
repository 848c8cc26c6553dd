"""A labelled column equals its code and its label, in Stata, SPSS and SAS files and beside bare codes."""

from functools import partial

import numpy as np
import pytest

import starfed
from corpus import forms
from sas_files import write_sas
from support import cli, converged, write_job
from trial import CSV, SECURE, TRIAL, assert_fits_as, cox, glm, job_over, warnings_of

FRAME = TRIAL.drop(columns=["entry", "exit"])
LABELS = {"grade": {1: "Low", 2: "Medium", 3: "High"}, "died": {0: "Survived", 1: "Died"}}


def with_labels_as_text(part, path):
    return CSV(part.assign(**{name: part[name].map(each) for name, each in LABELS.items()}), path)


def labelled(suffix="sav", **labels):
    return partial(forms.statistical(suffix), variable_value_labels=labels or LABELS)


SITES = {
    "SPSS": {"write": labelled()},
    "Stata": {"write": labelled("dta")},
    "beside codes": {"north": labelled("dta"), "west": labelled()},
}


@pytest.fixture(params=SITES)
def job(request, tmp_path):
    return partial(job_over, tmp_path, frame=FRAME, **SITES[request.param])


@pytest.mark.one_in(2, rest="sweep")
@pytest.mark.one_in(4, rest="slow")
@pytest.mark.parametrize(
    "where",
    [
        "grade != 3",
        "grade != 'High'",
        "grade %in% c(1, 2)",
        "grade %in% c('low', 2)",
        "grade < 3",
        "!(3 == grade)",
        "as.numeric(grade) <= 2",
    ],
)
def test_where_takes_the_code_or_the_label(job, where):
    result = assert_fits_as(
        job("Surv(days, died == 1) ~ age", data={"where": where}), cox("age", FRAME[FRAME.grade < 3])
    )
    assert not warnings_of(result)


def test_labels_that_choose_the_rows_and_name_the_event(job):
    chosen = job("Surv(days, died == 'Died') ~ age", data={"where": "grade == 'Low'"})
    assert not warnings_of(assert_fits_as(chosen, cox("age", FRAME[FRAME.grade == 1])))


@pytest.mark.one_in(2, rest="sweep")
@pytest.mark.one_in(4, rest="slow")
@pytest.mark.parametrize("status", ["died", "died == 1", "died == 'Died'", "died != 'survived'", "died > 0"])
def test_so_does_a_status(job, status):
    assert_fits_as(job(f"Surv(days, {status}) ~ age + arm"), cox("age + arm"))


@pytest.mark.one_in(2, rest="sweep")
@pytest.mark.one_in(4, rest="slow")
@pytest.mark.parametrize(
    "data", [{}, {"positive": "1"}, {"positive": "Died"}, {"positive": "> 0"}, {"levels": {"died": [0, 1]}}], ids=str
)
@pytest.mark.parametrize("privacy", [{}, SECURE], ids=["plain", "secure"])
def test_the_higher_code_is_modelled(job, data, privacy):
    assert not warnings_of(assert_fits_as(job("died ~ age + arm", data=data) | privacy, glm("died ~ age + arm")))


@pytest.mark.one_in(4, rest="slow")
@pytest.mark.parametrize(
    ("term", "data", "reference"),
    [
        ("grade", {}, "High"),
        ("grade", {"level_order": "codes"}, "Low"),
        ("grade", {"reference": {"grade": 2}}, "Medium"),
        ("grade", {"levels": {"grade": [1, 3, 2]}}, "Low"),
        ("relevel(factor(grade), ref = 'Medium')", {}, "Medium"),
    ],
)
def test_a_factors_reference_stays_first_by_alphabet_unless_the_job_says(job, term, data, reference):
    code = {label: code for code, label in LABELS["grade"].items()}[reference]
    result = assert_fits_as(job(f"died ~ {term}", data=data), glm(f"died ~ C(grade, Treatment({code}))"))
    assert result.model["design"]["terms"][0][0]["levels"][0] == reference
    assert any("level_order = \"codes\" takes 'Low'" in note for note in result.details["notes"]) == (
        reference == "High"
    )


@pytest.mark.parametrize("recode", [{"3": 2}, {"High": "Medium"}, {"3": "Medium"}])
def test_recode_takes_the_code_or_the_label(tmp_path, recode):
    job = job_over(tmp_path, "died ~ grade", FRAME, labelled(), data={"recode": {"grade": recode}})
    assert list(assert_fits_as(job, glm("died ~ I(grade > 1)")).model["coefficients"]) == ["grade[Medium]"]


@pytest.mark.parametrize(
    ("formula", "data"),
    [
        ("died ~ age", {"where": "grade != 3"}),
        ("died ~ age", {"where": "grade %in% c(1, 2)", "positive": "Died"}),
        ("died ~ age", {"where": "grade != 'High'", "positive": "1"}),
    ],
)
def test_beside_a_site_that_exported_the_labels_as_text(tmp_path, formula, data):
    job = job_over(tmp_path, formula, FRAME, labelled(), data=data, south=with_labels_as_text)
    assert not warnings_of(assert_fits_as(job, glm("died ~ age", FRAME[FRAME.grade < 3])))


def test_labels_with_other_codes_at_one_site(tmp_path):
    def shifted(part, path):
        return labelled(died={1: "Survived", 2: "Died"})(part.assign(died=part.died + 1), path)

    assert_fits_as(job_over(tmp_path, "Surv(days, died == 'Died') ~ age", FRAME, labelled(), south=shifted), cox("age"))
    assert_fits_as(job_over(tmp_path, "died ~ age", FRAME, labelled(), south=shifted), glm("died ~ age"))
    with pytest.raises(starfed.InputError, match="cannot mean the same"):
        starfed.simulate(job_over(tmp_path, "Surv(days, died == 1) ~ age", FRAME, labelled(), south=shifted))
    recode = {"sites": {"south": {"recode": {"died": {"1": 0, "2": 1}}}}}
    assert_fits_as(
        job_over(tmp_path, "Surv(days, died == 1) ~ age", FRAME, labelled(), data=recode, south=shifted), cox("age")
    )


@pytest.mark.parametrize("outcome", ["died", "Surv(days, died == 'Died')", "Surv(days, died == 1)"])
def test_bare_codes_of_1_and_2_are_not_given_the_labels_of_0_and_1(tmp_path, outcome):
    job = job_over(
        tmp_path,
        f"{outcome} ~ age",
        FRAME,
        labelled(),
        south=lambda part, path: CSV(part.assign(died=part.died + 1), path),
    )
    with pytest.raises(starfed.InputError, match=r"'south'.*recode"):
        starfed.simulate(job)


def test_two_codes_with_one_label_warn_and_still_compare_apart(tmp_path):
    write = labelled(grade={1: "Known", 2: "Other", 3: "Other"})
    (warning,) = warnings_of(
        assert_fits_as(job_over(tmp_path, "died ~ grade", FRAME, write), glm("died ~ I(grade > 1)"))
    )
    assert "column 'grade': two codes have the label 'Other'" in warning
    assert_fits_as(job_over(tmp_path, "died ~ I(grade == 2)", FRAME, write), glm("died ~ I(grade == 2)"))


def test_a_label_that_is_a_number_goes_before_a_code(tmp_path):
    job = job_over(
        tmp_path,
        "died ~ as.numeric(grade)",
        FRAME,
        labelled(grade={1: "5", 2: "1", 3: "20"}),
        data={"where": "grade != 1"},
    )
    assert_fits_as(job, glm("died ~ mg", FRAME[FRAME.grade != 2].assign(mg=FRAME.grade.map({1: 5, 3: 20}))))


def test_a_column_with_labels_for_some_values_answers_to_them(tmp_path):
    job = job_over(tmp_path, "died ~ age", FRAME, labelled(grade={3: "High"}), data={"where": "grade != 'High'"})
    assert_fits_as(job, glm("died ~ age", FRAME[FRAME.grade < 3]))


def test_codes_that_are_text(tmp_path):
    frame, write = FRAME.assign(arm=FRAME.arm.str[0]), labelled(arm={"d": "Active drug", "p": "Placebo"})
    for word in ("p", "placebo"):
        assert_fits_as(job_over(tmp_path, f"died ~ I(arm == '{word}')", frame, write), glm("died ~ arm"))


def test_a_sas_catalogue_beside_the_data(tmp_path):
    write = partial(
        write_sas,
        formats={"grade": "GRADE", "died": "DIED"},
        labels={name.upper(): each for name, each in LABELS.items()},
    )
    frame = FRAME.drop(columns="arm")
    job = job_over(tmp_path, "Surv(days, died == 'Died') ~ age", frame, write, data={"where": "grade != 'High'"})
    assert_fits_as(job, cox("age", FRAME[FRAME.grade < 3]))
    assert_fits_as(job_over(tmp_path, "died ~ grade", frame, write), glm("died ~ grade"))  # numbers, as released


def test_a_model_predicts_from_codes_and_from_labels(tmp_path, job):
    converged(job("died ~ grade + I(grade == 'High'):age"), tmp_path / "out")
    expected = glm(
        "died ~ C(grade) + high + low",
        FRAME.assign(high=(FRAME.grade == 3) * FRAME.age, low=(FRAME.grade < 3) * FRAME.age),
    ).predict()
    for write in (CSV, with_labels_as_text, labelled()):
        lines = cli("predict", tmp_path / "out", write(FRAME, tmp_path / "new")).out.split()[1:]
        assert [float(line.split(",")[1]) for line in lines] == pytest.approx(expected, abs=1e-6)


def test_a_split_by_columns_models_the_higher_code_too(tmp_path):
    frame = FRAME.assign(id=np.arange(len(FRAME)))
    files = [str(CSV(frame[["id", name]], tmp_path / name)) for name in ("age", "x")]
    labels = labelled(died=LABELS["died"])(frame[["id", "died"]], tmp_path / "labels")
    data = {"partition": "columns", "files": files, "id": "id", "labels": str(labels), "label": "died"}
    assert_fits_as({"data": data}, glm("died ~ age + x"))


def test_a_standing_site_takes_others_labels_only_as_names(tmp_path, make_study):
    study = make_study({site: part.drop(columns="site") for site, part in FRAME.groupby("site")})
    labelled()(FRAME[FRAME.site == "north"].drop(columns="site"), tmp_path / "north")
    study.configure("north", approve="rules", data="north.sav")
    analyst = study.start().analyst()
    for formula in ("died ~ age + factor(grade)", "Surv(days, died == 1) ~ age"):
        found = analyst.run({"data": {"formula": formula, "level_order": "codes"}}).model["coefficients"]
        expected = cox("age").params if "Surv" in formula else glm("died ~ C(grade) + age").params[1:]
        assert sorted(found.values()) == pytest.approx(sorted(expected), abs=1e-6)
    job = write_job(tmp_path, {"data": {"formula": "died ~ age", "where": "grade != 'High'"}})
    refused = cli("submit", job, *study.flags(), "--out", tmp_path / "out")
    assert refused.code == 2 and "no value labels in 'grade'" in refused.err and "what this site holds" in refused.err
