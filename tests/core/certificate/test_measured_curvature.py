"""Without matrices the least curvature is measured, not assumed."""

import numpy as np
import pytest
from statsmodels.api import Logit, add_constant

from starfed_core.runtime.flow import at_once
from starfed_core.solvers.certificate.lanczos import least_curvature
from support import fit, make_data


def measured(spectrum, seed=0):
    rng, products = np.random.default_rng(seed), []

    def times(direction):
        products.append(direction)
        return at_once(spectrum * direction)

    with pytest.raises(StopIteration) as finished:
        next(least_curvature(times, at_once, rng.standard_normal(len(spectrum)), len(spectrum)))
    return finished.value.value, len(products)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("size", [1, 8, 300])
@pytest.mark.parametrize("least", [0.3, 1e-4, 1e-11])
def test_the_bound_lies_just_under_the_least_eigenvalue(least, size, seed):
    found, products = measured(np.append(least, np.linspace(0.5, 2, size - 1)), seed)
    assert least / 6 <= found.curvature <= least and found.is_definite and products <= min(size, 60)


def test_directions_without_curvature_are_left_out_and_reported():
    found, _ = measured(np.concatenate([np.zeros(3), [1e-6], np.linspace(0.5, 2, 100)]))
    assert 1e-7 <= found.curvature <= 1e-6 and not found.is_definite


@pytest.mark.parametrize("name", ["rgem", "lbfgs", "gem"])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_direction_far_flatter_than_any_assumed_floor_is_not_passed_over(loss, name):
    """The label depends on the difference of two columns that agree to five digits."""
    X, y = make_data(loss)
    hidden = X.copy()
    hidden[:, 1] = X[:, 0] + 1e-5 * X[:, 1]
    outputs = fit(hidden, y, {"loss": loss}, {"name": name, "curvature": "none", "tolerance": 1e-3, "max_rounds": 900})
    best = fit(X, y, {"loss": loss}).result.objective
    assert outputs.result.status == "converged" or name == "gem"
    assert outputs.result.status != "converged" or outputs.result.objective - best < 1e-3 * best


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rgem", "lbfgs"])
def test_rounding_in_the_objective_does_not_keep_a_fit_from_its_certificate(name):
    """Coefficients of thousands cancel, so the last steps gain less than F's rounding. Which data that would mislead
    differs between processors, so there are many."""
    for seed in range(1, 31):
        X, y = make_data("logistic", seed=seed)
        hidden = X.copy()
        hidden[:, 1] = X[:, 0] + 1e-5 * X[:, 1]
        method = {"name": name, "curvature": "none", "tolerance": 1e-8, "max_rounds": 900}
        result = fit(hidden, y, {"loss": "logistic"}, method).result
        assert result.status == "converged", seed
        assert result.objective == pytest.approx(-Logit(y, add_constant(X)).fit(disp=0).llf / len(y), abs=1e-8)
