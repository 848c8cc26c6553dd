"""Designs that lose digits or rank. Each is checked on an equivalent design that does not."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from patsy import dmatrix
from scipy.special import expit
from scipy.stats import poisson

import reference
import starfed
from against_r.exact_fit import exact_fit
from against_r.generated_fits import generate
from against_r.outcomes import is_separated
from processes import over_grpc
from starfed_agent.offline.local_job import LocalJob
from starfed_core.results.model import FittedModel
from support import cli, converged, flat, write_columns, write_sites

FAMILIES = {"squared": sm.families.Gaussian(), "logistic": sm.families.Binomial(), "poisson": sm.families.Poisson()}
FLAKY = {"response_probability": 0.7, "lost_reply_probability": 0.1, "crash_probability": 0.03}


def frame_for(loss, rows=150):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"x": rng.normal(size=rows), "t": rng.integers(-8, 9, rows), "g": rng.choice(list("abc"), rows)}
    )
    signal = 0.5 * frame.x + 0.05 * frame.t
    draws = {
        "squared": rng.normal(signal),
        "logistic": 1 * (rng.logistic(signal) > 0),
        "poisson": rng.poisson(np.exp(signal)),
    }
    return frame.assign(y=draws[loss], year=2010 + frame.t, stamp=1.7e9 + 60 * frame.t, is_b=1 * (frame.g == "b"))


def job_for(folder, frame, formula, loss, **data):
    return {"data": {"files": write_sites(folder, frame), "formula": formula} | data, "model": {"loss": loss}}


def assert_same_fit(model, expected, terms):
    """`terms` maps ours to statsmodels', where both designs give them one meaning."""
    for ours, theirs in terms.items():
        assert model["coefficients"][ours] == pytest.approx(expected.params[theirs], abs=1e-5 * expected.bse[theirs])
        assert model["standard_errors"][ours] == pytest.approx(expected.bse[theirs], rel=1e-5)
    assert model["inference"]["deviance"] == pytest.approx(expected.deviance, rel=1e-7)
    assert model["inference"]["residual_degrees_of_freedom"] == expected.df_resid


@pytest.mark.parametrize("loss", FAMILIES)
@pytest.mark.parametrize(
    ("raw", "centred", "terms"),
    [
        ("year + I(year^2) + I(year^3)", "t + I(t**2) + I(t**3)", {"I(year^3)": "I(t ** 3)"}),
        ("g * stamp", "g * I(60 * t)", {"g[b]:stamp": "g[T.b]:I(60 * t)"}),
        ("g * (year + I(year^2))", "g * (t + I(t**2))", {"g[c]:I(year^2)": "g[T.c]:I(t ** 2)"}),
    ],
    ids=["cubic", "stamp", "trends"],
)
def test_powers_and_products_of_large_numbers_keep_their_digits(tmp_path, loss, raw, centred, terms):
    frame = frame_for(loss)
    model = converged(job_for(tmp_path, frame, f"y ~ x + {raw}", loss) | {"faults": FLAKY}).model
    assert_same_fit(
        model, smf.glm(f"y ~ x + {centred}", frame, family=FAMILIES[loss]).fit(tol=1e-13), terms | {"x": "x"}
    )
    assert not model["aliased"]


@pytest.mark.parametrize(
    ("raw", "centred"),
    [("year + I(year^2) + I(year^3)", "t + I(t**2) + I(t**3)"), ("g * stamp", "g * t"), ("0 + g + stamp", "g + t")],
)
def test_without_matrices_the_variables_are_centred_before_they_are_multiplied(tmp_path, raw, centred):
    frame = frame_for("poisson")
    job = job_for(tmp_path, frame, f"y ~ x + {raw}", "poisson") | {"method": {"curvature": "none", "max_rounds": 300}}
    job["model"]["standardize"] = True
    converged(job, tmp_path / "out")
    expected = smf.glm(f"y ~ x + {centred}", frame, family=FAMILIES["poisson"]).fit(tol=1e-13).fittedvalues
    predicted = np.array(cli("predict", tmp_path / "out", tmp_path / "c.csv").out.split()[1:], float)
    assert predicted == pytest.approx(list(expected[-len(predicted) :]), rel=1e-5)


