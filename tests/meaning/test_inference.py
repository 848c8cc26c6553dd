"""Robust errors, weights from expressions, interactions with strata, and levels that have one outcome."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import starfed
from support import cli, converged, write_columns, write_job
from trial import CSV, SECURE, TRIAL, assert_fits_as, cox, glm, job_over, warnings_of

FRAME = TRIAL.drop(columns=["entry", "exit"])
NO_EVENTS_AT_NORTH = FRAME.assign(
    died=FRAME.died * (FRAME.site != "north"), visits=(FRAME.age % 5) * (FRAME.site != "north")
)


def rests_on(model):
    """Which errors give the model's own p-values."""
    inference, (term, value) = model["inference"], next(iter(model["coefficients"].items()))
    errors = {"model": model["standard_errors"][term], "robust": inference["robust_standard_errors"][term]}
    (name,) = [
        name
        for name, error in errors.items()
        if np.isclose(2 * stats.norm.sf(abs(value) / error), inference["p_values"][term], 1e-9, 0)
    ]
    assert inference["errors"] == name and np.isclose(inference["upper"][term], value + 1.959964 * errors[name])
    return name


@pytest.mark.parametrize("privacy", [{}, SECURE], ids=["plain", "secure"])
@pytest.mark.parametrize(
    ("weights", "errors", "expected"),
    [("grade", "auto", "model"), ("half", "auto", "robust"), ("half", "model", "model"), ("grade", "robust", "robust")],
)
def test_a_cox_model_rests_on_robust_errors_if_its_weights_are_fractions(tmp_path, weights, errors, expected, privacy):
    frame = FRAME.assign(half=np.resize([0.5, 1.5], len(FRAME)))  # they add up to a whole number at every site
    job = job_over(tmp_path, "Surv(days, died) ~ age + arm", frame, model={"errors": errors}, data={"weights": weights})
    assert rests_on(converged(job | privacy).model) == expected


def test_robust_errors_for_any_model(tmp_path):
    expected = sm.GLM.from_formula("died ~ age + C(grade)", FRAME, family=sm.families.Poisson()).fit(
        cov_type="HC0", tol=1e-13
    )
    model = converged(
        job_over(tmp_path, "I(died == 1) ~ age + factor(grade)", FRAME, model={"loss": "poisson", "errors": "robust"})
    ).model
    assert sorted(model["inference"]["p_values"].values()) == pytest.approx(sorted(expected.pvalues), rel=1e-4)
    joint = expected.wald_test(np.eye(4)[1:3], scalar=True)
    assert model["inference"]["term_tests"]["grade"]["statistic"] == pytest.approx(joint.statistic, rel=1e-4)
    data = write_columns(tmp_path, FRAME[["age", "x"]].to_numpy(float), FRAME.died.to_numpy(), 2)
    assert rests_on(converged({"data": data, "model": {"errors": "robust"}}).model) == "robust"


@pytest.mark.parametrize(
    ("model", "says"),
    [
        ({"errors": "robust", "l2": 0.1}, "no penalty"),
        ({"errors": "model", "loss": "huber"}, "only robust"),
        ({"separation": "drop", "loss": "squared"}, "goes with a binomial"),
    ],
)
def test_a_key_that_would_do_nothing_is_refused(tmp_path, model, says):
    with pytest.raises(starfed.InputError, match=says):
        starfed.simulate(job_over(tmp_path, "died ~ age", FRAME, model=model))


def test_weights_are_an_expression_unless_their_text_names_a_column(tmp_path):
    weights = np.where(FRAME.arm == "drug", 1 + np.exp(-0.02 * FRAME.age), FRAME.grade)
    expected, text = glm("died ~ age + arm", var_weights=weights), "ifelse(arm == 'drug', 1 + exp(-0.02*age), grade)"
    assert_fits_as(job_over(tmp_path, "died ~ age + arm", FRAME, data={"weights": text}), expected)
    assert_fits_as(
        job_over(tmp_path, "died ~ age + arm", FRAME.assign(**{"age-x": weights}), data={"weights": "age-x"}), expected
    )
    path = CSV(FRAME[["died", "age", "arm", "grade", "site"]], tmp_path / "all")
    dealt = {"file": str(path), "split_by": "site", "label": "died", "features": ["age", "arm"], "weights": text}
    assert_fits_as({"data": dealt}, expected)
    with pytest.raises(starfed.InputError, match=r"data.weights = '1 / ps' names no column.*has no column 'ps'"):
        starfed.simulate(job_over(tmp_path, "died ~ age", FRAME, data={"weights": "1 / ps"}))


