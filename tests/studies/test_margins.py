"""`margins`: against R, against sums worked out by hand, and what it refuses."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from papers import FRAME, visits

import starfed
from against_r.margins import Case, differences
from against_r.written import has_r
from support import write_sites

ROWS = FRAME[:450].assign(weight=lambda f: 1 + f.index % 3, bmi=lambda f: (f.dose / 8).mask(f.index % 7 == 0))
ROWS["year"] = 2000 + ROWS.age // 4


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return write_sites(tmp_path_factory.mktemp("sites"), ROWS)


def job(files, formula, variable, model=None, data=None, **keys):
    fit = {"data": {"formula": formula} | (data or {}), "model": model or {}}
    return {
        "data": {"files": files},
        "analyses": {"main": fit, "effect": {"kind": "margins", "of": "main", "variable": variable} | keys},
    }


def margins(*arguments, **keys):
    """By statistic and term, and the analysis's result."""
    effect = starfed.simulate(job(*arguments, **keys)).analyses["effect"]
    return {(each["statistic"], each["term"]): each for each in effect.estimates()}, effect


def pooled(formula, frame=ROWS, **options):
    return smf.glm(formula, frame, family=sm.families.Binomial(), **options).fit(tol=1e-13)


@pytest.mark.slow
def test_against_r(tmp_path):
    if not has_r():
        pytest.skip("needs R")
    cases = [
        Case("clustered logistic", "ns", "age", 0),
        Case("quasi-Poisson", "relevel", "arm", 1),
        Case("multinomial", "plain", "age", 2),
        Case("ordinal", "relevel", "arm", 4),
    ]
    assert not any(differences(cases, tmp_path).values())


@pytest.mark.parametrize("is_secure", [False, True])
def test_risks_their_difference_and_their_ratio_take_one_visit_beyond_the_fit(files, is_secure):
    study = job(files, "y ~ arm * age + sex", "arm", at=["placebo", "HIGH"]) | {"privacy": {"secure_sums": is_secure}}
    result, fit = starfed.simulate(study), pooled("y ~ arm * age + sex")
    placebo, high, difference, ratio = result.analyses["effect"].estimates()
    risks = [fit.predict(ROWS.assign(arm=arm)).mean() for arm in ("placebo", "high")]
    assert [each["term"] for each in (placebo, high, difference, ratio)] == ["arm[placebo]", *["arm[high]"] * 3]
    expected = [*risks, risks[1] - risks[0], risks[1] / risks[0]]
    assert [each["estimate"] for each in (placebo, high, difference, ratio)] == pytest.approx(expected)
    assert ratio["conf_low"] * ratio["conf_high"] == pytest.approx(ratio["estimate"] ** 2)
    assert visits(result) == visits(result.analyses["main"]) + 1


def test_a_slope_equals_that_of_statsmodels_with_either_errors(files):
    for errors, kind in (("model", "nonrobust"), ("robust", "HC0")):
        study = job(files, "y ~ age + dose", "Dose") | {"privacy": {"secure_sums": errors == "robust"}}
        study["analyses"]["effect"]["model"] = {"errors": errors}
        (slope,) = (result := starfed.simulate(study)).analyses["effect"].estimates()
        expected = smf.logit("y ~ age + dose", ROWS).fit(disp=0, cov_type=kind).get_margeff()
        assert [slope["estimate"], slope["std_error"]] == pytest.approx([expected.margeff[1], expected.margeff_se[1]])
        assert slope["term"] == "dose" and visits(result) == visits(result.analyses["main"]) + 1


def test_a_linear_models_difference_is_its_coefficient_with_the_same_interval(files):
    result = starfed.simulate(job(files, "score ~ smoker + age", "smoker", {"loss": "squared"}))
    (own,) = (each for each in result.analyses["effect"].estimates() if each["statistic"] == "difference")
    (coefficient,) = (each for each in result.analyses["main"].estimates() if each["term"] == "smoker")
    assert own["term"] == "smoker[1]" and list(own.values())[3:] == pytest.approx(list(coefficient.values())[3:])


