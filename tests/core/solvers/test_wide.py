"""Beyond 1,000 coefficients: sparse matrices for indicators, and a working set for l1."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit, softmax

import reference
from exchanges import recording
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.gap_bounds import LocalModel
from starfed_core.maths.penalties import Penalty
from support import converged, fit, weights_of, write_sites

FLAKY = {"response_probability": 0.7, "lost_reply_probability": 0.1, "crash_probability": 0.03}


def words(loss, rows=400, width=1500):
    rng = np.random.default_rng(0)
    X = sparse.random_array((rows, width), density=0.02, rng=rng, format="lil")
    X[:, :12] = rng.random((rows, 12)) * (rng.random((rows, 12)) < 0.4)
    predictor = X[:, :12] @ (2 * rng.standard_normal(12))
    y = rng.random(rows) < expit(predictor) if loss == "logistic" else predictor + rng.standard_normal(rows)
    return sparse.csr_array(X), y.astype(float)


def lasso_violation(gradient, w, l1):
    return np.where(w == 0, np.abs(gradient) - l1, np.abs(gradient + l1 * np.sign(w))).max()


@pytest.mark.slow
def test_a_factor_of_many_levels_takes_two_passes_and_has_standard_errors(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"unit": rng.permutation(np.arange(3300) % 1100), "z": rng.standard_normal(3300)})
    frame["y"] = frame.z + np.sin(frame.unit) + rng.standard_normal(3300)
    data = {"files": write_sites(tmp_path, frame), "formula": "y ~ z + factor(unit)"}
    result = converged({"data": data, "model": {"loss": "squared"}})
    within = frame - frame.groupby("unit").transform("mean")  # Frisch, Waugh and Lovell
    slope = within.z @ within.y / (within.z @ within.z)
    error = np.sqrt(((within.y - slope * within.z) ** 2).sum() / (3300 - 1101) / (within.z @ within.z))
    assert (result.model["coefficients"]["z"], result.model["standard_errors"]["z"]) == pytest.approx((slope, error))
    assert result.details["rounds"] == 6 and result.details["bytes_up"] < 500_000


@pytest.mark.parametrize("faults", [{}, FLAKY], ids=["steady", "flaky"])
def test_a_wide_lasso_is_the_pooled_one_in_few_passes(faults):
    X, y = words("squared")
    outputs = fit(X, y, {"loss": "squared", "l1": 0.003}, faults=faults)
    assert weights_of(outputs) == pytest.approx(reference.least_squares(X.toarray(), y, l1=0.003), abs=1e-6)
    assert outputs.result.variant == "Newton on a working set" and outputs.result.rounds <= 3 * 20


def test_columns_that_tie_with_those_in_the_model_do_not_hold_up_the_certificate():
    X, y = words("logistic")
    X = sparse.hstack([X, *[X[:, :12]] * 20], format="csr")
    outputs = fit(X, y, {"l1": 0.01})
    w = weights_of(outputs)
    assert lasso_violation(X.T @ reference.residuals(X, y, w, "logistic") / len(y), w[1:], 0.01) < 1e-7
    assert outputs.result.rounds <= 3 * 25


def test_many_classes_on_a_working_set_are_optimal():
    X, y = words("squared", width=600)
    y = np.digitize(y, np.quantile(y, [0.3, 0.7]))
    outputs = fit(X, y, {"loss": "multinomial", "l1": 0.005})
    intercepts, W = outputs.model.weights()
    gradient = X.T @ (softmax(X @ W + intercepts, axis=1) - np.eye(3)[y]) / len(y)
    assert outputs.result.variant == "Newton on a working set" and W.any()
    assert outputs.result.status == "converged" and lasso_violation(gradient, W, 0.005) < 1e-7


def test_secants_take_over_from_a_set_that_grows_too_wide(monkeypatch):
    monkeypatch.setattr("starfed_core.solvers.tuned.working_set._WIDEST", 40)
    X, y = words("squared")
    outputs = fit(X, y, {"loss": "squared", "l1": 0.003, "l2": 0.01})
    assert weights_of(outputs) == pytest.approx(reference.least_squares(X.toarray(), y, 0.01, 0.003), abs=5e-6)
    assert outputs.result.variant == "secants"


def test_no_working_set_is_asked_for_without_curvature():
    with recording() as exchanges:
        fit(*words("squared"), {"loss": "squared", "l1": 0.03}, {"curvature": "none"})
    assert exchanges and not any("set_hessian" in each.reply.vectors for each in exchanges)


@pytest.mark.parametrize(("outside", "holds"), [(0.9, True), (0.995, False), (1.1, False)])
def test_a_set_bounds_the_gap_only_if_its_step_can_free_no_other_coordinate(outside, holds):
    """The step on the set is 0.01, and moves the other gradient entry by at most as much."""
    penalty, ones = Penalty.of(ModelSettings(l1=1.0), np.ones(2, dtype=bool)), np.ones(2)
    model = LocalModel(penalty, np.array([1.0, 0]), np.array([-0.99, outside]), None, ones, ones)
    gap = model.bound_from_set(np.array([True, False]), np.eye(1)).gap
    assert gap == pytest.approx(1e-4) if holds else gap > 1e-2