def test_a_site_gives_weights_only_from_the_columns_that_it_offers(tmp_path, make_study):
    study = make_study({"north": FRAME}, rules={"columns": ["died", "age", "grade"]})
    analyst = study.start().analyst()
    found = analyst.run({"data": {"formula": "died ~ age", "weights": "1 / grade"}}).model["coefficients"]["age"]
    assert found == pytest.approx(glm("died ~ age", var_weights=1 / FRAME.grade).params["age"], abs=1e-7)
    with pytest.raises(starfed.InputError, match="'days', which this site does not offer"):
        analyst.run({"data": {"formula": "died ~ age", "weights": "days + 1"}})


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("x:strata(grade)", ["x:grade[1]", "x:grade[2]", "x:grade[3]"]),
        ("x:strata(grade) + strata(grade)", ["x:grade[1]", "x:grade[2]", "x:grade[3]"]),
        ("x * strata(grade)", ["x", "x:grade[2]", "x:grade[3]"]),
        ("(x + strata(grade))^2", ["x", "x:grade[2]", "x:grade[3]"]),
    ],
)
def test_a_slope_for_each_stratum(tmp_path, terms, names):
    columns = FRAME.assign(**{f"x{at}": FRAME.x * (FRAME.grade == at) for at in (1, 2, 3)})
    expected = cox("x + x2 + x3" if "x" in names else "x1 + x2 + x3", columns, ["site", "grade"])
    assert (
        list(assert_fits_as(job_over(tmp_path, f"Surv(days, died) ~ {terms}", FRAME), expected).model["coefficients"])
        == names
    )


@pytest.mark.parametrize("terms", ["arm * site()", "arm * strata(site())", "site() + arm + arm:site()"])
def test_a_treatment_by_site_in_a_cox_model(tmp_path, terms):
    columns = FRAME.assign(
        **{site: 1.0 * (FRAME.arm == "placebo") * (FRAME.site == site) for site in ("south", "west")}
    )
    assert_fits_as(job_over(tmp_path, f"Surv(days, died) ~ {terms}", FRAME), cox("arm + south + west", columns))


@pytest.mark.parametrize("terms", ["arm + site()", "site() / arm", "site() * arm + age"])
def test_the_site_without_events_is_the_one_that_is_named(tmp_path, terms):
    reason = starfed.simulate(job_over(tmp_path, f"died ~ {terms}", NO_EVENTS_AT_NORTH)).details["reason"]
    assert "site 'north' has no events" in reason and 'model.separation = "drop"' in reason
    assert "south" not in reason and "west" not in reason


@pytest.mark.parametrize("privacy", [{}, {"method": {"curvature": "none"}}], ids=["plain", "gradients"])
@pytest.mark.parametrize(
    ("label", "loss", "family"),
    [("died", "logistic", sm.families.Binomial), ("visits", "poisson", sm.families.Poisson)],
)
def test_without_its_rows_the_other_terms_are_those_that_glm_tends_to(tmp_path, label, loss, family, privacy):
    job = job_over(
        tmp_path, f"{label} ~ arm + age + site()", NO_EVENTS_AT_NORTH, model={"separation": "drop", "loss": loss}
    )
    result, on_all_rows = converged(job | privacy), glm(f"{label} ~ arm + age + site", NO_EVENTS_AT_NORTH, family)
    assert result.model["coefficients"]["arm[placebo]"] == pytest.approx(on_all_rows.params["arm[T.placebo]"], abs=1e-5)
    assert result.details["rows"] == 140 and any(
        "site 'north' has no events" in each and "120 rows" in each for each in warnings_of(result)
    )


