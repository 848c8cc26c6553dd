"""RapDual and SSNM on problems split by columns or blocks."""

import math
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import reference
import starfed
from exchanges import recording, steps_of
from support import cli, converged, flat, make_data, solution, write_blocks, write_columns

LOSSY = {"response_probability": 0.5, "lost_reply_probability": 0.1}
FLAKY = LOSSY | {"crash_probability": 0.02}


@pytest.mark.parametrize(
    ("model", "method"),
    [
        ({"loss": "squared", "l2": 0.01}, {}),
        ({"loss": "squared", "l2": 0.3}, {"steps": "paper"}),
        ({"loss": "squared", "l2": 0.3}, {"steps": "paper", "full_batch": True}),
        ({"loss": "squared"}, {"full_batch": True}),
        ({"loss": "squared", "l1": 0.1, "intercept": False}, {}),
        ({"loss": "logistic"}, {}),
        ({"loss": "logistic", "l1": 0.02, "l2": 0.01}, {}),
    ],
    ids=str,
)
def test_columns_give_the_pooled_fit(tmp_path, model, method):
    X, y = make_data(model["loss"], features=6)
    X += 1
    job = {"data": write_columns(tmp_path, X, y), "model": model, "method": method, "faults": FLAKY}
    solve = reference.logistic if model["loss"] == "logistic" else reference.least_squares
    expected = solve(X, y, **{key: value for key, value in model.items() if key != "loss"})
    assert flat(converged(job).model) == pytest.approx(expected, abs=5e-6)


@pytest.mark.parametrize(("loss", "kind", "steps"), [("squared", "scad", "paper"), ("logistic", "mcp", "auto")])
def test_columns_with_a_nonconvex_penalty_are_stationary(tmp_path, loss, kind, steps):
    X, y = make_data(loss, features=6)
    model = {"loss": loss, "penalty": kind, "l1": 0.12}
    w = flat(converged({"data": write_columns(tmp_path, X, y), "model": model, "method": {"steps": steps}}).model)
    assert reference.folded_kkt(X.T @ reference.residuals(X, y, w, loss) / len(y), w[1:], kind, 0.12) < 1e-7
    assert (w == 0).any()


def test_a_row_that_lacks_a_value_anywhere_is_dropped_everywhere_and_the_model_predicts(tmp_path):
    X, y = make_data("squared", features=3)
    gappy, labels = X.copy(), y.copy()
    gappy[0, 0] = gappy[1, 2] = labels[2] = np.nan
    data = write_columns(tmp_path, gappy, labels)
    site = pd.read_csv(tmp_path / "b.csv")
    site.assign(group=np.where(site.id.str[1:].astype(int) % 2, "odd", "even")).to_csv(tmp_path / "b.csv", index=False)
    result = converged({"data": data, "model": {"loss": "squared"}}, tmp_path / "out")
    design = np.column_stack([X[:, :2], np.arange(len(y)) % 2, X[:, 2]])
    expected = reference.least_squares(design[3:], y[3:])
    assert flat(result.model) == pytest.approx(expected, abs=5e-6)
    assert (result.details["rows"], result.details["rows_dropped"]) == (len(y) - 3, 3)
    (tmp_path / "new.csv").write_text("x2,group,x1,x0\n1,odd,1,1\n")
    assert float(cli("predict", tmp_path / "out", tmp_path / "new.csv").out.split()[1]) == pytest.approx(sum(expected))


@pytest.mark.parametrize(
    ("file", "change", "says"),
    [
        ("b.csv", lambda lines: lines[:-1], r"site 'b'.*1 of the labels file's ids are missing"),
        ("b.csv", lambda lines: [*lines, lines[1]], r"site 'b'.*line 242.*repeated.*line 2$"),
        ("b.csv", lambda lines: [*lines, "stranger,1\n"], r"site 'b'.*line 242.*not in the labels"),
        ("b.csv", lambda lines: [*lines, ",1\n"], r"line 242.*id is missing"),
        ("labels.csv", lambda lines: [*lines, lines[1]], r"labels.csv, line 242.*repeated"),
        ("b.csv", lambda lines: ["id,x0\n", *lines[1:]], r"more than one site holds the column 'x0'"),
    ],
)
def test_ids_that_are_missing_or_repeated_are_explained(tmp_path, file, change, says):
    data = write_columns(tmp_path, *make_data(features=3))
    (tmp_path / file).write_text("".join(change((tmp_path / file).read_text().splitlines(keepends=True))))
    with pytest.raises(starfed.InputError, match=says):
        starfed.simulate({"data": data})


def test_separated_columns_are_reported(tmp_path):
    X, _ = make_data(features=3)
    X[:, 0] += np.sign(X[:, 0])
    result = starfed.simulate({"data": write_columns(tmp_path, X, (X[:, 0] > 0) * 1.0)})
    assert result.status == "failed" and "separated" in result.details["reason"]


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
