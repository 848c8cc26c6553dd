"""RGEM's default forms, which ask every site at once and go on without the late ones."""

import numpy as np
import pytest

import reference
from exchanges import recording
from starfed_core.runtime.lateness import Lateness
from support import fit, make_data, weights_of

X, Y = make_data(rows=1200, features=8, raw=True)
ORDER = np.argsort(Y + np.random.default_rng(0).standard_normal(len(Y)))
X, Y = X[ORDER], Y[ORDER]
FORMS = [("auto", "Newton in waves", "newton"), ("none", "secants", "lbfgs")]
each_form = pytest.mark.parametrize(("curvature", "variant", "rival"), FORMS)


@each_form
def test_the_iterates_do_not_depend_on_the_order_of_replies(curvature, variant, rival):
    def asked(latency):
        with recording() as exchanges:
            outputs = fit(X, Y, {}, {"curvature": curvature}, 4, faults={"latency": latency})
        assert outputs.result.variant == variant
        points = [each.request.vector.tolist() for each in exchanges if each.agent == 0 and each.is_training]
        return points, outputs.model, [each.agent for each in exchanges[-4:]]

    forward, backward = asked([0.01, 0.02, 0.03, 0.04]), asked([0.04, 0.03, 0.02, 0.01])
    assert forward[:2] == backward[:2] and len(forward[0]) >= 2
    assert forward[2] == backward[2][::-1]


@each_form
def test_without_faults_it_waits_about_as_long_as_its_synchronous_rival(curvature, variant, rival):
    ours, theirs = (fit(X, Y, {}, {"name": name, "curvature": curvature}, 12).result for name in ("rgem", rival))
    assert ours.status == theirs.status == "converged" and ours.seconds <= 1.3 * theirs.seconds


@pytest.mark.slow
@pytest.mark.one_in(2, rest="sweep")
@each_form
@pytest.mark.parametrize(
    "faults",
    [{"latency_spread": 0.25, "straggler_probability": 0.1}, {"response_probability": 0.5}],
    ids=["stragglers", "unanswered"],
)
def test_with_late_sites_it_waits_less_than_its_synchronous_rival(curvature, variant, rival, faults):
    """In a fit of many passes. One of four has a single wave that could go on without anyone."""
    X, y = make_data("multinomial", rows=1200, features=8, raw=True)
    order, model = np.argsort(y + np.random.default_rng(0).standard_normal(len(y))), {"l2": 1e-3, "standardize": True}

    def waiting(name):
        methods = [{"name": name, "curvature": curvature, "seed": seed} for seed in range(5)]
        runs = [
            fit(X[order], y[order], model | {"loss": "multinomial"}, each, 20, faults=faults).result for each in methods
        ]
        assert all(run.status == "converged" for run in runs)
        return sum(run.seconds for run in runs)

    assert waiting("rgem") < waiting(rival)


@pytest.mark.parametrize("in_flight", [1, "auto"])
@pytest.mark.parametrize(
    "model", [{"loss": "squared"}, {"loss": "squared", "l1": 0.05}, {"l2": 0.01}, {"l1": 0.01}], ids=str
)
def test_secants_give_the_pooled_fit_under_faults_and_ask_for_no_matrix(model, in_flight):
    X, y = make_data(model.get("loss", "logistic"), features=6)
    faults = {"response_probability": 0.7, "lost_reply_probability": 0.1, "crash_probability": 0.03}
    outputs = fit(X, y, model, {"curvature": "none"}, 5, faults=faults, network={"in_flight": in_flight})
    solve = reference.least_squares if "loss" in model else reference.logistic
    expected = solve(X, y, model.get("l2", 0.0), model.get("l1", 0.0))
    assert outputs.result.variant == "secants" and weights_of(outputs) == pytest.approx(expected, abs=2e-6)


def test_secants_learn_least_squares_in_as_many_passes_as_it_has_coefficients():
    rng = np.random.default_rng(1)
    X = rng.standard_normal((600, 12)) @ np.diag(np.geomspace(1, 1e-3, 12)) @ rng.standard_normal((12, 12))
    y = X @ rng.standard_normal(12) + rng.standard_normal(600)
    with recording() as exchanges:
        result = fit(X, y, {"loss": "squared"}, {"curvature": "none", "tolerance": 1e-8}).result
    assert result.status == "converged" and result.phases["training"].rounds <= 3 * (13 + 8)
    assert not any("hessian" in each.reply.vectors for each in exchanges)


def test_a_reply_is_late_against_its_own_agents_usual_time():
    lateness = Lateness(2, jitter=0.0)
    assert lateness.allowance(0) == np.inf
    for seconds in (0.1, 0.1, 0.1, 5.0, 0.1, 0.1):  # one straggler
        lateness.record(0, seconds)
        lateness.record(1, 2.0)
    lateness.review()
    assert (lateness.allowance(0), lateness.allowance(1)) == pytest.approx((0.3, 6.0))
