"""What a whole fit without matrices reports, against the pooled data, in small and large units."""

import numpy as np
import pytest

import reference
from support import converged, fit, flat, make_data, weights_of, write_columns


@pytest.mark.parametrize("scale", [0.03, 30])
@pytest.mark.parametrize("l2", [0, 0.01])
@pytest.mark.parametrize("split", ["rows", "columns"])
def test_without_matrices_the_objective_is_the_models_and_the_gap_bounds_the_true_one(tmp_path, split, l2, scale):
    X, y = make_data()
    X[:, 3] = X[:, 0] + 0.5 * X[:, 3]
    X, model, method = scale * X, {"l2": l2}, {"curvature": "none", "tolerance": 1e-3}
    if split == "rows":
        outputs = fit(X, y, model, method)
        w = weights_of(outputs)
        objective, gap = outputs.result.objective, outputs.result.certificate.gap
    else:
        result = converged({"data": write_columns(tmp_path, X, y), "model": model, "method": method})
        w, objective, gap = flat(result.model), result.details["objective"], result.details["certificate"]["gap"]
    found, best = (reference.logistic_objective(X, y, each, l2) for each in (w, reference.logistic(X, y, l2)))
    assert objective == pytest.approx(found, abs=1e-12)
    assert (found - best) / (np.log(2) - best) <= gap + 1e-14 <= 1e-3


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_without_matrices_a_separated_level_is_found_in_any_units(scale):
    X, y = make_data()
    y[0] = 0
    method = {"name": "lbfgs", "curvature": "none", "tolerance": 1e-2, "max_rounds": 900}
    outputs = fit(np.column_stack([X, scale * (np.arange(len(y)) > 0)]), y, method=method)
    assert "some rows are perfectly separated" in outputs.result.reason
