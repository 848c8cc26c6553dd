"""RapDual and SSNM on blocks under a linear constraint."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import brentq

import reference
import starfed
from exchanges import recording, steps_of
from support import converged, solution, write_blocks

LOSSY = {"response_probability": 0.5, "lost_reply_probability": 0.1}


@pytest.mark.slow
@pytest.mark.parametrize("steps", ["auto", "paper"])
@pytest.mark.parametrize("name", ["rapdual", "ssnm"])
def test_quadratic_blocks_match_the_kkt_system(tmp_path, name, steps):
    data, blocks, b = write_blocks(tmp_path, with_last=name == "rapdual")
    x, cost = reference.constrained_quadratic(blocks, b)
    result = converged({"data": data, "method": {"name": name, "steps": steps}, "faults": LOSSY})
    assert solution(result.model) == pytest.approx(x, abs=1e-5)
    assert result.details["objective"] == pytest.approx(cost, abs=1e-8)


SCAD = {"penalty": "scad", "l1": 0.5, "smoothing": 0.1}


@pytest.mark.parametrize("method", [{}, {"steps": "paper", "inner": 0.3}], ids=str)
def test_nonconvex_blocks_are_feasible_and_stationary(tmp_path, method):
    data, blocks, b = write_blocks(tmp_path, with_last=True, quadratic=False)
    x = solution(converged({"data": data, "model": SCAD, "method": method}).model)
    A, size = np.hstack([each["A"] for each in blocks]), np.sqrt(x[-4:] ** 2 + 0.1)
    multiplier = -np.linalg.solve(blocks[3]["A"].T, reference.folded_slope(size, "scad", 0.5) * x[-4:] / size)
    assert A @ x == pytest.approx(b, abs=1e-12)
    assert reference.folded_kkt(A.T @ multiplier, x, "scad", 0.5, 0.1) < 1e-7


def last_block(dual, centre):
    """The last line of Algorithm 4: argmin f_m(x) + mu |x - centre|^2 + <dual, x>, for SCAD."""

    def slope(x, dual, centre):
        size = math.sqrt(x * x + 0.1)
        return reference.folded_slope(size, "scad", 0.5) * x / size + 2 / 2.7 * (x - centre) + dual

    return np.array([brentq(slope, -100, 100, args=each) for each in zip(dual, centre, strict=True)])


@pytest.mark.slow
def test_rapdual_stays_under_theorem_3_2s_bound_on_infeasibility(tmp_path):
    data, blocks, b = write_blocks(tmp_path, with_last=True, quadratic=False)
    np.savez(tmp_path / "last.npz", b=b, A=np.eye(4))
    with recording() as exchanges:
        starfed.simulate({"data": data, "model": SCAD, "method": {"steps": "paper", "max_rounds": 4000}})
    violations, last = [], b
    for step, following in pairwise(steps_of(exchanges, 3)):
        if step.request.numbers["outer"] != following.request.numbers["outer"]:
            last = last_block(step.request.vector, last)
            violations.append(np.sum((step.point + last - b) ** 2))
    norm, smoothness = np.linalg.norm(np.hstack([each["A"] for each in blocks[:3]]), 2), 0.5 / math.sqrt(0.1)
    most_to_gain = 4 * 0.5**2 * 4.7 / 2  # the last block starts at b, and SCAD is bounded
    assert len(violations) > 5
    assert np.mean(violations) <= 2 * (norm**2 + 1) / 2.7 / (len(violations) * smoothness**2) * most_to_gain


@pytest.mark.parametrize(
    ("last", "name", "says"),
    [
        ({}, "rapdual", 'invertible last block.*"ssnm"'),
        ({"A": np.ones((4, 4))}, "rapdual", "singular"),
        ({"A": np.eye(3)}, "rapdual", r"A has shape \(3, 3\)"),
        ({"A": np.eye(4)}, "ssnm", '"rapdual"'),
        ({"A": np.array([None] * 4)}, "rapdual", "not an .npz file of numbers"),
    ],
)
def test_a_bad_last_block_is_explained(tmp_path, last, name, says):
    data, _, b = write_blocks(tmp_path, with_last=False)
    np.savez(tmp_path / "last.npz", b=b, **last)
    with pytest.raises(starfed.InputError, match=says):
        starfed.simulate({"data": data, "method": {"name": name}})
