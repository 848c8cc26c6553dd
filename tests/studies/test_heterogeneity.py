"""Each site's own estimate, the sites that have none, and the summaries."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from papers import fit, visits
from statsmodels.miscmodels.ordinal_model import OrderedModel

import starfed
from starfed_agent.consent.assessment import assess
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.policy import Policy
from starfed_agent.privacy.safeguards import Safeguards
from starfed_agent.sources.file import FileSource
from starfed_core.maths.meta_analysis import MetaAnalysis
from study import patients
from support import cli, write_job, write_sites

FORMULA, TERM = "y ~ arm + age + smoker + dose", "arm[low]"


def site(seed, **changes):
    frame = patients(120, seed)
    frame = frame.assign(grade=np.digitize(frame.score, [46, 50, 55]), days=np.exp(-frame.score / 10).round(4))
    return frame.assign(**changes)


SITES = {
    "plain": site(1),
    "constant": site(2, smoker=1),
    "collinear": site(3, dose=lambda f: 3 * f.age + 1000, grade=lambda f: f.grade.replace(1, 2)),
    "by_level": site(4, y=lambda f: f.y * (1 - f.smoker)),
    "by_measure": site(5, dose=lambda f: f.dose.clip(lower=220), y=lambda f: f.y.where(f.dose == 220, 1)),
    "outlier": site(6, dose=lambda f: f.dose.where(f.index != f.y.idxmax(), 1e6)),
    "absent": site(7).query("arm != 'low'"),
    "no_reference": site(8).query("arm != 'high'"),
    "aliased": site(9, smoker=lambda f: 1 * (f.arm == "low")),
    "separated": site(10, y=lambda f: f.y * (f.arm != "low")),
    "all_ill": site(11, y=1, score=50.1),
    "tiny": site(12).groupby("arm").head(1),
}


def heterogeneity(of="main", term=TERM):
    return {"kind": "heterogeneity", "of": of, "term": term}


def by_site(result, name):
    """Each one's estimate and error, or else its reason."""
    findings = result.analyses[name].details["findings"]
    reasons = {row["label"]: row.get("remark") for row in findings["figures"][0]["rows"]}
    return {
        row[2]: reasons[row[2]] if row[3] is None else row[3:5] for row in findings["estimates"] if row[0] == "site"
    }


def logistic(frame, formula=FORMULA):
    own = smf.glm(formula, frame, family=sm.families.Binomial()).fit(tol=1e-13)
    return pytest.approx([own.params["arm[T.low]"], own.bse["arm[T.low]"]], rel=1e-5)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    path = tmp_path_factory.mktemp("heterogeneity") / "rows.csv"
    pd.concat(own.assign(site=name) for name, own in SITES.items()).to_csv(path, index=False)
    fits = {
        "main": fit(FORMULA),
        "linear": fit("score ~ arm + age", loss="squared"),
        "cox": fit("Surv(days, y) ~ arm + smoker"),
        "ordinal": fit("grade ~ arm", loss="ordinal"),
        "risks": fit("y ~ arm", link="log"),
        "by_site": fit("y ~ I(site() == 'plain')"),
    }
    own = {f"{name}_sites": heterogeneity(name) for name in fits} | {"misspelt": heterogeneity(term="arm[lwo]")}
    own["by_site_sites"]["term"] = 'I(site() == "plain")'
    return starfed.simulate({"data": {"file": str(path), "split_by": "site"}, "analyses": fits | own})


def test_a_site_gives_its_estimate_whatever_befalls_the_other_terms(result):
    found = by_site(result, "main_sites")
    assert found["plain"] == logistic(SITES["plain"])
    assert found["constant"] == logistic(SITES["constant"], "y ~ arm + age + dose")
    assert found["collinear"] == logistic(SITES["collinear"], "y ~ arm + age + smoker")
    assert found["by_level"] == logistic(SITES["by_level"].query("smoker == 0"), "y ~ arm + age + dose")
    assert found["by_measure"] == logistic(SITES["by_measure"].query("dose == 220"), "y ~ arm + age + smoker")
    assert found["outlier"] == logistic(SITES["outlier"])


def test_a_site_without_an_estimate_is_listed_with_the_reason(result):
    found, own = by_site(result, "main_sites"), result.analyses["main_sites"]
    assert found["absent"] == "it has no row with arm = 'low'"
    assert found["no_reference"] == "it has no row with arm = 'high', the reference"
    assert "aliased" in found["aliased"] and "are separated" in found["separated"]
    assert "same outcome" in found["all_ill"] and found["tiny"] == "it has too few rows"
    assert "fitted exactly" in by_site(result, "linear_sites")["all_ill"]
    (forest,) = own.details["findings"]["figures"]
    assert own.status == "complete" and forest["is_ratio"] and forest["axis"] == "odds ratio"
    assert sum(bool(row.get("remark")) for row in forest["rows"]) == 6
    assert visits(own) == 2 and visits(result) == max(map(visits, result.analyses.values()))