def test_rows_count_by_their_weights_unless_wts_is_false(files):
    risks = pooled("y ~ sex + age", freq_weights=ROWS.weight).predict(ROWS.assign(sex="m"))
    for wts, expected in ((True, np.average(risks, weights=ROWS.weight)), (False, risks.mean())):
        found, _ = margins(files, "y ~ sex + age", "sex", data={"weights": "weight"}, wts=wts)
        assert found["mean", "sex[m]"]["estimate"] == pytest.approx(expected)


def test_a_curve_keeps_to_where_its_logarithm_is_defined(files):
    _, effect = margins(files, "y ~ log(dose) + sex", "dose")
    (figure,), fit = effect.details["findings"]["figures"], pooled("y ~ np.log(dose) + sex")
    (line,) = figure["series"]
    assert [line["x"][0], line["x"][-1]] == pytest.approx(list(ROWS.dose.quantile([0.05, 0.95])), abs=15)
    assert line["y"][::9] == pytest.approx([fit.predict(ROWS.assign(dose=x)).mean() for x in line["x"][::9]])
    assert all(low < y < high for low, y, high in zip(line["low"], line["y"], line["high"], strict=True))
    found, effect = margins(files, "y ~ log(dose) + sex", "dose", at=[100, 0, 200.5])
    assert found["mean", "dose[0]"]["estimate"] is None and found["ratio", "dose[200.5]"]["estimate"] > 1
    assert "where dose is '0'" in " ".join(effect.details["notes"])


@pytest.mark.slow
def test_a_spline_at_quantiles_has_the_margins_of_one_with_those_knots_typed(files):
    result = starfed.simulate(job(files, "y ~ ns(age, df = 3) + sex", "age"))
    typed = result.analyses["main"].details["notes"][0].partition(" stands for ")[2]
    expected = [each["estimate"] for each in margins(files, f"y ~ {typed} + sex", "age")[0].values()]
    assert [each["estimate"] for each in result.analyses["effect"].estimates()] == pytest.approx(expected, rel=1e-5)
    assert visits(result) == visits(result.analyses["main"]) + 1


def test_raw_powers_of_a_year_give_the_slope_that_orthogonal_ones_do(files):
    formulas = ("y ~ year + I(year^2) + I(year^3)", "y ~ poly(year, 3)")
    raw, orthogonal = (margins(files, each, "year")[0]["slope", "year"] for each in formulas)
    expected = pytest.approx([orthogonal["estimate"], orthogonal["std_error"]], abs=1e-3 * orthogonal["std_error"])
    assert [raw["estimate"], raw["std_error"]] == expected


def test_a_slope_leaves_out_a_jump_on_which_rows_lie_and_values_that_are_filled_in(files):
    formula = "score ~ age + I(age >= 60) + ifelse(is.na(bmi), 20, bmi)"
    fit = smf.ols("score ~ age + I(age >= 60) + bmi", ROWS.fillna({"bmi": 20})).fit()
    found, effect = margins(files, formula, "age", {"loss": "squared"})
    assert found["slope", "age"]["estimate"] == pytest.approx(fit.params["age"]) and (ROWS.age == 60).any()
    assert "jumps of 'age >= 60'" in " ".join(effect.details["notes"])
    found, _ = margins(files, formula, "bmi", {"loss": "squared"})
    assert found["slope", "bmi"]["estimate"] == pytest.approx(fit.params["bmi"] * ROWS.bmi.notna().mean())


