"""The families beyond the canonical ones, against statsmodels and closed forms, however they are run."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import logit

import starfed
from against_r.written_models import patients
from processes import over_grpc
from starfed_agent.offline.local_job import LocalJob
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.families import family_of
from support import converged, label, write_sites

FRAME = patients(3)[::3].drop(columns="site").reset_index(drop=True)
LINKS, GLM = sm.families.links, sm.families
CASES = {
    "probit": ("ill", {"link": "probit"}, GLM.Binomial(LINKS.Probit())),
    "cloglog": ("ill", {"link": "cloglog"}, GLM.Binomial(LINKS.CLogLog())),
    "trials": ("cbind(hits, n - hits)", {}, GLM.Binomial()),
    "quasi-binomial": ("I(hits / n)", {"dispersion": "estimated"}, GLM.Binomial()),
    "quasi-Poisson": ("visits", {"loss": "poisson", "dispersion": "estimated"}, GLM.Poisson()),
    "gamma": ("cost", {"loss": "gamma"}, GLM.Gamma(LINKS.Log())),
    "given theta": ("visits", {"loss": "negative_binomial", "theta": 2.0}, GLM.NegativeBinomial(alpha=0.5)),
    "negative binomial": ("visits", {"loss": "negative_binomial"}, None),
    "firth": ("rare", {"firth": True}, None),
    "cox": ("Surv(entry, days, died)", {}, None),
}
FLAKY = {"response_probability": 0.7, "lost_reply_probability": 0.1, "crash_probability": 0.02}


def job_for(folder, case, frame=FRAME, terms="age + crp", **data):
    outcome, model, _ = CASES[case]
    return {"data": {"files": write_sites(folder, frame), "formula": f"{outcome} ~ {terms}"} | data, "model": model}


@pytest.mark.parametrize("case", [name for name in CASES if CASES[name][2]])
def test_estimates_errors_and_deviances_are_statsmodels(tmp_path, case):
    outcome, model, family = CASES[case]
    scale = "X2" if "dispersion" in model or case == "gamma" else 1.0
    formula = f"{outcome.replace('cbind(hits, n - hits)', 'hits + I(n - hits)')} ~ age + crp"
    pooled = smf.glm(formula, FRAME, family=family).fit(tol=1e-13, scale=scale)
    result = converged(job_for(tmp_path, case))
    table, inference = result.table(), result.model["inference"]
    assert table.estimate.to_numpy() == pytest.approx(pooled.params.to_numpy(), rel=1e-5)
    assert table.SE.to_numpy() == pytest.approx(pooled.bse.to_numpy(), rel=1e-5)
    assert np.array(result.model["covariance"]["matrix"]) == pytest.approx(pooled.cov_params().to_numpy(), rel=1e-4)
    assert [inference["deviance"], inference["null_deviance"]] == pytest.approx([pooled.deviance, pooled.null_deviance])


def test_theta_is_estimated_with_the_coefficients(tmp_path):
    pooled = smf.negativebinomial("visits ~ age + crp", FRAME).fit(disp=0, maxiter=500, gtol=1e-7)
    model = (result := converged(job_for(tmp_path, "negative binomial"))).model
    assert [*result.table().estimate, 1 / model["theta"]] == pytest.approx(pooled.params.to_numpy(), rel=1e-4)
    assert model["inference"]["aic"] == pytest.approx(pooled.aic) and result.details["rounds"] <= 3 * 40


def test_huge_counts_give_the_gamma_fit_that_they_tend_to(tmp_path):
    frame = FRAME.assign(visits=(FRAME.cost / FRAME.cost.mean() * 1e13).round())
    frame["cost"] = frame.visits
    counted, continuous = (converged(job_for(tmp_path, case, frame)).table() for case in ("negative binomial", "gamma"))
    assert counted.estimate.to_numpy() == pytest.approx(continuous.estimate.to_numpy(), rel=1e-5)


def test_counts_that_are_not_overdispersed_are_sent_to_poisson(tmp_path):
    frame = FRAME.assign(visits=np.random.default_rng(0).binomial(10, 0.3, len(FRAME)))
    result = starfed.simulate(job_for(tmp_path, "negative binomial", frame))
    assert result.status == "failed" and 'loss = "poisson"' in result.details["reason"]


def test_firth_adds_a_half_to_each_cell_of_a_separated_table(tmp_path):
    frame = FRAME.assign(rare=FRAME.ill * (FRAME.arm != "low"))
    job = job_for(tmp_path, "firth", frame, "0 + arm")
    assert "model.firth = true" in starfed.simulate(job | {"model": {}}).details["reason"]
    cells, result = frame.groupby("arm").rare.agg(["sum", "size"]), converged(job)
    assert result.table().estimate.to_numpy() == pytest.approx(
        logit((cells["sum"] + 0.5) / (cells["size"] + 1)), abs=1e-5
    )
    assert result.details["rounds"] <= 3 * 40


@pytest.mark.parametrize("case", ["probit", "cloglog", "trials", "negative binomial", "cox"])
@pytest.mark.parametrize("method", [{}, {"curvature": "none"}], ids=label)
def test_a_separated_level_is_named(tmp_path, case, method):
    frame = FRAME.copy()
    frame.loc[frame.arm == "low", ["ill", "hits", "visits", "died"]] = 0
    result = starfed.simulate(job_for(tmp_path, case, frame, "age + arm") | {"method": method})
    assert result.status == "failed" and "along 'arm[low]'" in result.details["reason"]


@pytest.mark.one_in(3, rest="sweep")
@pytest.mark.slow
@pytest.mark.parametrize("case", [name for name in CASES if name not in ("given theta", "quasi-binomial")])
def test_every_way_to_run_gives_one_answer(tmp_path, case):
    job = job_for(tmp_path, case, terms="scale(age) + cut(crp, c(0, 5, Inf))", where="bmi > 21", cluster="patient")
    plain, secure = converged(job).table(), {"privacy": {"secure_sums": True}}
    methods = [{"curvature": "none"}, *({"name": name} for name in ("newton", "lbfgs", "gem", "varag"))]
    for tables in [secure, secure | {"faults": FLAKY}, {"faults": FLAKY}, *({"method": each} for each in methods)]:
        if case != "firth" or "method" not in tables:
            table = converged(job | tables).table()
            pd.testing.assert_frame_equal(table[["estimate"]], plain[["estimate"]], atol=1e-5)
            errors = [] if tables.get("method") == {"curvature": "none"} else ["SE", "robust SE"]
            assert list(table.filter(like="SE")) == errors
            pd.testing.assert_frame_equal(table[errors], plain[errors], rtol=1e-4)
    local = LocalJob.load(job)
    served = over_grpc(local.job, local.sources(), tmp_path / "out")
    assert list(served.model.coefficients.values()) == pytest.approx(plain.estimate.to_numpy()[-2:], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["negative binomial", "firth", "cox"])
def test_a_run_resumes_to_the_same_answer(tmp_path, case):
    job = job_for(tmp_path, case, terms="poly(age, 2)")
    plain = converged(job)
    for rounds, status in ((plain.details["rounds"] - 7, "incomplete"), (1000, "converged")):
        local = LocalJob.load(job | {"method": {"max_rounds": rounds}})
        served = over_grpc(local.job, local.sources(), tmp_path / "out")
        assert served.result.status == status
    assert served.model.coefficients == pytest.approx(plain.model["coefficients"], rel=1e-4)


@pytest.mark.parametrize("case", ["probit", "cloglog", "gamma", "given theta"])
def test_slope_and_curvature_are_the_losss_derivatives_far_out_too(case):
    family, at = family_of(ModelSettings(**CASES[case][1])), np.linspace(-25, 6, 63)
    for value in [0, 0.3, 1] if family.has_classes else [0.01, 1, 40]:
        labels = np.full(len(at), float(value))
        for function, derivative in ((family.value, family.slope), (family.slope, family.curvature)):
            numeric = (function(at + 1e-5, labels) - function(at - 1e-5, labels)) / 2e-5
            assert derivative(at, labels) == pytest.approx(numeric, rel=1e-5, abs=1e-8)


@pytest.mark.parametrize(
    ("formula", "model", "says"),
    [
        ("visits ~ age", {"loss": "gamma"}, r"a\.csv, line \d+, column 'visits': a label that is not above 0"),
        ("cbind(hits, 3 - hits) ~ age", {}, "not between 0 and the number of trials"),
        ("I(hits / n) ~ age", {}, "give their trials as data.weights"),
        ("cost ~ age", {"loss": "gamma", "link": "inverse"}, "takes 'log'"),
        ("visits ~ age", {"loss": "quasipoisson"}, 'dispersion = "estimated"'),
        ("ill ~ age", {"firth": True, "l2": 0.1}, "no other penalty"),
        ("cost ~ age", {"loss": "squared", "theta": 2.0}, "model.theta does not apply"),
        ("ill ~ age", {"loss": "cox"}, "Surv"),
        ("ill ~ age + strata(sex)", {}, "goes with a Cox model"),
    ],
)
def test_what_does_not_suit_a_family_is_refused_with_the_remedy(tmp_path, formula, model, says):
    with pytest.raises(starfed.InputError, match=says):
        starfed.simulate({"data": {"files": write_sites(tmp_path, FRAME), "formula": formula}, "model": model})
