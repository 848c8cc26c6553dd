"""Every method against an independent answer."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, sparse
from scipy.special import logsumexp
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC

import reference
import starfed
from starfed import InputError
from support import PAPERS, fit, label, make_data, shards, weights_of

FLAKY = {"response_probability": 0.5, "lost_reply_probability": 0.1}
RIDGE = {"l2": 0.1, "intercept": False}


VARIANTS = [
    *({"name": name, "steps": steps} for name in PAPERS for steps in ("auto", "paper")),
    *({"name": name} for name in ("rapgrad", "scaffold", "saga", "lbfgs", "newton")),
    {"name": "rgem", "steps": "paper", "start": "exact"},
    {"name": "rgem", "extrapolation": "difference"},
    {"name": "rgem", "curvature": "none"},
    {"name": "rgem", "stochastic": True},
    {"name": "rgem", "stochastic": True, "steps": "paper"},
    {"name": "rpdg", "sampling": "weighted", "steps": "paper"},
    {"name": "varag", "stochastic": True},
    {"name": "varag", "stochastic": True, "steps": "paper", "late_batch": 40},
    {"name": "varag", "error_bound": 0.1, "steps": "paper"},
    {"name": "ssnm", "sampling": "uniform"},
    {"name": "newton", "incremental": True},
]


@pytest.mark.one_in(4, rest="slow")
@pytest.mark.parametrize("method", VARIANTS, ids=label)
def test_reaches_the_pooled_fit_through_unanswered_signals_and_lost_replies(method):
    X, y = make_data()
    outputs = fit(X, y, RIDGE, method, faults=FLAKY)
    assert weights_of(outputs) == pytest.approx(reference.logistic(X, y, **RIDGE), abs=2e-6)
    assert outputs.result.signals > 1.5 * outputs.result.rounds


@pytest.mark.one_in(4, rest="slow")
@pytest.mark.parametrize("curvature", ["auto", "none"])
@pytest.mark.parametrize("name", [*PAPERS, "lbfgs"])
def test_auto_needs_no_scaling_and_no_penalty(name, curvature):
    X, y = make_data(raw=True, seed=3)
    found = weights_of(fit(X, y, method={"name": name, "curvature": curvature}))
    assert found == pytest.approx(sm.Logit(y, sm.add_constant(X)).fit(disp=0, tol=1e-12).params, rel=1e-4)


@pytest.mark.parametrize("name", PAPERS)
def test_paper_steps_without_strong_convexity(name):
    X, y = make_data("squared")
    outputs = fit(X, y, {"loss": "squared", "l1": 0.1}, {"name": name, "steps": "paper", "tolerance": 1e-9})
    assert weights_of(outputs) == pytest.approx(reference.least_squares(X, y, l1=0.1), abs=1e-4)
    says_so = any("perturbed" in note for note in outputs.result.notes)
    assert says_so == (name not in ("gem", "pdg", "varag"))


@pytest.mark.parametrize("curvature", ["auto", "none"])
@pytest.mark.parametrize("as_sparse", [False, True])
@pytest.mark.parametrize("penalty", [{"l1": 0.03}, {"l1": 0.03, "l2": 0.02}], ids=label)
def test_lasso_and_elastic_net_have_exact_zeros(penalty, as_sparse, curvature):
    X, y = make_data(features=10)
    X[np.abs(X) < 0.5] = 0
    found = weights_of(fit(sparse.csr_array(X) if as_sparse else X, y, penalty, {"curvature": curvature}))
    expected = reference.logistic(X, y, **penalty)
    assert found == pytest.approx(expected, abs=1e-6)
    assert list(found == 0) == list(expected == 0) and (found == 0).any()


def test_standardize_penalises_standardised_features_and_reports_raw_ones():
    X, y = make_data(raw=True)
    found = weights_of(fit(X, y, {"l2": 0.1, "standardize": True}))
    expected = reference.logistic((X - X.mean(axis=0)) / X.std(axis=0), y, l2=0.1)
    assert found[1:] * X.std(axis=0) == pytest.approx(expected[1:], abs=1e-6)
    assert found[0] + found[1:] @ X.mean(axis=0) == pytest.approx(expected[0], abs=1e-6)


@pytest.mark.parametrize("method", [{}, {"curvature": "none"}, {"name": "varag"}, {"name": "rpdg"}], ids=label)
def test_poisson_copes_with_large_counts(method):
    X, _ = make_data()
    y = np.random.default_rng(0).poisson(np.exp(6 + 1.5 * X[:, 0])).astype(float)
    expected = sm.GLM(y, sm.add_constant(X), sm.families.Poisson()).fit(tol=1e-13).params
    assert weights_of(fit(X, y, {"loss": "poisson"}, method)) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("curvature", ["auto", "none"])
def test_penalised_multinomial_matches_scikit_learn(curvature):
    X, y = make_data("multinomial")
    intercepts, coefficients = fit(X, y, {"loss": "multinomial", "l2": 0.01}, {"curvature": curvature}).model.weights()
    expected = LogisticRegression(alpha=0.01 * len(y), solver="newton-cg", tol=1e-12).fit(X, y)
    assert pytest.approx(expected.coef_, abs=1e-5) == coefficients.T
    assert intercepts == pytest.approx(expected.intercept_, abs=1e-5)


@pytest.mark.parametrize("scale", [1, 300])
def test_huber_sets_its_clipped_residuals_to_zero(scale):
    X, y = make_data("huber")
    w = weights_of(fit(X, scale * y, {"loss": "huber"}))
    clipped = np.clip(reference.residuals(X, scale * y, w, "squared"), -1.345, 1.345)
    assert sm.add_constant(X).T @ clipped / len(y) == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize(
    "method",
    [{}, {"name": "rpdg", "tolerance": 1e-4}, {"name": "rpdg", "steps": "paper", "tolerance": 1e-2}],
    ids=label,
)
def test_smoothing_certifies_the_true_hinge(method):
    X, y = make_data()
    outputs = fit(X, y, {"loss": "hinge", "l2": 0.1}, method)
    svm = SVC(C=1 / (0.1 * len(y)), kernel="linear", tol=1e-9).fit(X, y)

    def objective(w):
        return np.maximum(1 - (2 * y - 1) * (X @ w[1:] + w[0]), 0).mean() + 0.05 * w[1:] @ w[1:]

    best, found = objective(np.append(svm.intercept_, svm.coef_)), objective(weights_of(outputs))
    assert outputs.result.objective == pytest.approx(found, abs=1e-12)
    assert (found - best) / (1 - best) <= outputs.result.certificate.gap <= method.get("tolerance", 1e-6)


SETS = {
    "nonnegative": ({}, [(0, None)], ()),
    "box": ({"lower": -0.1, "upper": 0.2}, [(-0.1, 0.2)], ()),
    "ball": ({"radius": 0.3}, [(None, None)], {"type": "ineq", "fun": lambda w: 0.09 - w[1:] @ w[1:]}),
    "simplex": ({}, [(0, None)], {"type": "eq", "fun": lambda w: w[1:].sum() - 1}),
}


@pytest.mark.parametrize(
    ("constraint", "method"),
    [
        *((constraint, {"curvature": curvature}) for constraint in SETS for curvature in ("auto", "none")),
        *(("box", {"name": name}) for name in PAPERS[1:]),
        *(("simplex", {"name": name, "geometry": "entropy", "tolerance": 1e-8}) for name in PAPERS[:5]),
    ],
    ids=label,
)
def test_constraint_sets_match_slsqp(constraint, method):
    X, y = make_data("squared", seed=1)
    keys, bounds, constraints = SETS[constraint]
    expected = optimize.minimize(
        lambda w: 0.5 * np.mean(reference.residuals(X, y, w, "squared") ** 2),
        np.full(5, 0.1),
        method="SLSQP",
        bounds=[(None, None), *bounds * 4],
        constraints=constraints,
        tol=1e-15,
    ).x
    assert np.abs(expected - reference.least_squares(X, y)).max() > 0.05  # the constraint binds
    found = weights_of(fit(X, y, {"loss": "squared", "constraint": constraint, **keys}, method))
    assert found == pytest.approx(expected, abs=2e-4 if "geometry" in method else 2e-6)


@pytest.mark.parametrize(
    ("kind", "smoothing", "method"),
    [
        ("scad", None, {}),
        ("mcp", 1e-2, {}),
        ("scad", 1e-2, {"steps": "paper", "inner": "tuned"}),
        ("mcp", None, {"steps": "paper", "full_batch": True, "inner": 0.2}),
    ],
    ids=label,
)
def test_rapgrad_finds_a_stationary_point(kind, smoothing, method):
    X, y = make_data("squared", features=6)
    model = {"loss": "squared", "penalty": kind, "l1": 0.15} | ({"smoothing": smoothing} if smoothing else {})
    outputs = fit(X, y, model, method, faults=FLAKY)
    w = weights_of(outputs)
    gradient = X.T @ reference.residuals(X, y, w, "squared") / len(y)
    assert reference.folded_kkt(gradient, w[1:], kind, 0.15, smoothing) < 1e-5
    assert (outputs.result.method, outputs.result.certificate.kind) == ("rapgrad", "stationarity")


@pytest.mark.parametrize("method", [{}, {"estimator": 2}, {"steps": "paper", "tolerance": 1e-9}], ids=label)
def test_katyusha_minimises_the_smooth_worst_site_loss(method):
    X, y = make_data()

    def objective(x):
        losses = [reference.logistic_objective(X[rows], y[rows], np.append(0, x)) for rows in shards(len(y))]
        return logsumexp(5 * np.array(losses), b=1 / 3) / 5 + 0.05 * x @ x

    expected = optimize.minimize(objective, np.zeros(4), method="BFGS", tol=1e-10)
    outputs = fit(X, y, RIDGE | {"objective": "worst_site", "sharpness": 5}, method, faults=FLAKY)
    assert weights_of(outputs)[1:] == pytest.approx(expected.x, abs=5e-5)
    assert outputs.result.objective == pytest.approx(expected.fun, abs=1e-9)


def test_fedavg_drifts_and_is_not_called_converged():
    X, y = make_data()
    order = np.argsort(y)
    outputs = fit(X[order], y[order], RIDGE, {"name": "fedavg"})
    assert np.abs(weights_of(outputs, "incomplete") - reference.logistic(X, y, **RIDGE)).max() > 1e-3


def test_fedavg_with_one_local_step_is_gradient_descent():
    X, y = make_data()
    found = weights_of(fit(X, y, RIDGE, {"name": "fedavg", "local_steps": 1}))
    assert found == pytest.approx(reference.logistic(X, y, **RIDGE), abs=2e-6)


def test_samples_are_counted_and_fewer_than_the_rows_at_first():
    X, y = make_data(rows=30_000)
    result = fit(X, y, RIDGE, {"stochastic": True, "steps": "paper", "max_rounds": 100}).result
    assert 90 <= result.samples < len(y) / 4


@pytest.mark.parametrize("method", [{"name": "rgem"}, {"name": "varag", "horizon": 14}], ids=label)
def test_a_stream_nears_the_answer_but_is_never_certified(method):
    def stream(centre):
        def sample(x, count, rng):
            apart = x - centre - rng.standard_normal((count, 2))
            return 0.5 * np.mean(np.sum(apart**2, axis=1)), apart.mean(axis=0)

        return starfed.SampleStream(2, sample)

    streams = {"a": stream(np.array([1.0, 0])), "b": stream(np.array([3.0, -2]))}
    result = starfed.simulate({"method": method | {"stochastic": True}}, functions=streams)
    assert result.status == "incomplete" and result.details["samples"] > 1000
    assert list(result.model["coefficients"].values()) == pytest.approx([2, -1], abs=0.06)


@pytest.mark.parametrize(
    ("model", "method", "says"),
    [
        ({"penalty": "scad", "l1": 0.1}, {"name": "rgem"}, "nonconvex penalty; these can: rapgrad"),
        ({"l1": 0.1}, {"name": "lbfgs"}, "l1 penalty; these can: rgem"),
        ({}, {"name": "rapdual"}, "split by rows; these can: rgem"),
        ({"objective": "worst_site"}, {"name": "varag"}, "these can: katyusha"),
        ({"loss": "poisson"}, {"steps": "paper"}, 'use steps = "auto"'),
        ({"loss": "hinge"}, {}, "needs model.l2"),
        ({}, {"geometry": "entropy"}, "simplex"),
        ({}, {"name": "gem", "stochastic": True}, "belongs to rgem, varag"),
        ({}, {"name": "rgme"}, "did you mean 'rgem'"),
    ],
)
def test_a_method_says_what_it_needs_and_which_would_do(model, method, says):
    with pytest.raises(InputError, match=says):
        fit(*make_data(), model, method)
