"""Data split by columns."""

import numpy as np
import pandas as pd
import pytest

import reference
import starfed
from support import cli, converged, flat, make_data, write_columns

FLAKY = {"response_probability": 0.5, "lost_reply_probability": 0.1, "crash_probability": 0.02}


@pytest.mark.slow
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
