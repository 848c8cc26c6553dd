"""RapDual's default form by columns, where the server does not have the sites' spans."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import reference
from processes import over_grpc
from starfed_agent.offline.local_job import LocalJob
from starfed_core.base import limits
from starfed_core.solvers.tuned import remembered_differences
from starfed_core.solvers.tuned.remembered_images import RememberedImages
from support import converged, flat, weights_of, write_columns

FLAKY = {"response_probability": 0.6, "lost_reply_probability": 0.15, "crash_probability": 0.02}


def correlated(loss, features=9, rows=300, apart=0.01):
    """Every column is nearly a mix of the same two."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, 2)) @ rng.standard_normal((2, features)) + apart * rng.standard_normal(
        (rows, features)
    )
    signal = X[:, 0] - X[:, -1] + rng.logistic(size=rows)
    return X, (signal > 0) * 1.0 if loss == "logistic" else signal


@pytest.mark.parametrize("faults", [{}, FLAKY], ids=["steady", "flaky"])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_correlated_columns_take_about_as_many_passes_as_a_site_has_columns(tmp_path, loss, faults):
    X, y = correlated(loss)
    result = converged({"data": write_columns(tmp_path, X, y), "model": {"loss": loss, "l2": 1e-6}, "faults": faults})
    solve = reference.logistic if loss == "logistic" else reference.least_squares
    assert flat(result.model) == pytest.approx(solve(X, y, l2=1e-6), abs=1e-3)  # the curvature is 1e-5 or so
    assert result.details["variant"] == "remembered differences" and (faults or result.details["rounds"] <= 3 * 10)


@pytest.mark.parametrize("faults", [{}, FLAKY], ids=["steady", "flaky"])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_lasso_on_correlated_columns_is_optimal_with_exact_zeros(tmp_path, loss, faults):
    X, y = correlated(loss, features=15)
    result = converged({"data": write_columns(tmp_path, X, y), "model": {"loss": loss, "l1": 3e-4}, "faults": faults})
    w = flat(result.model)
    gradient = X.T @ reference.residuals(X, y, w, loss) / len(y)
    assert np.where(w[1:] == 0, np.abs(gradient) - 3e-4, np.abs(gradient + 3e-4 * np.sign(w[1:]))).max() < 1e-11
    assert (w == 0).any() and (faults or result.details["rounds"] <= 3 * 80)


def test_bounds_over_grpc_give_the_bounded_least_squares_fit(tmp_path):
    X, y = correlated("squared", apart=0.1)
    model = {"loss": "squared", "intercept": False, "constraint": "box", "lower": -0.3, "upper": 0.2}
    local = LocalJob.load({"data": write_columns(tmp_path, X, y), "model": model})
    outputs = over_grpc(local.job, local.sources(), tmp_path / "out", local.server_data())
    assert weights_of(outputs)[1:] == pytest.approx(lsq_linear(X, y, (-0.3, 0.2), "bvls").x, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("is_wide", [False, True])
def test_a_memory_far_smaller_than_the_blocks_is_enough(tmp_path, monkeypatch, is_wide):
    held, take = [], RememberedImages.take

    def noting(memory, reply):
        take(memory, reply)
        held.append(len(memory.images))

    monkeypatch.setattr(RememberedImages, "take", noting)
    monkeypatch.setattr(remembered_differences, "_WORK_PER_STEP", 300 * 24**2)
    monkeypatch.setattr(limits, "NARROW", 25 if is_wide else 1000)
    X, y = correlated("logistic", features=90, apart=0.3)
    result = converged({"data": write_columns(tmp_path, X, y), "model": {"l2": 1e-3}})
    assert flat(result.model) == pytest.approx(reference.logistic(X, y, l2=1e-3), abs=2e-5)
    assert max(held) == 8 and result.details["rounds"] <= 3 * 150


@pytest.mark.parametrize(("rows", "agents"), [(10**6, 3), (10**6, 10), (10**4, 2), (100, 200)])
def test_the_servers_memory_is_bounded(rows, agents):
    assert 8 * rows * agents * remembered_differences._room(rows, agents) <= limits.MATRIX_BYTES / 2