@pytest.mark.parametrize(
    ("term", "variable", "level"),
    [
        ("cut(age, c(0, 60, Inf))", "age", "age[(60,Inf]]"),
        ("age + I(age > 60)", "I(age>60)", "I(age > 60)[TRUE]"),
    ],
)
def test_a_factor_that_is_worked_out_has_its_own_levels(files, term, variable, level):
    fit = pooled(f"y ~ dose + older{' + age' * term.startswith('age')}", ROWS.assign(older=1 * (ROWS.age > 60)))
    found, _ = margins(files, f"y ~ dose + {term}", variable)
    assert found["mean", level]["estimate"] == pytest.approx(fit.predict(ROWS.assign(older=1)).mean())


def test_an_empty_cell_leaves_blank_only_what_depends_on_it(files):
    rows = ROWS.query("arm != 'low' or sex == 'f'")
    found, effect = margins(files, "y ~ arm * sex + age", "arm", data={"where": "arm != 'low' | sex == 'f'"})
    expected = (
        pooled("y ~ cell + age", rows.assign(cell=rows.arm + rows.sex))
        .predict(rows.assign(cell="placebo" + rows.sex))
        .mean()
    )
    assert found["mean", "arm[placebo]"]["estimate"] == pytest.approx(expected)
    assert [key for key, each in found.items() if each["estimate"] is None] == [
        (statistic, "arm[low]") for statistic in ("mean", "difference", "ratio")
    ]
    assert "not estimable" in " ".join(effect.details["notes"])


def test_the_rows_of_a_dropped_level_are_in_no_average(files):
    rows = ROWS.query("rare == 'c'")
    found, effect = margins(files, "y ~ sex + age + rare", "sex", {"separation": "drop"})
    expected = pooled("y ~ sex + age", rows).predict(rows.assign(sex="m")).mean()
    assert found["mean", "sex[m]"]["estimate"] == pytest.approx(expected) and effect.details["rows"] == len(rows)


def test_going_on_without_a_site_averages_over_the_others(files):
    study = job(files, "y ~ sex + age", "sex")
    replies = visits(starfed.simulate(study)) - 1
    result = starfed.simulate(study | {"network": {"min_agents": 2}, "faults": {"leaves_after": {"c": replies}}})
    alone = starfed.simulate(study | {"data": {"files": files[:2]}})
    assert result.status == "partial" and result.analyses["effect"].estimates() == alone.analyses["effect"].estimates()


@pytest.mark.parametrize(
    ("formula", "model", "keys", "says"),
    [
        ("y ~ arm + log(age)", {}, {"variable": "aeg"}, "no variable 'aeg'; did you mean 'age'"),
        ("y ~ arm", {}, {"variable": "y"}, "no variable 'y'"),
        ("y ~ arm", {}, {"of": []}, "rests on one fit"),
        ("y ~ arm", {"l2": 0.1}, {}, "no standard errors"),
        ("y ~ arm", {}, {"at": [1, 1.0]}, "listed twice"),
        ("y ~ arm", {}, {"data": {"where": "age > 50"}}, r"takes no \[data\]"),
        ("Surv(days, y) ~ arm", {}, {}, "predicts no risk or mean"),
        ("score ~ arm", {"loss": "huber"}, {"model": {"errors": "model"}}, "only robust errors"),
    ],
)
def test_what_the_job_alone_shows_is_refused_at_once(files, formula, model, keys, says):
    study = job(files, formula, "arm", model)
    study["analyses"]["effect"] |= keys
    with pytest.raises(starfed.InputError, match=f"analyses.effect: .*{says}"):
        starfed.simulate(study)


@pytest.mark.parametrize(
    ("formula", "variable", "at", "says"),
    [
        ("y ~ arm", "arm", ["low", "drug"], "no level 'drug' of 'arm'"),
        ("y ~ age", "age", ["old"], "'age' is a number in the fit"),
        ("y ~ I(age * (sex == 'f'))", "sex", [], "list its values"),
    ],
)
def test_values_that_do_not_suit_the_fit_end_only_the_margins(files, formula, variable, at, says):
    result = starfed.simulate(job(files, formula, variable, at=at))
    assert result.analyses["main"].converged and says in result.analyses["effect"].details["reason"]
