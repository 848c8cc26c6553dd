"""Contrasts and joint tests of a study's fit, and the errors of a stored model's predictions."""

import csv
import io
import json

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from papers import fit, visits

import starfed
from against_r import contrasts, heterogeneity
from against_r.written import has_r
from study import patients
from support import cli, write_job, write_sites

FRAME = patients(400).assign(year=lambda f: 2010 + f.index % 7, half=lambda f: f.index % 2)
FRAME = FRAME.assign(t=FRAME.year - 2013)
GAPPED = "!(arm == 'high' & sex == 'm')"
IN_MEN = {"arm[low]": 1, "arm[low]:sex[m]": 1}
CUBIC = ["year", "I(year^2)", "I(year^3)"]
ANALYSES = {
    "main": fit("y ~ arm * sex + age"),
    "cubic": fit(f"score ~ arm + {' + '.join(CUBIC)}", loss="squared", errors="robust"),
    "gapped": fit("score ~ arm * sex", {"where": GAPPED}, loss="squared"),
    "ridge": fit("y ~ age", l2=0.01),
    "of_main": {
        "contrasts": {"men": IN_MEN, "high": {"SEX[m] : arm[low]": 2, "arm[low]": 2}, "odds": {"intercept": 1}},
        "tests": {"interaction": ["arm:sex"], "repeated": ["men", "high"]},
    },
    "of_cubic": {
        "contrasts": {"step": {name: 2014**power - 2013**power for power, name in enumerate(CUBIC, 1)}},
        "tests": {"years": CUBIC},
    },
    "of_gapped": {
        "contrasts": {"women": {"arm[low]": 1}, "men": IN_MEN, "sex in low": {"sex[m]": 1, "arm[low]:sex[m]": 1}},
        "tests": {"sex": ["sex"]},
    },
    "misspelt": {"of": "main", "contrasts": {"men": {"arm[lwo]": 1}}},
}


def study_of(files, analyses):
    tables = {
        name: own if "data" in own else {"kind": "contrasts", "of": name.removeprefix("of_")} | own
        for name, own in analyses.items()
    }
    return {"data": {"files": files}, "analyses": tables}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("contrasts")


@pytest.fixture(scope="module")
def result(out):
    return starfed.simulate(study_of(write_sites(out, FRAME), ANALYSES), out / "out")


def figures(result, name):
    return {tuple(row[:2]): row[3:] for row in result.analyses[name].details["findings"]["estimates"]}


def as_tested(test):
    return [float(np.ravel(each)[0]) for each in (test.effect, test.sd, *test.conf_int()[0], test.pvalue)]


@pytest.fixture(scope="module")
def logistic():
    return smf.glm("y ~ arm * sex + age", FRAME, family=sm.families.Binomial()).fit(tol=1e-13)


@pytest.fixture(scope="module")
def centred():
    return smf.ols("score ~ arm + t + I(t**2) + I(t**3)", FRAME).fit(cov_type="HC0", use_t=True)


def test_an_effect_within_a_subgroup_comes_with_its_ratio_and_costs_no_visit(result, logistic, out):
    found, expected = figures(result, "of_main"), as_tested(logistic.t_test("arm[T.low] + arm[T.low]:sex[T.m]"))
    assert found["contrast", "men"] == pytest.approx(expected, rel=1e-5)
    assert [found["ratio", "men"][at] for at in (0, 2, 3)] == pytest.approx(np.exp(expected)[[0, 2, 3]], rel=1e-5)
    assert found["contrast", "high"][0] == pytest.approx(2 * expected[0], rel=1e-5) and ("ratio", "odds") not in found
    joint = logistic.wald_test("arm[T.low]:sex[T.m], arm[T.placebo]:sex[T.m]", scalar=True)
    assert found["chisq", "interaction"][::4] == pytest.approx([joint.statistic, joint.pvalue], rel=1e-5)
    assert found["df", "repeated"][0] == 1 and found["chisq", "repeated"][4] == pytest.approx(expected[4], rel=1e-5)
    assert visits(result.analyses["of_main"]) == 0
    assert "contrast,men,," in (out / "out" / "of_main" / "estimates.csv").read_text()


def test_a_raw_cubic_in_the_year_keeps_its_digits_and_its_robust_t(result, centred):
    found = figures(result, "of_cubic")
    assert found["contrast", "step"] == pytest.approx(as_tested(centred.t_test([0, 0, 0, 1, 1, 1])), rel=1e-5)
    joint = centred.f_test(np.eye(6)[3:])
    assert found["f", "years"][::4] == pytest.approx([joint.fvalue, joint.pvalue], rel=1e-5)


def test_beside_an_empty_cell_only_what_the_rows_determine_is_estimated(result):
    found, means = figures(result, "of_gapped"), FRAME.groupby(["arm", "sex"]).score.mean()
    assert found["contrast", "women"][0] == pytest.approx(means["low", "f"] - means["high", "f"])
    assert found["contrast", "sex in low"][0] == pytest.approx(means["low", "m"] - means["low", "f"])
    assert found["contrast", "men"][0] is None and found["f", "sex"][0] is None
    assert any("of_gapped: the contrast 'men' is not estimable" in each for each in result.details["notes"])


