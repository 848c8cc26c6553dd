"""Every public data set, as it lies, against published figures or an independent fit."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression

import reference
from support import DATA, cli, converged, flat, needs_data, public_case

pytestmark = needs_data


def test_ucla_from_three_shards_matches_the_printed_digits():
    model = converged(public_case("ucla")).model
    assert list(flat(model).round(6)) == [-3.989979, 0.002264, 0.804038, -0.675443, -1.340204, -1.551464]
    errors = [round(error, 6) for error in model["standard_errors"].values()]
    assert errors == [1.139951, 0.001094, 0.331819, 0.316490, 0.345306, 0.417832]
    assert list(model["coefficients"]) == ["gre", "gpa", "rank[2]", "rank[3]", "rank[4]"]
    assert round(model["inference"]["deviance"], 2) == 458.52


def test_cnsim_matches_datashield():
    logistic = converged(public_case("cnsim"))
    assert (logistic.details["rows"], round(logistic.model["inference"]["deviance"], 3)) == (7485, 1036.031)
    linear = converged(public_case("cnsim", data={"formula": "LAB_TSC ~ LAB_TRIG"}, model={"loss": "squared"}))
    assert (linear.details["rows"], round(linear.model["inference"]["deviance"], 2)) == (7800, 8936.32)


@pytest.mark.one_in(3, rest="sweep")
@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "l2", "l1"),
    [("a9a-20", 1e-4, 0), ("a9a-20", 0, 1e-3), ("text", 1e-5, 0), ("text", 0, 1e-3), ("mushrooms", 1e-4, 0)],
)
def test_libsvm_sets_reach_scikit_learns_objective(case, l2, l1):
    job = public_case(case, model={"l2": l2, "l1": l1})
    X, y = load_svmlight_file(job["data"]["file"])
    X.indices, X.indptr, y = X.indices.astype("i4"), X.indptr.astype("i4"), (y == y.max()) * 1.0
    solver = {"solver": "newton-cd", "l1_ratio": 1, "tol": 1e-9} if l1 else {"solver": "newton-cg", "tol": 1e-11}
    theirs = LogisticRegression(alpha=len(y) * (l1 + l2), fit_intercept=False, random_state=0, **solver).fit(X, y)
    best, result = reference.logistic_objective(X, y, np.append(0, theirs.coef_), l2, l1), converged(job)
    assert reference.logistic_objective(X, y, flat(result.model), l2, l1) == pytest.approx(result.details["objective"])
    assert best - 1e-7 <= result.details["objective"] <= best + 1e-12


def test_poisson_on_bike_matches_statsmodels():
    job, frame = public_case("bike"), pd.read_csv(DATA / "bike" / "hour.csv")
    expected = smf.glm(job["data"]["formula"], frame, family=sm.families.Poisson()).fit(tol=1e-13)
    model = converged(job).model
    assert sorted(flat(model)) == pytest.approx(sorted(expected.params), abs=1e-6)
    assert sorted(model["standard_errors"].values()) == pytest.approx(sorted(expected.bse), rel=1e-5)


@pytest.mark.slow
def test_multinomial_on_letter_matches_scikit_learn():
    frame = pd.read_csv(DATA / "letter" / "letter-recognition.data", header=None)
    model = converged(public_case("letter")).model
    found = pd.DataFrame(model["coefficients"]).T
    # Starting near the answer only saves time: the problem is strictly convex.
    expected = LogisticRegression(alpha=2.0, solver="newton-cholesky", tol=1e-10, warm_start=True)
    expected.coef_, expected.intercept_ = found.values.round(3), pd.Series(model["intercept"]).values.round(3)
    expected.fit(frame.iloc[:, 1:], frame[0])
    assert found.values == pytest.approx(expected.coef_, abs=1e-5)


def test_adult_trains_from_its_raw_file_and_predicts_its_raw_test_file(tmp_path):
    assert converged(public_case("adult"), tmp_path).details["rows"] == 30_162
    predicted = pd.read_csv(io.StringIO(cli("predict", tmp_path, DATA / "adult" / "adult-test.csv").out))
    truth = pd.read_csv(DATA / "adult" / "adult-test.csv", header=None, skipinitialspace=True)[14].str.rstrip(".")
    complete = predicted.prediction.notna()
    assert (len(predicted), complete.sum()) == (16_281, 15_060)
    assert (predicted.prediction == truth)[complete].mean() > 0.84


def test_a9as_narrower_test_file_is_predicted(tmp_path):
    w = flat(converged(public_case("a9a-20", data={"split": 2}), tmp_path).model)
    X, _ = load_svmlight_file(DATA / "a9a" / "a9a.t", n_features=123)
    predicted = pd.read_csv(io.StringIO(cli("predict", tmp_path, DATA / "a9a" / "a9a.t").out))
    assert predicted.probability.values == pytest.approx(1 / (1 + np.exp(-(X @ w[1:]))))


def test_wine_and_parkinsons_match_the_closed_form():
    wine = pd.concat(pd.read_csv(path, sep=";") for path in (DATA / "wine").iterdir()).values
    expected = reference.least_squares(wine[:, :-1], wine[:, -1])
    assert flat(converged(public_case("wine")).model) == pytest.approx(expected, abs=1e-6)
    frame = pd.read_csv(DATA / "parkinsons" / "parkinsons_updrs.data").drop(columns=["subject#", "motor_UPDRS"])
    y, result = frame.pop("total_UPDRS").values, converged(public_case("parkinsons"))
    expected = reference.least_squares(frame.values / frame.std(ddof=0).values, y, l2=1e-4)
    assert flat(result.model)[1:] * frame.std(ddof=0).values == pytest.approx(expected[1:], abs=1e-6)
    assert len(result.details["agents"]) == 42
