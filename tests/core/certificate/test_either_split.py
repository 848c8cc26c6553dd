"""Separation and collinearity are judged alike, whether the data is split by rows or by columns."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import reference
import starfed
from starfed.api import simulate_job
from starfed_agent.data.table import array_table
from starfed_agent.offline.local_job import LocalJob, table_source
from starfed_agent.privacy.policy import Policy
from starfed_agent.sources.file import FileSource
from support import fit, flat, frame_of, make_data, weights_of, write_columns, write_sites


@pytest.fixture(params=["rows", "columns"])
def fit_split(request, tmp_path):
    def fit(X, y, model=None, **method):
        if request.param == "rows":
            data = {"files": write_sites(tmp_path, frame_of(X, y)), "label": "y"}
        else:
            data = write_columns(tmp_path, X, y)
        return starfed.simulate({"data": data, "model": model or {}, "method": method})

    return fit


def with_separated_level(is_reference_level, rows=6):
    X, y = make_data()
    y[:rows] = 0
    return np.column_stack([X, (np.arange(len(y)) < rows) ^ is_reference_level]), y


@pytest.mark.parametrize("tolerance", [1e-12, 1e-6, 1e-2])
@pytest.mark.parametrize("is_reference_level", [False, True])
def test_a_level_whose_rows_have_one_label_is_named_as_separation(fit_split, is_reference_level, tolerance):
    result = fit_split(*with_separated_level(is_reference_level), tolerance=tolerance)
    assert (result.status, result.model) == ("failed", None)
    assert "some rows are perfectly separated" in result.details["reason"] and result.details["rounds"] < 200


@pytest.mark.parametrize("tolerance", [1e-6, 0.5])
@pytest.mark.parametrize("is_reference_level", [False, True])
def test_without_matrices_such_a_level_is_never_certified(fit_split, is_reference_level, tolerance):
    X, y = with_separated_level(is_reference_level, rows=1)
    assert not fit_split(X, y, curvature="none", tolerance=tolerance, max_rounds=2500).converged


@pytest.mark.parametrize("tolerance", [1e-6, 1e-2, 0.5])
def test_lbfgs_without_matrices_names_a_separated_reference_level_at_any_tolerance(tolerance):
    method = {"name": "lbfgs", "curvature": "none", "tolerance": tolerance}
    assert "some rows are perfectly separated" in fit(*with_separated_level(True, rows=1), method=method).result.reason


def test_a_separation_that_takes_columns_of_two_sites_is_found(fit_split):
    X, y = with_separated_level(False)
    X[:, 4] += X[:, 0]
    assert "separated" in fit_split(X, y, tolerance=1e-6).details["reason"]


def test_complete_separation_is_told_from_that_of_some_rows(fit_split):
    X, _ = make_data()
    assert "the data are perfectly separated" in fit_split(X, (X[:, 0] + X[:, 3] > 0) * 1.0).details["reason"]


@pytest.mark.parametrize("curvature", ["auto", "none"])
def test_a_level_with_one_row_of_the_other_label_and_a_far_outlier_are_no_separation(fit_split, curvature):
    X, y = with_separated_level(False)
    y[0] = 1
    X[-1, :4], y[-1] = 40 * reference.logistic(X, y)[1:5], 1
    result = fit_split(X, y, curvature=curvature)
    assert result.converged and flat(result.model) == pytest.approx(reference.logistic(X, y), abs=1e-5)


@pytest.mark.one_in(4, rest="slow")
@pytest.mark.parametrize("loss", ["logistic", "squared"])
@pytest.mark.parametrize(
    ("extra", "named"),
    [
        (lambda X: 2 * X[:, 0], ["x0", "x5"]),
        (lambda X: 1e6 * X[:, 4], ["x4", "x5"]),
        (lambda X: X[:, 0] - 1e-3 * X[:, 2] + 7, ["x0", "x2", "x5"]),
        (lambda X: np.full(len(X), 0.1), ["x5"]),
    ],
    ids=["at another site", "at the same site", "over three sites", "constant"],
)
def test_collinear_columns_are_named(fit_split, loss, extra, named):
    X, y = make_data(loss, features=5)
    result = fit_split(np.column_stack([X, extra(X)]), y, {"loss": loss})
    assert result.converged and result.model["inference"]["collinear"] == named
    assert any("not determined" in note and repr(named[0]) in note for note in result.details["notes"])
    solve = reference.logistic if loss == "logistic" else reference.least_squares
    predictor = np.column_stack([np.ones(len(y)), X, extra(X)]) @ flat(result.model)
    assert predictor == pytest.approx(np.column_stack([np.ones(len(y)), X]) @ solve(X, y), abs=1e-5)


def test_columns_that_are_merely_correlated_are_not_named_and_the_certificate_is_by_curvature(fit_split):
    X, y = make_data("squared")
    X[:, 3] = X[:, 0] + 0.2 * X[:, 3]
    result = fit_split(X, y, {"loss": "squared"})
    assert result.details["certificate"]["kind"] == "curvature" and not result.details["notes"]


def test_a_factor_that_two_sites_both_determine_is_named_by_its_levels(tmp_path):
    X, y = make_data("squared", features=2)
    data = write_columns(tmp_path, X, y, 2)
    for name, column, levels in (("a", "ward", ["east", "north", "west"]), ("b", "wing", ["old", "new", "new"])):
        site = pd.read_csv(tmp_path / f"{name}.csv")
        site.assign(**{column: np.array(levels)[site.id.str[1:].astype(int) % 3]}).to_csv(
            tmp_path / f"{name}.csv", index=False
        )
    local = LocalJob.load({"data": data, "model": {"loss": "squared"}})
    assert simulate_job(local).model.inference.collinear == ["intercept", "ward[north]", "ward[west]", "wing[old]"]
    withholding = {name: FileSource(name, tmp_path / f"{name}.csv", Policy.of_site()) for name in "ab"}
    assert simulate_job(local, sources=withholding).model.inference.collinear == ["intercept", "ward", "wing"]


def test_without_matrices_the_result_says_that_collinearity_was_not_checked(fit_split):
    result = fit_split(*make_data("squared"), {"loss": "squared"}, curvature="none")
    assert result.converged and "collinear columns go unnoticed" in result.details["notes"][0]


def test_a_rare_outcome_over_long_exposures_is_no_separation():
    X, y = make_data("poisson")
    table = array_table(np.column_stack([X, np.full(len(y), np.log(1e8))]), y * (np.arange(len(y)) > 0))
    job = {"data": {"label": "label", "offset": "5"}, "model": {"loss": "poisson"}, "method": {"curvature": "none"}}
    table.columns["1"].values[0] *= 0
    table.columns["5"].values[0] = -5  # next to no exposure, so this row is saturated and the curvature is probed
    found = weights_of(simulate_job(LocalJob.load(job), sources={"a": table_source("a", table)}))
    expected = sm.GLM(y[1:], sm.add_constant(X[1:]), sm.families.Poisson()).fit(tol=1e-13).params
    assert found == pytest.approx(expected - [np.log(1e8), 0, 0, 0, 0], abs=1e-6)