def test_a_label_that_the_model_explains_almost_wholly_is_still_fitted_within_its_errors(tmp_path):
    frame = frame_for("squared").eval("stamp = 1.7e9 + 9000 * t").eval("end = stamp + 9 * y")
    model = converged(job_for(tmp_path, frame, "end ~ 0 + g + x + stamp", "squared")).model
    assert_same_fit(model, smf.glm("I(9 * y) ~ g + x + t", frame).fit(), {"x": "x"})


@pytest.mark.parametrize("method", [{}, {"name": "lbfgs"}, {"name": "varag"}, {"name": "newton"}], ids=str)
def test_later_aliased_terms_are_dropped_and_the_rest_have_errors(tmp_path, method):
    frame = frame_for("logistic").assign(tenth=np.resize([0.3, 0.1 + 0.2], 150))
    result = converged(
        job_for(tmp_path, frame, "y ~ x + g + is_b + tenth", "logistic", holdout=0.0) | {"method": method}
    )
    model, expected = result.model, smf.glm("y ~ x + g", frame, family=FAMILIES["logistic"]).fit(tol=1e-13)
    assert_same_fit(model, expected, {"x": "x", "g[b]": "g[T.b]"})
    assert model["aliased"] == ["is_b", "tenth"] and model["coefficients"]["is_b"] == 0
    assert "is_b" not in model["standard_errors"] and model["inference"]["aic"] == pytest.approx(expected.aic)
    assert any("dropped: 'is_b', 'tenth'" in note for note in result.details["notes"])


def test_over_grpc_a_copy_in_single_precision_is_dropped_as_by_lm_and_a_stopped_run_resumes(tmp_path):
    frame = frame_for("squared")
    job = job_for(
        tmp_path, frame.assign(z=(3 * frame.x + 1).astype("float32").astype(float)), "y ~ x + t + z", "squared"
    )
    for most in (7, 1000):
        local = LocalJob.load(job | {"method": {"max_rounds": most}})
        outputs = over_grpc(local.job, local.sources(), tmp_path / "out")
    assert outputs.model.aliased == ["z"]
    assert_same_fit(outputs.model.document(), smf.glm("y ~ x + t", frame).fit(), {"x": "x", "t": "t"})


def test_many_classes_drop_a_column_for_all_of_them(tmp_path):
    frame = frame_for("squared").assign(twice=lambda frame: 2 * frame.x)
    model = converged(job_for(tmp_path, frame, "g ~ x + twice + t", "multinomial")).model
    expected = sm.MNLogit(frame.g, sm.add_constant(frame[["x", "t"]])).fit(disp=0, tol=1e-13)
    assert list(model["standard_errors"]["c"].values()) == pytest.approx(list(expected.bse[1]), rel=1e-6)
    assert model["aliased"] == ["twice"] and FittedModel(**model).weights()[1][1].tolist() == [0, 0, 0]


@pytest.mark.parametrize("copy_at", ["a", "b", "alone"])
def test_by_columns_the_later_site_drops_its_copy(tmp_path, copy_at):
    frame = frame_for("squared")
    order = {"a": ["x", "copy", "t", "is_b"], "b": ["x", "t", "copy", "is_b"], "alone": ["x", "t", "copy"]}[copy_at]
    X = frame.assign(copy=2 * frame.x + 1)[order].to_numpy()
    model = converged({"data": write_columns(tmp_path, X, frame.y, 2), "model": {"loss": "squared"}}).model
    expected = sm.OLS(frame.y, sm.add_constant(np.delete(X, at := order.index("copy"), 1))).fit()
    assert model["aliased"] == [f"x{at}"] and flat(model) == pytest.approx(np.insert(expected.params.values, at + 1, 0))
    assert list(model["standard_errors"].values()) == pytest.approx(list(expected.bse))


@pytest.mark.parametrize("size", [1e6, 1e9, 1e14])
def test_one_huge_outlier_on_its_own_side_leaves_the_fit_of_the_other_rows(tmp_path, size):
    frame = frame_for("logistic")
    expected = smf.glm("y ~ x", frame[1:], family=FAMILIES["logistic"]).fit(tol=1e-13)
    frame.loc[0, ["x", "y"]] = size, 1
    result = converged(job_for(tmp_path, frame, "y ~ x", "logistic"))
    assert flat(result.model) == pytest.approx(list(expected.params), abs=1e-7) and result.details["rounds"] < 3 * 80
    assert result.model["standard_errors"]["x"] == pytest.approx(expected.bse["x"], rel=1e-5)


