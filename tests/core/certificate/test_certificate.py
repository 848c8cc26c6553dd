"""A wrong model is never called converged."""

import numpy as np
import pytest
from scipy import sparse

import reference
import starfed
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.gap_bounds import LocalModel
from starfed_core.maths.penalties import Penalty
from starfed_core.runtime.progress import Progress
from starfed_core.solvers.certificate.verdict import Evidence, judge
from starfed_core.solvers.problems.totals import Totals
from support import fit, make_data, weights_of


@pytest.mark.parametrize(
    "method",
    [{}, {"curvature": "none"}, {"steps": "paper"}, {"name": "newton"}, {"name": "lbfgs"}, {"name": "varag"}],
    ids=str,
)
def test_perfect_separation_is_reported(method):
    X, _ = make_data()
    X[:, 0] += 0.3 * np.sign(X[:, 0])
    outputs = fit(X, (X[:, 0] > 0) * 1.0, method=method)
    assert (outputs.result.status, outputs.model) == ("failed", None)
    assert "perfectly separated" in outputs.result.reason


@pytest.mark.parametrize("tolerance", [1e-12, 1e-4])
@pytest.mark.parametrize("loss", ["logistic", "poisson", "multinomial"])
@pytest.mark.parametrize("is_reference_level", [False, True])
def test_one_separating_level_is_reported(loss, is_reference_level, tolerance):
    X, y = make_data(loss)
    level = np.arange(len(y)) % 40 == 0
    y[level] = 0
    outputs = fit(np.column_stack([X, level ^ is_reference_level]), y, {"loss": loss}, {"tolerance": tolerance})
    assert outputs.result.status == "failed" and "separated" in outputs.result.reason


@pytest.mark.parametrize("method", [{"curvature": "none"}, {"curvature": "none", "name": "lbfgs"}], ids=str)
@pytest.mark.parametrize("is_reference_level", [False, True])
def test_one_separating_level_is_not_certified_without_matrices(method, is_reference_level):
    X, y = make_data()
    level = np.arange(len(y)) % 40 == 0
    y[level] = 0
    outputs = fit(np.column_stack([X, level ^ is_reference_level]), y, method=method | {"max_rounds": 600})
    assert outputs.result.status != "converged"
    assert method.get("name") != "lbfgs" or "separated" in outputs.result.reason


def test_a_penalty_cures_separation():
    X, _ = make_data()
    y = (X[:, 0] > 0) * 1.0
    assert weights_of(fit(X, y, {"l2": 1e-6})) == pytest.approx(reference.logistic(X, y, l2=1e-6), rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("curvature", ["auto", "none"])
def test_a_well_fitted_outlier_is_not_separation(curvature):
    X, y = make_data()
    X[0], y[0] = 50 * reference.logistic(X, y)[1:], 1
    assert weights_of(fit(X, y, method={"curvature": curvature})) == pytest.approx(reference.logistic(X, y), abs=1e-6)


@pytest.mark.parametrize("method", [{}, {"curvature": "none"}, {"name": "rpdg"}], ids=str)
def test_a_label_and_features_far_from_zero_lose_no_accuracy(method):
    X, y = make_data("squared")
    found = weights_of(fit(X + 1e7, y + 1e7, {"loss": "squared"}, method))
    assert found[1:] == pytest.approx(reference.least_squares(X, y)[1:], abs=2e-6)


@pytest.mark.one_in(4, rest="slow")
@pytest.mark.parametrize("name", ["rgem", "gem", "saga", "lbfgs"])
@pytest.mark.parametrize("curvature", ["auto", "none"])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-6])
def test_the_certified_gap_bounds_the_true_one_on_nearly_collinear_data(name, curvature, tolerance):
    X, y = make_data()
    X[:, 1] = X[:, 0] + 0.2 * X[:, 1]
    outputs = fit(X, y, {"l2": 1e-3}, {"name": name, "curvature": curvature, "tolerance": tolerance})
    best = reference.logistic_objective(X, y, reference.logistic(X, y, l2=1e-3), l2=1e-3)
    true_gap = (reference.logistic_objective(X, y, weights_of(outputs), l2=1e-3) - best) / (np.log(2) - best)
    assert true_gap <= outputs.result.certificate.gap + 1e-14 <= tolerance + 1e-14