def test_a_level_that_no_site_has_is_refused_with_the_fits_terms(result):
    own = result.analyses["misspelt"]
    assert own.status == "refused" and "did you mean 'arm[low]'? Its terms are 'intercept'" in own.details["reason"]


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        ({"contrasts": {"a": {"dose": 1}}}, "contrasts.a: the model has no term 'dose'. Its terms are 'arm', 'sex'"),
        ({"contrasts": {"a": {"arm[low]:age": 1}}}, "no term 'arm[low]:age'"),
        ({"tests": {"a": ["dose"]}}, "tests.a: the model has no term 'dose'"),
        ({"contrasts": {"a": {"age": 0}}}, "needs a weight that is not 0"),
        ({"contrasts": {"a": {"age": "1"}}}, "should be a valid number"),
        ({}, "it needs contrasts or tests"),
        ({"of": "ridge", "contrasts": {"a": {"age": 1}}}, "'ridge' has no standard errors"),
        ({"of": ["main", "ridge"], "contrasts": {"a": {"age": 1}}}, "rests on one fit"),
    ],
)
def test_what_the_job_alone_shows_is_refused_before_any_site_is_asked(keys, says, tmp_path):
    job = study_of(
        write_sites(tmp_path, FRAME.head(9)), {n: ANALYSES[n] for n in ("main", "ridge")} | {"of_main": keys}
    )
    shown = cli("simulate", write_job(tmp_path, job))
    assert shown.code == 2 and "analyses.of_main" in shown.err and says in shown.err


def test_predict_adds_errors_and_intervals_only_when_asked(result, logistic, out):
    FRAME.head(4).assign(age=[40, None, 60, 95]).to_csv(new := out / "new.csv", index=False)
    plain, more = (cli("predict", out / "out" / "main", new, *flags).out for flags in ([], ["--se-fit"]))
    assert plain.splitlines()[0] == "prediction,probability" and more.splitlines()[2] == ",,,,,,"
    assert all(long.startswith(short) for short, long in zip(plain.splitlines(), more.splitlines(), strict=True))
    expected = logistic.get_prediction(FRAME.iloc[[0, 2, 3]].assign(age=[40, 60, 95])).summary_frame()
    rows = [row for row in csv.DictReader(io.StringIO(more)) if row["link"]]
    found = [[float(row[name]) for name in ("probability", "std_error", "conf_low", "conf_high")] for row in rows]
    assert np.array(found) == pytest.approx(expected.to_numpy(), rel=1e-5)
    in_python = starfed.predict(result.analyses["main"], new, se_fit=True)
    assert in_python["std_error"] == [found[0][1], None, found[1][1], found[2][1]]


def test_a_new_rows_interval_is_precise_on_raw_scales(result, centred, out):
    columns = starfed.predict(out / "out" / "cubic", out / "a.csv", interval="prediction", level=0.8)
    expected = centred.get_prediction(FRAME).summary_frame(alpha=0.2).head(len(columns["prediction"]))
    assert columns["std_error"] == pytest.approx(expected.mean_se.tolist(), rel=1e-5)
    assert columns["pred_low"] == pytest.approx(expected.obs_ci_lower.tolist(), rel=1e-5)


def test_a_prediction_for_an_empty_cell_has_no_error(result, out):
    errors = starfed.predict(result.analyses["gapped"], out / "a.csv", se_fit=True)["std_error"]
    rows = FRAME.head(len(errors))
    assert [each is None for each in errors] == ((rows.arm == "high") & (rows.sex == "m")).tolist()


def test_predict_says_why_it_has_no_errors(result, out):
    def refusal(model, *flags):
        shown = cli("predict", model, out / "a.csv", *flags)
        assert shown.code == 2 and not shown.out
        return shown.err

    assert "stores no covariance, since its fit had no standard errors" in refusal(out / "out" / "ridge", "--se-fit")
    assert "needs the squared loss" in refusal(out / "out" / "main", "--interval", "prediction")
    assert "between 0 and 1" in refusal(out / "out" / "main", "--level", "95")
    older = json.loads((out / "out" / "cubic" / "model.json").read_text())
    del older["covariance"]["root"]
    (out / "older.json").write_text(json.dumps(older))
    assert "too few digits" in refusal(out / "older.json", "--se-fit")


@pytest.mark.slow
@pytest.mark.parametrize("kind", [contrasts, heterogeneity], ids=["contrasts", "heterogeneity"])
def test_some_families_agree_with_r(kind, tmp_path):
    if not has_r():
        pytest.skip("Rscript with survival, MASS, sandwich and brglm2 is not installed")
    families = ["counting process", "ordinal", "negative binomial" if kind is heterogeneity else "multinomial"]
    kind.fit_in_r(cases := [contrasts.Case(family, seed) for seed, family in enumerate(families, 1)], tmp_path)
    assert not [fault for case in cases for fault in kind.differences(case, tmp_path)]
