"""Cluster-robust errors, Wald tests, likelihood-ratio tests, and a result in a notebook."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.stats import chi2

import starfed
from against_r.written_models import patients
from support import cli, converged

FRAME = patients(3)[::2].reset_index(drop=True)


@pytest.fixture
def fit(tmp_path):
    def fit(formula, out=None, frame=FRAME, model=None, **data):
        frame.to_csv(tmp_path / "all.csv", index=False)
        data |= {"file": str(tmp_path / "all.csv"), "split_by": "site", "formula": formula}
        return converged({"data": data, "model": model or {}}, out and tmp_path / out)

    return fit


def test_clusters_set_the_errors_and_the_tests(fit):
    clusters = {"groups": FRAME.patient.factorize()[0], "use_correction": False}
    pooled = smf.glm("ill ~ arm + age", FRAME, family=sm.families.Binomial()).fit(cov_type="cluster", cov_kwds=clusters)
    result = fit("ill ~ arm + age", cluster="patient")
    assert (
        pytest.approx(np.array([pooled.bse, pooled.pvalues]), rel=1e-5)
        == result.table()[["robust SE", "p"]].to_numpy().T
    )
    inference, wald = result.model["inference"], pooled.wald_test_terms(scalar=True).table
    assert inference["clusters"] == FRAME.patient.nunique()
    assert inference["term_tests"]["arm"]["p_value"] == pytest.approx(wald.pvalue["arm"], rel=1e-5)


def test_the_null_model_keeps_the_offset(fit):
    pooled = smf.glm("visits ~ 1", FRAME, family=sm.families.Poisson(), offset=np.log(FRAME.days)).fit()
    inference = fit("visits ~ age + offset(log(days))", model={"loss": "poisson"}).model["inference"]
    assert (inference["null_deviance"], inference["null_degrees_of_freedom"]) == pytest.approx(
        (pooled.deviance, pooled.df_resid)
    )


def test_two_stored_fits_are_compared(fit, tmp_path):
    small, large = fit("ill ~ age", "small"), fit("ill ~ age + arm", "large")
    statistic = 2 * np.subtract(*(smf.logit(f, FRAME).fit(disp=0).llf for f in ("ill ~ age + arm", "ill ~ age")))
    test = starfed.compare(large, tmp_path / "small")["likelihood_ratio"]
    assert (test["statistic"], test["p_value"]) == pytest.approx((statistic, chi2.sf(statistic, 2)))
    assert test == starfed.compare(small, large)["likelihood_ratio"]
    assert f"{statistic:.6g}" in cli("compare", tmp_path / "small", tmp_path / "large" / "model.json").out


def test_an_estimated_dispersion_gives_the_f_test(fit):
    formulas = ("crp ~ age", "crp ~ age + arm")
    small, large = (smf.ols(each, FRAME).fit() for each in formulas)
    test = starfed.compare(*(fit(each, model={"loss": "squared"}) for each in formulas))["f_test"]
    assert (test["statistic"], test["p_value"], 2) == pytest.approx(large.compare_f_test(small))


def test_fits_that_cannot_be_compared_are_refused(fit):
    gaps = FRAME.assign(u=FRAME.age.where(FRAME.index != 5), v=FRAME.crp.where(FRAME.index != 6))
    small = fit("ill ~ u", frame=gaps)
    for formula, options, says in (
        ("ill ~ age + arm", {}, "different rows"),
        ("ill ~ v + arm", {}, r"different rows \(499 and 499\)"),
        ("rare ~ u + arm", {}, "different labels"),
        ("ill ~ u + arm", {"weights": "w"}, "different labels or weights"),
        ("ill ~ u + arm", {"model": {"link": "probit"}}, "differ in their loss, link"),
        ("ill ~ u + arm", {"model": {"l2": 0.1}}, "no likelihood"),
        ("ill ~ log(u)", {}, "as many coefficients"),
    ):
        with pytest.raises(starfed.InputError, match=says):
            starfed.compare(small, fit(formula, frame=gaps, **options))


def test_a_result_shows_itself_and_users_text_stays_text(fit):
    result = fit("ill ~ arm", frame=FRAME.assign(arm=FRAME.arm.replace("low", "z<script>")))
    page, table = result._repr_html_(), result.table()
    assert "<table" in page and "odds ratio" in page and "z&lt;script&gt;" in page and "<script" not in page
    assert table["odds ratio"]["arm[z<script>]"] == pytest.approx(
        np.exp(result.model["coefficients"]["arm[z<script>]"])
    )