def test_cox_and_ordinal_fits_have_their_sites_estimates_too(result):
    rows = SITES["by_level"].query("smoker == 0")  # no smoker has an event there
    cox = smf.phreg("days ~ arm", rows, status=rows.y, ties="efron").fit()
    assert by_site(result, "cox_sites")["by_level"] == pytest.approx([cox.params[0], cox.bse[0]], rel=1e-5)
    rows = SITES["collinear"]  # it lacks a middle class
    columns = pd.get_dummies(rows.arm, drop_first=True, dtype=float)
    ordinal = OrderedModel(rows.grade, columns, distr="logit").fit(method="newton", disp=False)
    expected = [ordinal.params["low"], ordinal.bse["low"]]
    assert by_site(result, "ordinal_sites")["collinear"] == pytest.approx(expected, rel=1e-4)


def test_a_risk_ratio_is_given_only_where_every_risk_is_within_range(result):
    risks = SITES["plain"].groupby("arm").y.mean()
    found = by_site(result, "risks_sites")
    assert found["plain"][0] == pytest.approx(np.log(risks["low"] / risks["high"]), abs=1e-6)
    assert "boundary" in found["all_ill"] and "separated" in found["separated"]


def test_it_ends_badly_if_the_term_is_unknown_or_no_site_can_estimate_it(result):
    assert "did you mean 'arm[low]'? Its terms are" in result.analyses["misspelt"].details["reason"]
    assert result.analyses["by_site_sites"].status == "failed"


def test_of_two_maxima_of_the_restricted_likelihood_the_higher_is_taken():
    estimates, variances = np.array([0.0, 0.01, 0.02, 9.0, -9.0]), np.array([0.01, 0.01, 0.01, 2.0, 2.0])

    def likelihood(tau2):  # of the differences from the first estimate
        covariance = np.diag(variances[1:] + tau2) + variances[0] + tau2
        differences = estimates[1:] - estimates[0]
        return -np.linalg.slogdet(covariance)[1] - differences @ np.linalg.solve(covariance, differences)

    assert likelihood(0) > likelihood(1e-3)
    best = max(np.linspace(0, 60, 601), key=likelihood)
    assert MetaAnalysis(estimates * 1e-6, variances * 1e-12).reml_tau2() == pytest.approx(best * 1e-12, abs=1e-13)


@pytest.mark.parametrize(
    ("tables", "own", "says"),
    [
        ({"privacy": {"secure_sums": True}}, heterogeneity(), "which secure sums hide"),
        ({"model": {"l2": 0.1}}, heterogeneity(), "'main' has no standard errors"),
        ({}, heterogeneity(term="sex[m]"), "term: the model has no term 'sex[m]'"),
        ({}, heterogeneity(of=[]), "rests on one fit"),
        ({}, {"kind": "heterogeneity", "of": "main"}, "term: Field required"),
    ],
)
def test_what_the_job_alone_shows_is_refused_before_any_site_is_asked(tables, own, says, tmp_path):
    job = {"data": {"files": write_sites(tmp_path, site(0))}, "analyses": {"main": fit(FORMULA), "sites": own}}
    shown = cli("simulate", write_job(tmp_path, job | tables))
    assert shown.code == 2 and "analyses.sites" in shown.err and says in shown.err


def test_a_site_that_refuses_small_pairs_gives_no_standard_error_that_rests_on_one(tmp_path):
    frame = site(0, sex=["f", "m"] * 60, ward=["a", "a"] + ["b", "b"] * 10 + ["a", "b"] * 49)  # one man is in ward a
    frame.to_csv(tmp_path / "a.csv", index=False)
    job = {"analyses": {"main": fit("score ~ sex + ward", loss="squared"), "sites": heterogeneity(term="sex[m]")}}
    source = FileSource("a", tmp_path / "a.csv", Policy(min_level_rows=3, is_standing=True, refuses_pairs=True))
    assert "rules.pairs" in assess(source, LocalJob.load(job).job, "fit", Safeguards())["sites"].refusal.told


@pytest.mark.slow
def test_standing_sites_apply_their_own_rules_and_the_analysis_goes_on(make_study):
    frames = {name: SITES[name] for name in ("plain", "constant", "by_level", "tiny")} | {"guarded": site(13)}
    study = make_study(frames)
    study.configure("by_level", {"min_rows": 100}, approve="rules")  # half of its rows are separated
    study.configure("guarded", {"curvature": False}, approve="rules")
    study.configure("plain", approve="ask")
    job = {"network": {"min_agents": 4}, "analyses": {"main": fit("y ~ arm + smoker"), "sites": heterogeneity()}}
    with study.start().analyst() as hub:
        shown = study.review("plain", id := hub.submit(job))
        assert "this site's own estimate of one coefficient" in shown
        study.approve(id, ["plain"])
        result = hub.result(id)
    found = by_site(result, "sites")
    assert result.analyses["sites"].status == "partial" and found["plain"] == logistic(
        SITES["plain"], "y ~ arm + smoker"
    )
    assert "rules.min_rows" in found["by_level"] and "rules.curvature" in found["guarded"]
    assert "fewer than 10 usable rows" in found["tiny"]
    sent = [each for each in study.audit("by_level") if each.get("operation") == "own_estimate"]
    assert [list(each["values"]) for each in sent] == [["obstacle"]]