def test_collinear_and_constant_columns_are_named():
    X, y = make_data()
    outputs = fit(np.column_stack([X, X[:, 0] - 2 * X[:, 1], np.full(len(y), 0.1)]), y)
    assert outputs.model.inference.collinear == ["1", "2", "5", "6"]
    assert outputs.model.aliased == ["5", "6"] and outputs.model.coefficients["6"] == 0
    assert outputs.result.objective == pytest.approx(reference.logistic_objective(X, y, reference.logistic(X, y)))


@pytest.mark.parametrize("curvature", ["auto", "none"])
def test_a_penalty_that_zeroes_everything_converges(curvature):
    X, y = make_data()
    assert not weights_of(fit(X, y, {"l1": 10, "intercept": False}, {"curvature": curvature})).any()


def test_an_exact_fit_converges():
    X, _ = make_data()
    assert weights_of(fit(X, 2 + X[:, 0], {"loss": "squared"})) == pytest.approx([2, 1, 0, 0, 0], abs=1e-9)


def test_max_rounds_ends_as_incomplete_and_the_model_says_so():
    outputs = fit(*make_data(), method={"max_rounds": 10})
    assert (outputs.result.status, outputs.result.rounds) == ("incomplete", 10)
    assert outputs.result.certificate is None and outputs.model.status == "incomplete"


def test_an_unbounded_function_is_not_certified():
    slope = starfed.LocalFunction(2, lambda x: (x[0] ** 2 + x[1], [2 * x[0], 1]))
    assert not starfed.simulate({"method": {"max_rounds": 300}}, functions={"a": slope}).converged


def test_wide_sparse_data_sends_no_matrix_and_only_the_columns_held():
    rng = np.random.default_rng(0)
    X = sparse.random_array((150, 20_000), density=5e-4, rng=rng, format="csr")
    y = rng.integers(2, size=150) * 1.0
    outputs = fit(X, y, {"l2": 1e-3})
    assert outputs.result.bytes_up / outputs.result.rounds < 8 * 1000
    w = weights_of(outputs)
    X = X[:, : len(w) - 1]
    residuals = reference.residuals(X, y, w, "logistic") / len(y)
    assert np.abs(X.T @ residuals + 1e-3 * w[1:]).max() < 1e-8 and abs(residuals.sum()) < 1e-8
    with pytest.raises(starfed.InputError, match="too wide"):
        fit(X, y, {"l2": 1e-3}, {"name": "newton"})


@pytest.mark.parametrize("seed", range(8))
def test_narrow_problems_take_at_most_30_passes_whatever_the_scales(seed):
    loss = ["logistic", "poisson", "multinomial", "squared"][seed % 4]
    X, y = make_data(loss, rows=900, features=40, seed=seed, raw=True)
    order = np.argsort(y)
    result = fit(X[order], y[order], {"loss": loss}, sites=6).result
    assert result.status == "converged" and result.rounds <= 30 * 6


@pytest.mark.parametrize("model", [ModelSettings(), ModelSettings(l1=1e-60)], ids=["plain", "l1"])
def test_a_point_so_far_out_that_rounding_swallows_its_step_is_not_certified(model):
    x, penalty = np.array([1e60]), Penalty.of(model, np.ones(1, dtype=bool))
    local = LocalModel(penalty, x, np.array([0.3]), np.zeros((1, 1)), np.zeros(1), np.ones(1))
    totals = Totals(x, 3e59, local.gradient, local.hessian, local.diagonal, None, None, None, None)
    with pytest.raises(StopIteration) as judged:
        next(judge(Evidence(totals, (0.7, 0.7), local.bound(), local), 1e-12, Progress()))
    assert judged.value.value.ending is None
