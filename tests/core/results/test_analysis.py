"""Formulas, inference, held-out scores and paths, against statsmodels and scikit-learn."""

import io
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import sparse
from sklearn import metrics
from sklearn.datasets import dump_svmlight_file

import reference
from support import cli, converged, flat, frame_of, make_data, write_sites

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"a": RNG.normal(5, 1, 600), "b": RNG.uniform(1, 3, 600), "w": RNG.integers(1, 4, 600)})
FRAME["c"], FRAME["g"] = RNG.choice([2, 10, 30], 600), RNG.choice(list("pqrstuvwxyz"), 600)
FRAME["y"] = FRAME.a - 5 + FRAME.b * (FRAME.c == 10) + RNG.normal(0, FRAME.b)
FRAME["sick"], FRAME["visits"] = (FRAME.y > 0.5) * 1, RNG.poisson(FRAME.b * np.exp(0.3 * FRAME.a))
FRAME = FRAME.sort_values(["c", "sick"], ignore_index=True)  # the first site has one level; none has them all


def fit_frame(folder, data, model=None, frame=FRAME, **tables):
    return converged({"data": {"files": write_sites(folder, frame, 4)} | data, "model": model or {}} | tables, folder)


def our_name(term):
    term = re.sub(r"C\((\w+)\)|np\.", r"\1", term).replace("[T.", "[").replace(" ** ", "^")
    return ":".join(sorted(term.replace("Intercept", "intercept").split(":")))


def by_term(table):
    return {our_name(term): value for term, value in dict(table).items()}


@pytest.mark.one_in(4, rest="slow")
@pytest.mark.parametrize(
    "right",
    [
        "a * b + C(c)",
        "a * C(c)",
        "a:C(c)",
        "g * C(c) + a",
        "0 + C(c) + g",
        "(a + b + w)**2 - a:w",
        "log(b) + I(a**2) + sqrt(b):a - 1",
    ],
)
def test_a_formula_gives_statsmodels_columns(tmp_path, right):
    model = fit_frame(tmp_path, {}, {"loss": "squared", "formula": f"y ~ {right}"}).model
    expected = smf.ols("y ~ " + re.sub("(log|sqrt)", r"np.\1", right), FRAME).fit()
    found = model["coefficients"] | ({"intercept": model["intercept"]} if model["intercept"] else {})
    assert by_term(found) == pytest.approx(by_term(expected.params), abs=1e-8)
    assert by_term(model["standard_errors"]) == pytest.approx(by_term(expected.bse), rel=1e-7)
    predicted = pd.read_csv(io.StringIO(cli("predict", tmp_path, tmp_path / "a.csv").out)).prediction
    assert list(predicted) == pytest.approx(list(expected.fittedvalues[: len(predicted)]), abs=1e-8)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize(("loss", "label"), [("logistic", "sick"), ("poisson", "visits"), ("squared", "y")])
def test_inference_with_weights_and_an_offset_matches_statsmodels(tmp_path, loss, label, standardize):
    data = {"formula": f"{label} ~ a * C(c) + offset(log(b))", "weights": "w"}
    model = fit_frame(tmp_path, data, {"loss": loss, "standardize": standardize}).model
    family = {"logistic": sm.families.Binomial, "poisson": sm.families.Poisson, "squared": sm.families.Gaussian}[loss]
    glm = smf.glm(f"{label} ~ a * C(c)", FRAME, family=family(), var_weights=FRAME.w, offset=np.log(FRAME.b))
    expected, found = glm.fit(tol=1e-13, use_t=loss == "squared"), model["inference"]
    for ours, theirs in [
        (model["coefficients"] | {"intercept": model["intercept"]}, expected.params),
        (model["standard_errors"], expected.bse),
        (found["statistics"], expected.tvalues),
        (found["p_values"], expected.pvalues),
        (found["lower"], expected.conf_int()[0]),
        (found["upper"], expected.conf_int()[1]),
        (found["robust_standard_errors"], glm.fit(tol=1e-13, cov_type="HC0").bse),
    ]:
        assert by_term(ours) == pytest.approx(by_term(theirs), rel=1e-5, abs=1e-8)
    assert found["deviance"] == pytest.approx(expected.deviance)


@pytest.mark.parametrize(("loss", "label"), [("logistic", "sick"), ("poisson", "visits"), ("squared", "y")])
def test_aic_is_rs(tmp_path, loss, label):
    fitter = {"logistic": smf.logit, "poisson": smf.poisson, "squared": smf.ols}[loss]
    expected = fitter(f"{label} ~ a + b", FRAME).fit().aic + 2 * (loss == "squared")  # R counts the variance too
    model = fit_frame(tmp_path, {"label": label, "features": ["a", "b"]}, {"loss": loss}, method={"name": "gem"}).model
    assert model["inference"]["aic"] == pytest.approx(expected)


def test_multinomial_inference_and_prediction_match_statsmodels(tmp_path):
    model = fit_frame(tmp_path, {"label": "c", "features": ["a", "y"]}, {"loss": "multinomial"}).model
    expected = sm.MNLogit(FRAME.c, sm.add_constant(FRAME[["a", "y"]])).fit(disp=0, tol=1e-12)
    assert pd.DataFrame(model["standard_errors"]).values == pytest.approx(expected.bse.values, rel=1e-6)
    predicted = pd.read_csv(io.StringIO(cli("predict", tmp_path, tmp_path / "a.csv").out))
    assert list(predicted.columns) == ["prediction", "probability[2]", "probability[10]", "probability[30]"]
    assert predicted.values[:, 1:] == pytest.approx(expected.predict()[: len(predicted)], abs=1e-7)