@pytest.mark.parametrize("privacy", [{}, SECURE], ids=["plain", "secure"])
def test_leaving_one_level_out_can_leave_another_with_one_outcome(tmp_path, privacy):
    frame = FRAME.assign(drug=1 * (FRAME.index % 13 == 0), ward=np.where(FRAME.index % 7 == 0, "icu", "other"))
    frame["died"] = np.where(frame.drug == 1, 0, np.where(frame.ward == "icu", 1, frame.died))
    job = job_over(tmp_path, "died ~ age + drug + ward + arm", frame, model={"separation": "drop"}) | privacy
    result, kept = converged(job, tmp_path / "out"), frame[(frame.drug == 0) & (frame.ward != "icu")]
    assert result.model["left_out"] == [{"drug": "1"}, {"ward": "icu"}] and result.details["rows"] == len(kept)
    lines = cli("predict", tmp_path / "out", CSV(frame, tmp_path / "all")).out.split()[1:]
    assert [float(line.split(",")[1]) for line in lines if line != ","] == pytest.approx(
        glm("died ~ age + arm", kept).predict(), abs=1e-6
    )


def test_a_cell_of_an_interaction_and_a_cox_models_level(tmp_path):
    in_cell = (FRAME.arm == "drug") & (FRAME.grade == 3)
    frame = FRAME.assign(died=FRAME.died * ~in_cell, group=np.where(in_cell, "spared", FRAME.arm))
    job = job_over(tmp_path, "died ~ arm * factor(grade) + age", frame, model={"separation": "drop"})
    expected = glm("died ~ C(cell) + age", frame.assign(cell=frame.arm + frame.grade.astype(str))[~in_cell])
    assert converged(job).model["coefficients"]["age"] == pytest.approx(expected.params["age"], abs=1e-7)
    assert_fits_as(
        job_over(tmp_path, "Surv(days, died) ~ group + age", frame, model={"separation": "drop"}),
        cox("arm + age", frame[~in_cell]),
    )


def test_a_complete_separation_still_fails(tmp_path):
    job = job_over(
        tmp_path, "died ~ arm + age", FRAME.assign(died=1 * (FRAME.arm == "drug")), model={"separation": "drop"}
    )
    assert starfed.simulate(job).status == "failed"


def test_a_standing_site_whose_rows_all_go_still_takes_part(make_study):
    study = make_study({site: part.drop(columns="site") for site, part in NO_EVENTS_AT_NORTH.groupby("site")})
    result = study.start().analyst().run({"data": {"formula": "died ~ arm + site()"}, "model": {"separation": "drop"}})
    expected = glm("died ~ arm + site", NO_EVENTS_AT_NORTH[NO_EVENTS_AT_NORTH.site != "north"])
    assert result.model["coefficients"]["arm[placebo]"] == pytest.approx(expected.params["arm[T.placebo]"], abs=1e-7)


def test_a_number_in_relevel_is_a_value_and_the_difference_from_r_is_said(tmp_path):
    result = converged(job_over(tmp_path, "died ~ relevel(factor(ecog), ref = 1)", FRAME.assign(ecog=FRAME.grade - 1)))
    assert (
        list(result.model["coefficients"]) == ["ecog[0]", "ecog[2]"]
        and "In R that number is a position, and gives '0'" in warnings_of(result)[0]
    )
    result = converged(job_over(tmp_path, "died ~ relevel(factor(arm), ref = 2)", FRAME))
    assert list(result.model["coefficients"]) == ["arm[drug]"] and not warnings_of(result)


def test_a_status_of_three_values_is_told_the_condition_to_write(tmp_path):
    with pytest.raises(starfed.InputError, match=r"as in Surv\(days, grade == 1\)"):
        starfed.simulate(job_over(tmp_path, "Surv(days, grade) ~ age", FRAME))


def test_every_result_records_its_job_and_the_version(tmp_path):
    job = job_over(tmp_path, "died ~ arm", FRAME, data={"where": "age >= 51.5"})
    result = converged(job)
    assert result.details["job"] == {"data": job["data"]} and result.model["job"]["data"] == {
        "formula": "died ~ arm",
        "where": "age >= 51.5",
    }
    described = starfed.describe(write_job(tmp_path, job))
    assert described["job"]["data"]["where"] == "age >= 51.5"
    assert (
        result.details["version"]
        == described["version"]
        == cli("--version").out.strip()
        == starfed.__version__
        > "0.1.0"
    )


@pytest.mark.parametrize(("frame", "privacy"), [(FRAME, {}), (FRAME, SECURE), (NO_EVENTS_AT_NORTH, {})])
def test_looking_for_levels_to_leave_out_wastes_no_reply(tmp_path, caplog, frame, privacy):
    converged(job_over(tmp_path, "died ~ arm + site()", frame, model={"separation": "drop"}) | privacy)
    assert "was not applied" not in caplog.text