def test_counts_over_many_orders_of_magnitude_keep_their_deviance(tmp_path):
    frame = frame_for("poisson")
    frame["y"] = np.random.default_rng(1).poisson(frame.g.map({"a": 3, "b": 1e6, "c": 1e13}))
    model, means = converged(job_for(tmp_path, frame, "y ~ g", "poisson")).model, frame.groupby("g").y.transform("mean")
    ratio, small = (frame.y - means) / means, frame.g == "a"
    by_series = (means * ratio**2 * (1 - ratio / 3 + ratio**2 / 6))[~small].sum()
    directly = 2 * (poisson.logpmf(frame.y, frame.y) - poisson.logpmf(frame.y, means))[small].sum()
    assert model["inference"]["deviance"] == pytest.approx(by_series + directly, rel=1e-7)
    assert model["standard_errors"]["intercept"] == pytest.approx(frame.y[small].sum() ** -0.5, rel=1e-4)


def test_robust_errors_survive_weights_that_are_far_apart(tmp_path):
    frame = frame_for("squared").assign(w=lambda frame: 1e10**frame.is_b)
    model = converged(job_for(tmp_path, frame, "y ~ is_b", "squared", weights="w")).model
    variances = frame.groupby("is_b").y.var(ddof=0) / frame.groupby("is_b").y.size()
    robust = model["inference"]["robust_standard_errors"]
    assert (robust["intercept"], robust["is_b"]) == pytest.approx(
        (variances[0] ** 0.5, variances.sum() ** 0.5), rel=1e-4
    )


def test_standardize_with_weights_is_that_of_the_repeated_rows(tmp_path):
    frame = frame_for("squared").assign(w=lambda frame: 1 + 6 * (frame.x.abs() < 0.5))
    job = job_for(tmp_path, frame, "y ~ x + year + g", "squared", weights="w")
    model = converged(job | {"model": {"loss": "squared", "l1": 0.05, "standardize": True}}).model
    repeated = frame.loc[frame.index.repeat(frame.w)]
    X = np.column_stack([repeated.x, repeated.year, repeated.g == "b", repeated.g == "c"])
    expected = reference.least_squares(X / X.std(axis=0), repeated.y.to_numpy(), l1=0.05)[1:] / X.std(axis=0)
    assert flat(model)[1:] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("loss", "level", "method", "weight"),
    [
        ("logistic", "b", {}, 1),
        ("logistic", "a", {}, 1),
        ("poisson", "c", {}, 1),
        ("logistic", "c", {}, 1e-7),
        ("logistic", "b", {"curvature": "none"}, 1),
    ],
    ids=str,
)
def test_separation_names_its_level_even_if_that_is_the_reference_or_weighs_little(
    tmp_path, loss, level, method, weight
):
    frame = frame_for(loss).assign(w=1.0)
    frame.loc[frame.g == level, ["y", "w"]] = 0, weight
    result = starfed.simulate(job_for(tmp_path, frame, "y ~ x + g", loss, weights="w") | {"method": method})
    assert result.status == "failed" and f"along 'g[{level}]'." in result.details["reason"] + "."


def test_a_row_that_breaks_an_identity_between_columns_is_separated(tmp_path):
    frame = frame_for("logistic").eval("leaving = year + is_b * 30 + x").eval("stay = is_b * 30 + x")
    frame.loc[7, "leaving"] += 1
    result = starfed.simulate(job_for(tmp_path, frame, "y ~ year + leaving + stay", "logistic"))
    assert result.status == "failed" and "along 'year', 'leaving', 'stay'. Firth" in result.details["reason"]


@pytest.mark.parametrize("is_complete", [True, False])
def test_separation_by_columns_names_its_column(tmp_path, is_complete):
    frame = frame_for("logistic")
    y = frame.is_b if is_complete else frame.y * (1 - frame.is_b)
    result = starfed.simulate({"data": write_columns(tmp_path, frame[["x", "is_b", "t"]].to_numpy(), y)})
    assert (
        result.status == "failed"
        and result.details["reason"].endswith(" 'x1'")
        and "x0" not in result.details["reason"]
    )