@pytest.mark.parametrize(
    ("label", "rule"), [("y", "> 0.5"), ("y", "greater than 0.5"), ("sick", "1"), ("sick", "!= 0")]
)
def test_a_label_rule(tmp_path, label, rule):
    found = flat(fit_frame(tmp_path, {"label": label, "positive": rule, "features": ["a", "b"]}).model)
    assert found == pytest.approx(reference.logistic(FRAME[["a", "b"]].values, FRAME.sick), abs=1e-6)


@pytest.mark.parametrize("kind", ["csv", "libsvm", "libsvm without matrices"])
def test_held_out_scores_match_scikit_learn(tmp_path, kind):
    X, y = make_data(rows=800)
    X[:, 1:][np.abs(X[:, 1:]) < 0.5], X[700, 0], X[:200, 3] = 0, 0, 0
    paths = [str(tmp_path / name) for name in ("a", "b", "a.test", "b.test")]
    for path, rows in zip(paths, np.split(np.arange(800), 4), strict=True):
        if kind == "csv":
            frame_of(X[rows], y[rows]).to_csv(path, index=False)
        else:
            dump_svmlight_file(sparse.csr_array(X[rows]).toarray(), y[rows], path, zero_based=False)
    method = {"curvature": "none" if "without" in kind else "auto"}
    result = converged({"data": {"files": paths[:2], "test_files": paths[2:], "label": "y"}, "method": method})
    w = reference.logistic(X[:400], y[:400])
    scores, chances = result.details["evaluation"], 1 / (1 + np.exp(-X @ w[1:] - w[0]))
    for found, rows in ((scores["overall"], slice(400, 800)), (scores["sites"]["b"], slice(600, 800))):
        assert found["loss"] == pytest.approx(metrics.log_loss(y[rows], chances[rows]))
        assert found["accuracy"] == pytest.approx(metrics.accuracy_score(y[rows], chances[rows] > 0.5))
        assert found["rmse"] == pytest.approx(metrics.root_mean_squared_error(y[rows], chances[rows]))
        assert found["auc"] == pytest.approx(metrics.roc_auc_score(y[rows], chances[rows]), abs=3e-4)


def test_a_path_is_warm_started_and_chosen_by_held_out_loss(tmp_path):
    frame = frame_of(*make_data(rows=200, features=25))
    data, strengths = {"label": "y", "holdout": 0.4}, [0.001, 0.01, 0.02, 0.03, 0.3]
    path = fit_frame(tmp_path, data, frame=frame, path={"l1": strengths})
    singles = {l1: fit_frame(tmp_path, data, {"l1": l1}, frame) for l1 in strengths}
    best = min(singles, key=lambda l1: singles[l1].details["evaluation"]["overall"]["loss"])
    assert path.details["chosen"]["l1"] == best not in (strengths[0], strengths[-1])
    assert flat(path.model) == pytest.approx(flat(singles[best].model), abs=1e-6)
    assert path.details["rows"] == pytest.approx(120, abs=2)
    assert path.details["rounds"] <= sum(single.details["rounds"] for single in singles.values())


@pytest.mark.parametrize("method", [{}, {"curvature": "none"}, {"name": "varag"}], ids=str)
def test_sites_with_no_usable_row_or_one_row_change_nothing(tmp_path, method):
    files = [str(tmp_path / f"{name}.csv") for name in "abcd"]
    for path, part in zip(files, [FRAME[:0], FRAME[:5].assign(g=None), FRAME[:1], FRAME[1:]], strict=True):
        part.to_csv(path, index=False)
    result = converged({"data": {"files": files, "label": "sick", "features": ["a", "g"]}, "method": method})
    expected = smf.logit("sick ~ a + g", FRAME).fit(disp=0, tol=1e-12).params
    assert by_term(result.model["coefficients"]) == pytest.approx(by_term(expected.drop("Intercept")), abs=1e-5)
    assert "no usable row at 'a', 'b'" in "".join(result.details["notes"])


def test_predict_keeps_every_row_and_states_what_it_cannot_predict(tmp_path):
    model = fit_frame(tmp_path, {"label": "y", "features": ["a", "g"]}, {"loss": "squared"}).model
    (tmp_path / "new.csv").write_text("G,a\nP,1\nunheard,1\nq,NA\n")
    at_reference, command = model["intercept"] + model["coefficients"]["a"], ["predict", tmp_path, tmp_path / "new.csv"]

    def predictions(*options):
        return list(pd.read_csv(io.StringIO(cli(*command, *options).out)).prediction)

    assert predictions() == pytest.approx([at_reference, np.nan, np.nan], nan_ok=True)
    assert predictions("--unseen", "reference") == pytest.approx([at_reference, at_reference, np.nan], nan_ok=True)
    assert "1 rows have a level" in cli(*command).err and "1 rows lack a value" in cli(*command).err
    assert "line 3, column 'G'" in cli(*command, "--unseen", "error").err
