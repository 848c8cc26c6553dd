"""What an analyst gets from a fit by columns, against statsmodels on the joined table."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.metrics import log_loss, roc_auc_score

import reference
import starfed
from processes import over_grpc
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.policy import Policy
from starfed_agent.sources.file import FileSource
from support import converged, flat, make_data, write_columns

FAMILIES = {"squared": sm.families.Gaussian, "logistic": sm.families.Binomial, "poisson": sm.families.Poisson}
CRASHING = {"response_probability": 0.7, "lost_reply_probability": 0.1, "crash_probability": 0.15}


def values(table):
    return np.array(list(table.values()))


@pytest.mark.parametrize("faults", [{}, CRASHING], ids=["steady", "crashing"])
@pytest.mark.parametrize("loss", FAMILIES)
def test_standard_errors_are_the_pooled_fits(tmp_path, loss, faults):
    X, y = make_data(loss, features=6, raw=True)
    job = {"data": write_columns(tmp_path, X, y), "model": {"loss": loss, "standardize": True}, "faults": faults}
    model, pooled = converged(job).model, sm.GLM(y, sm.add_constant(X), FAMILIES[loss]())
    expected = pooled.fit(tol=1e-13)
    assert flat(model) == pytest.approx(expected.params, rel=1e-7)
    assert values(model["standard_errors"]) == pytest.approx(expected.bse, rel=1e-6)
    assert values(model["inference"]["robust_standard_errors"]) == pytest.approx(
        pooled.fit(cov_type="HC0").bse, rel=1e-5
    )
    assert model["inference"]["deviance"] == pytest.approx(expected.deviance)
    assert model["inference"]["aic"] == pytest.approx(expected.aic + 2 * (loss == "squared"))  # R counts the variance


@pytest.mark.parametrize("intercept", [True, False])
def test_poisson_takes_its_offset_from_the_labels_file(tmp_path, intercept):
    X, y = make_data("poisson")
    data, offset = write_columns(tmp_path, X, y), np.random.default_rng(1).uniform(-1, 1, len(y)) + 9 * intercept
    pd.read_csv(data["labels"]).assign(time=offset).to_csv(data["labels"], index=False)
    job = {"data": data | {"offset": "time"}, "model": {"loss": "poisson", "intercept": intercept}}
    expected = sm.GLM(y, sm.add_constant(X) if intercept else X, sm.families.Poisson(), offset=offset).fit(tol=1e-13)
    model = converged(job).model
    assert flat(model)[not intercept :] == pytest.approx(expected.params, abs=1e-8)
    assert values(model["standard_errors"]) == pytest.approx(expected.bse, rel=1e-6)
    without_span = converged(job | {"method": {"curvature": "none"}}).model
    assert flat(without_span) == pytest.approx(flat(model), abs=1e-7)


def test_a_negative_count_is_named(tmp_path):
    X, y = make_data("poisson")
    with pytest.raises(starfed.InputError, match=r"labels.csv, line 2, column 'y': a negative count"):
        starfed.simulate({"data": write_columns(tmp_path, X, np.append(-1, y[1:])), "model": {"loss": "poisson"}})


@pytest.mark.parametrize("faults", [{}, CRASHING | {"crash_probability": 0.05}], ids=["steady", "crashing"])
def test_held_out_rows_are_scored_by_a_model_that_has_not_seen_them(tmp_path, faults):
    X, y = make_data(features=6)
    result = converged(
        {"data": write_columns(tmp_path, X + 5, y) | {"holdout": 0.25}, "model": {"l2": 0.01}, "faults": faults}
    )
    held_out, training = np.split(np.random.default_rng(0).permutation(len(y)), [60])
    w = reference.logistic(X[training] + 5, y[training], l2=0.01)
    chances, scores = 1 / (1 + np.exp(-w[0] - (X[held_out] + 5) @ w[1:])), result.details["evaluation"]["overall"]
    assert flat(result.model) == pytest.approx(w, abs=2e-5) and (result.details["rows"], scores["rows"]) == (180, 60)
    assert scores["loss"] == pytest.approx(log_loss(y[held_out], chances), abs=1e-6)
    assert scores["auc"] == pytest.approx(roc_auc_score(y[held_out], chances), abs=2e-3)


def test_equal_names_at_two_sites_are_two_terms(tmp_path):
    X, y = make_data("squared", features=4)
    data = write_columns(tmp_path, X, y, 2)
    pd.read_csv(tmp_path / "b.csv").rename(columns={"x2": "x0"}).to_csv(tmp_path / "b.csv", index=False)
    result = converged({"data": data, "model": {"loss": "squared"}})
    assert list(result.model["standard_errors"]) == ["intercept", "a.x0", "x1", "b.x0", "x3"]
    assert flat(result.model) == pytest.approx(reference.least_squares(X, y), abs=1e-9)
    assert any("several sites have a column 'x0'" in note for note in result.details["notes"])


def test_over_grpc_a_site_that_keeps_its_coefficients_keeps_their_errors_too(tmp_path):
    X, y = make_data(features=4, raw=True)
    local = LocalJob.load({"data": write_columns(tmp_path, X, y, 2) | {"ids": "intersect"}})
    sites = {name: FileSource(name, tmp_path / f"{name}.csv", Policy.of_site(release=name == "a")) for name in "ab"}
    outputs = over_grpc(local.job, sites, tmp_path / "out", local.server_data())
    expected = sm.GLM(y, sm.add_constant(X), sm.families.Binomial()).fit(tol=1e-13).bse
    assert values(outputs.model.standard_errors) == pytest.approx(expected[:3], rel=1e-6)
    assert values(sites["b"].own_solution.standard_errors) == pytest.approx(expected[3:], rel=1e-6)
    assert "x2" not in json.dumps(outputs.model.document())


def test_too_few_held_out_rows_do_not_leave_a_site(tmp_path):
    local = LocalJob.load({"data": write_columns(tmp_path, *make_data(), 2) | {"holdout": 0.01}})
    sites = {name: FileSource(name, tmp_path / f"{name}.csv", Policy.of_site()) for name in "ab"}
    with pytest.raises(starfed.InputError, match="fewer than 10 held-out rows"):
        starfed.api.simulate_job(local, sources=sites)
