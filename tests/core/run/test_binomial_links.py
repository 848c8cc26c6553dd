"""The binomial's log and identity links: the maximum where it lies inside, and a failure where it does not."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import starfed
from against_r import binomial_links
from against_r.written import has_r
from starfed_agent.offline.local_job import LocalJob
from starfed_core.analyses.registry import analysis_of
from starfed_core.base.version import Edition
from study import patients
from support import cli, write_job, write_sites

FRAME = patients(450, seed=5).assign(treated=lambda f: 1 * (f.arm == "high"))
TABLE = pd.DataFrame(
    {"treated": [0, 1] * 3, "n": [200, 4000, 100, 3000, 100, 3000], "hits": [1, 4000, 0, 2999, 0, 3000]}
)


def job(folder, link, formula="y ~ treated + smoker", frame=FRAME, model=None, **tables):
    data = {"files": write_sites(folder, frame), "formula": formula}
    return {"data": data | tables.pop("data", {}), "model": {"link": link} | (model or {})} | tables


@pytest.mark.slow
def test_against_glm(tmp_path):
    if not has_r():
        pytest.skip("needs R")
    models = binomial_links.every_model()[6::29]
    binomial_links.fit_in_r(models, tmp_path)
    assert not any(binomial_links.differences(each, tmp_path)[0] for each in models)


@pytest.mark.parametrize("is_secure", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_risks_very_near_0_and_1_are_still_inside(tmp_path, is_secure):
    risks = np.array([1 / 400, 9999 / 10_000])
    for link, effect in (("log", np.log(risks[1] / risks[0])), ("identity", risks[1] - risks[0])):
        result = starfed.simulate(
            job(tmp_path, link, "cbind(hits, n - hits) ~ treated", TABLE, privacy={"secure_sums": is_secure})
        )
        variances = risks * (1 - risks) / [400, 10_000] / (risks**2 if link == "log" else 1)
        assert result.converged and result.model["coefficients"]["treated"] == pytest.approx(effect, abs=1e-6)
        assert result.model["standard_errors"]["treated"] == pytest.approx(np.sqrt(variances.sum()), rel=1e-4)


LINKS = ["identity", "log"] * 2
METHODS = [{"name": "newton"}, {"name": "relay"}, {"name": "lbfgs"}, {"curvature": "none"}]


@pytest.mark.parametrize(
    ("link", "method"), [("log", {}), ("identity", {}), *zip(LINKS, METHODS, strict=True)], ids=str
)
def test_a_level_that_always_has_the_outcome_fails_and_names_the_remedies(tmp_path, link, method):
    result = starfed.simulate(job(tmp_path, link, frame=FRAME.assign(y=FRAME.y | FRAME.treated), method=method))
    assert result.status == "failed" and result.model is None
    assert all(words in result.details["reason"] for words in ("on the boundary", '"poisson"', '"margins"'))


def test_a_level_that_never_has_it_is_a_separation_only_under_the_log_link(tmp_path):
    frame = FRAME.assign(y=FRAME.y * (1 - FRAME.treated))
    assert "on the boundary" in starfed.simulate(job(tmp_path, "identity", frame=frame)).details["reason"]
    assert "perfectly separated" in starfed.simulate(job(tmp_path, "log", frame=frame)).details["reason"]


@pytest.mark.parametrize(("link", "method"), list(zip(LINKS, METHODS, strict=True))[1:], ids=str)
def test_with_a_penalty_other_methods_find_the_minimum(tmp_path, link, method):
    design = np.column_stack([np.ones(len(FRAME)), FRAME.treated, FRAME.smoker])

    def objective(x):
        risks = np.exp(design @ x) if link == "log" else design @ x
        return -np.log(np.where(FRAME.y, risks, 1 - risks)).mean() + 0.05 * x[1:] @ x[1:]

    start = [np.log(0.5) if link == "log" else 0.5, 0, 0]
    best = minimize(objective, start, method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-15}).x
    model = starfed.simulate(job(tmp_path, link, model={"l2": 0.1}, method=method)).model
    assert model["status"] == "converged"
    assert [model["intercept"], *model["coefficients"].values()] == pytest.approx(best, abs=1e-5)


def test_a_released_agent_is_not_asked_since_it_would_fit_the_logit(tmp_path):
    assert analysis_of(LocalJob.load(job(tmp_path, "log")).job).sums.least_edition > Edition.SECOND


def test_a_path_certifies_no_point_beyond_the_boundary(tmp_path):
    tables = {"data": {"holdout": 0.2}, "path": {"l2": [1.0, 1e-4]}}
    assert starfed.simulate(job(tmp_path, "log", **tables)).converged
    result = starfed.simulate(job(tmp_path, "log", frame=FRAME.assign(y=FRAME.y | FRAME.treated), **tables))
    assert result.status == "failed" and "on the boundary" in result.details["reason"]


@pytest.mark.parametrize(("link", "name"), [("log", "risk ratio"), ("identity", "risk difference")])
def test_the_summary_names_the_effects_and_no_release_reads_the_model_as_logit(tmp_path, link, name):
    shown = cli("simulate", write_job(tmp_path, job(tmp_path, link)), "--out", tmp_path / "out")
    assert name in shown.out and "odds" not in shown.out and name in (tmp_path / "out" / "report.html").read_text()
    assert '"format": 3' in (tmp_path / "out" / "model.json").read_text()
