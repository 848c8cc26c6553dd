"""The default's form for wide sparse data with one request in flight."""

import numpy as np
import pytest
from scipy import sparse

import reference
from support import fit, weights_of


@pytest.mark.parametrize("faults", [{}, {"lost_reply_probability": 0.2}, {"crash_probability": 0.05}], ids=str)
def test_implicit_steps_reach_the_closed_form_of_ridge_regression(faults):
    rng = np.random.default_rng(0)
    X, y = sparse.random_array((40, 1500), density=5e-3, rng=rng, format="csr"), rng.standard_normal(40)
    model, method = {"loss": "squared", "l2": 0.01}, {"max_rounds": 200}
    outputs = fit(X, y, model, method, network={"in_flight": 1}, faults=faults)
    found, held = weights_of(outputs), np.unique(X.indices)
    assert outputs.result.variant == "implicit steps"
    assert found[[0, *held + 1]] == pytest.approx(reference.least_squares(X[:, held].toarray(), y, l2=0.01), abs=1e-5)