@pytest.mark.slow
def test_generated_problems_agree_with_statsmodels(tmp_path):
    """statsmodels gets an orthonormal basis of the same columns. Outliers and rounded copies are left to R."""
    compared = 0
    for seed in range(60):
        problem = generate(seed)
        frame, terms = problem.frame, problem.formula[4:].replace("^", "**").replace("log(", "np.log(")
        if any(word in terms for word in ("far", "single", "later")) or frame.y.max() > 1e6:
            continue
        frame.to_csv(tmp_path / "all.csv", index=False)
        result, weights = starfed.simulate(problem.job(str(tmp_path / "all.csv"))), frame.w ** int(problem.is_weighted)
        shifted = frame.assign(**{name: frame[name] - frame[name].mean() for name in ("year", "stamp")})
        design = dmatrix(terms, shifted, return_type="dataframe")
        others = design.drop(columns="x").to_numpy()
        vectors, sizes, _ = np.linalg.svd(others / (np.linalg.norm(others, axis=0) + 1e-300), full_matrices=False)
        basis = np.column_stack([frame.x, vectors[:, sizes > 1e-11]])
        assert result.converged != is_separated(basis, frame.y.to_numpy(), problem.loss), seed
        if result.converged:
            expected = sm.GLM(frame.y, basis, FAMILIES[problem.loss], var_weights=weights).fit(tol=1e-12)
            assert abs(result.model["coefficients"]["x"] - expected.params["x1"]) < 1e-3 * expected.bse["x1"], seed
            assert result.model["standard_errors"]["x"] == pytest.approx(expected.bse["x1"], rel=1e-3), seed
            compared += 1
    assert compared >= 25


def test_a_step_that_is_taken_back_leaves_no_matrix_behind(tmp_path):
    """Heavy weights make Newton's steps overshoot here, to where some curvature is nearly gone."""
    (problem := generate(3619)).frame.to_csv(tmp_path / "all.csv", index=False)
    job = problem.job(str(tmp_path / "all.csv"))
    frame, model = problem.frame, converged(job).model
    u = (frame.u - frame.u.mean()) / frame.u.std()
    chances = expit(np.column_stack([frame.u**0, frame.x, frame.u, frame.u**2, frame.u**3]) @ flat(model))
    score = np.column_stack([u**0, frame.x, u, u**2, u**3]).T @ (frame.w * (frame.y - chances)) / frame.w.sum()
    assert np.abs(score).max() < 1e-8


def test_a_step_far_out_does_not_round_away_the_next_gradient(tmp_path):
    """The first step takes an outlier's mean past 1e22, and the next reply would be a difference from there."""
    (problem := generate(1628)).frame.to_csv(tmp_path / "all.csv", index=False)
    frame, result = problem.frame, converged(problem.job(str(tmp_path / "all.csv")))
    design, found = dmatrix("x + far", frame), flat(result.model)
    exact = exact_fit(np.asarray(design), frame.y.to_numpy(float), frame.w.to_numpy(float), "poisson", found)
    assert np.abs((found - exact.coefficients) / exact.errors).max() < 1e-3
    assert result.details["rounds"] <= 20 * frame.site.nunique()


@pytest.mark.parametrize(
    ("seed", "terms"),
    [(5404, "x + g * u"), (5689, "0 + g + x + u + I(u**2) + I(u**3)"), (5917, "x + far + g")],
    ids=["a minimum far out", "a light level that is overshot", "an outlier that sets the mean"],
)
def test_weighted_fits_at_the_edge_of_precision_match_exact_arithmetic(tmp_path, seed, terms):
    (problem := generate(seed)).frame.to_csv(tmp_path / "all.csv", index=False)
    frame, model = problem.frame, converged(problem.job(str(tmp_path / "all.csv"))).model
    design = dmatrix(terms, frame, return_type="dataframe")
    found = {"Intercept": model["intercept"]} | model["coefficients"]
    start = np.array([found[name.replace("[T.", "[").replace(" ** ", "^")] for name in design.columns])
    exact = exact_fit(design.to_numpy(), frame.y.to_numpy(float), frame.w.to_numpy(float), "logistic", start)
    assert np.abs((start - exact.coefficients) / exact.errors).max() < 1e-3
