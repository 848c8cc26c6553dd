"""Without matrices, sites bound their own curvature from below, and that costs no pass."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit

from benchmarks.without_matrices import KINDS, trial
from starfed_agent.offline.local_job import LocalJob
from starfed_core.analyses.registry import analysis_of
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.curvature_floor import floor_matrix, least_curvatures
from starfed_core.maths.gap_bounds import LocalModel
from starfed_core.maths.penalties import Penalty
from starfed_core.protocol.catalogue import OPERATION_NAMES
from starfed_core.protocol.versions import ProtocolVersion
from starfed_core.solvers.driver.least_residual import LeastResidual
from starfed_proto import codec
from starfed_simulation.world import World
from support import fit, make_data, shards, sources, weights_of

NO_MATRICES = {"curvature": "none"}


@pytest.fixture
def asked(monkeypatch):
    """The operation of every request."""
    names, encode = [], codec.encode_request
    monkeypatch.setattr(codec, "encode_request", lambda each: (names.append(each.operation), encode(each))[1])
    return names


def scaled_hessian_and_floor(designs, direction):
    hessians = [each.T @ each for each in designs]
    products, diagonals = [each @ direction for each in hessians], [each.diagonal() for each in hessians]
    floor = floor_matrix(direction, products, diagonals, sum(least_curvatures(each, direction) for each in hessians))
    root = np.sqrt(sum(diagonals))
    return sum(hessians) / np.outer(root, root), floor / np.outer(root, root)


@pytest.mark.parametrize("seed", range(4))
def test_the_floor_lies_below_the_hessian(seed):
    rng = np.random.default_rng(seed)
    for _ in range(50):
        X = rng.standard_normal((60, 8)) + rng.uniform(0, 3) * rng.standard_normal((60, 1)) + rng.normal(0, 5, 8)
        X[:, 0], X[:, 1] = 1, np.arange(60) < rng.integers(1, 30)
        X[:, 2] = X[:, 3] + rng.choice([0, 1e-8, 1e-5, 1]) * X[:, 2]
        X *= 10 ** rng.uniform(-6, 6, 8) * 10 ** rng.uniform(-4, 0, (60, 1))
        direction = [np.eye(8)[0], np.zeros(8), rng.standard_normal(8)][rng.integers(3)]
        hessian, floor = scaled_hessian_and_floor(np.split(X, np.sort(rng.integers(60, size=3))), direction)
        assert np.linalg.eigvalsh(hessian - floor)[0] > 0


def test_nearly_collinear_columns_lower_only_their_own_floor():
    X = np.random.default_rng(0).standard_normal((500, 6))
    X[:, 0], X[:, 1] = 1, X[:, 2] + 1e-4 * X[:, 1]
    hessian, floor = scaled_hessian_and_floor([X], np.eye(6)[0])
    assert np.linalg.eigvalsh(floor)[0] > np.linalg.eigvalsh(hessian)[0] / 4 and floor.diagonal()[3:].min() > 0.2


@pytest.mark.parametrize("name", ["rgem", "lbfgs"])
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "multinomial", "ordinal"])
def test_no_pass_is_spent_on_measuring_the_curvature(asked, loss, name):
    X, y = make_data("multinomial" if loss == "ordinal" else loss, raw=True)
    found = fit(X, y, {"loss": loss}, NO_MATRICES | {"name": name}).result
    assert found.status == "converged" and "survey_floor" in asked and "bend" not in asked
    assert found.objective == pytest.approx(fit(X, y, {"loss": loss}).result.objective, rel=1e-11)


def test_the_sites_means_cover_a_column_that_is_constant_at_each_site(asked):
    X, y = make_data()
    for rows, value in zip(shards(len(y)), [30, 55, 41], strict=True):
        X[rows, 0] = value
    found = weights_of(fit(X, y, method=NO_MATRICES | {"name": "lbfgs"}))
    assert "bend" not in asked and found == pytest.approx(weights_of(fit(X, y)), abs=1e-4)


def test_floors_add_up_under_secure_sums(asked):
    X, y = make_data(raw=True)
    found = weights_of(fit(X, y, method=NO_MATRICES, privacy={"secure_sums": True}))
    assert "survey_floor" in asked and "bend" not in asked
    assert found == pytest.approx(weights_of(fit(X, y)), rel=1e-3)


def test_the_curvature_is_measured_where_the_floor_is_zero(asked):
    X, y = make_data()
    found = fit(np.column_stack([X, X[:, 0] + X[:, 1]]), y, method=NO_MATRICES).result
    assert found.status == "converged" and asked.count("survey_floor") == 3 and "bend" in asked
    assert found.objective == pytest.approx(fit(X, y).result.objective, rel=1e-11)


@pytest.mark.parametrize("model", [{}, {"l2": 0.01}], ids=["floor", "coupling"])
def test_no_floor_is_asked_for_if_an_agent_lacks_it(asked, model):
    own = sources(*make_data())
    job = LocalJob.load({"data": {"label": "label"}, "model": model, "method": NO_MATRICES}).job
    world = World(analysis_of(job, list(own)), own)
    world.agents[1].version = ProtocolVersion.of_agent(OPERATION_NAMES - {"survey_floor"})
    assert world.play().status == "converged" and "survey_floor" not in asked


@pytest.mark.parametrize("is_collinear", [False, True], ids=["floor", "measured"])
def test_a_separated_level_of_light_rows_is_not_certified(is_collinear):
    """They move far for little gap."""
    X, y = make_data()
    X[:, 0] = level = np.arange(len(y)) < 3
    own = sources(np.column_stack([X, *[X[:, 1]] * is_collinear]), y * ~level, weights=np.where(level, 1e-3, 1))
    method = NO_MATRICES | {"tolerance": 1e-3, "max_rounds": 300}
    job = LocalJob.load({"data": {"label": "label", "weights": "weight"}, "method": method}).job
    assert World(analysis_of(job, list(own)), own).play().status != "converged"


@pytest.mark.parametrize("seed", range(5))
def test_the_intercepts_row_tightens_what_an_l2_penalty_proves_and_stays_above_the_gap(seed):
    X, y = make_data(seed=seed)
    design, rng = np.column_stack([np.ones(len(y)), X + 4]), np.random.default_rng(seed)
    penalty = Penalty.of(ModelSettings(l2=0.1), np.arange(5) > 0)

    def objective(x):
        return np.mean(np.logaddexp(0, design @ x) - y * (design @ x)) + penalty.value(x)

    best = minimize(objective, np.zeros(5), tol=1e-12)
    for move in [0.1 * np.eye(5)[0], *rng.normal(0, 0.01, (10, 5))]:
        chances = expit(design @ (x := best.x + move))
        gradient, hessian = design.T @ (chances - y) / len(y), design.T * (chances * (1 - chances)) @ design / len(y)
        plain, coupled = (
            LocalModel(penalty, x, gradient, None, hessian.diagonal(), np.ones(5), coupling=row).bound().gap
            for row in (None, hessian[0])
        )
        assert objective(x) - best.fun < coupled < plain / 2


def test_the_point_of_least_gradient_is_a_quadratics_minimum_once_the_points_span_the_space():
    rng, residuals = np.random.default_rng(0), LeastResidual(np.array([5.0, 1, 1]))
    hessian, answer = np.cov(rng.standard_normal((3, 9))), rng.standard_normal(3)
    for x in rng.standard_normal((4, 3)):
        residuals.record(x, hessian @ (x - answer))
    point, gradient = residuals.best()
    assert point == pytest.approx(answer) and np.abs(gradient).max() < 1e-12


def test_a_probe_does_not_stop_short_of_a_separated_level_of_very_light_rows():
    outcome = trial(147)
    assert outcome.is_separated and outcome.status != "converged"


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_certificate_holds_against_the_true_gap(kind):
    for outcome in map(trial, range(KINDS.index(kind), 4 * len(KINDS), len(KINDS))):
        assert outcome.error <= 1 and (outcome.status == "converged") != outcome.is_separated, outcome
