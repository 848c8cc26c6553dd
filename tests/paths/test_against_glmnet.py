"""A path over separate sites, against cv.glmnet on the pooled rows."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from cohort import TERMS, cohort, column, job_for, run, visits

FRAME = cohort()
AUTO = {"l1": "auto", "folds": "fold"}
RIDGE = {"l2": np.geomspace(10, 1e-4, 20).tolist(), "folds": "fold"}
RAW, WEIGHTED = {"standardize": False}, {"weights": "w"}
CASES = {
    "logistic": ("logistic", {}, {}, AUTO, "y = ill, family = 'binomial'"),
    "raw": ("logistic", RAW, {}, AUTO, "y = ill, family = 'binomial', standardize = FALSE"),
    "weighted": ("logistic", {}, WEIGHTED, AUTO, "y = ill, family = 'binomial', weights = w"),
    "offset": ("logistic", {}, {"offset": "years"}, AUTO, "y = ill, family = 'binomial', offset = years"),
    "class": (
        "logistic",
        {},
        {},
        AUTO | {"metric": "accuracy"},
        "y = ill, family = 'binomial', type.measure = 'class'",
    ),
    "auc": ("logistic", {}, {}, AUTO | {"metric": "auc"}, "y = ill, family = 'binomial', type.measure = 'auc'"),
    "ridge": ("logistic", {}, {}, RIDGE, "y = ill, family = 'binomial', alpha = 0"),
    "poisson": (
        "poisson",
        {},
        {"formula": f"visits ~ {TERMS} + offset(log(years))"},
        AUTO,
        "y = visits, family = 'poisson', offset = log(years)",
    ),
    "squared": ("squared", {}, WEIGHTED, AUTO, "y = score, weights = w"),
    "squared_raw": ("squared", RAW, {}, AUTO, "y = score, standardize = FALSE"),
    "nonnegative": ("squared", {"constraint": "nonnegative"}, {}, AUTO, "y = score, lower.limits = 0"),
    "multinomial": ("multinomial", {}, {}, AUTO, "y = factor(grade), family = 'multinomial'"),
    "cox": ("cox", {}, {}, AUTO, "y = Surv(time, status), family = 'cox'"),
}


def choice_in(name):
    return ("min", "1se")[list(CASES).index(name) % 2]


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    """By case: the result, and glmnet's figures."""
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(glmnet)"], capture_output=True).returncode
    ):
        pytest.skip("Rscript with glmnet is not installed")
    folder, found = tmp_path_factory.mktemp("glmnet"), {}
    FRAME.to_csv(folder / "pooled.csv", index=False)
    for name, (loss, model, data, path, _) in CASES.items():
        frame = FRAME.assign(centre="all") if loss == "cox" else FRAME  # glmnet takes minutes with strata
        found[name] = [run(job_for(folder, frame, loss, model, data, path=path | {"choose": choice_in(name)}))]
        np.savetxt(folder / f"{name}.lambda", column(found[name][0], "l1" if "l1" in path else "l2"))
    (folder / "calls.tsv").write_text("".join(f"{name}\t{case[-1]}\n" for name, case in CASES.items()))
    subprocess.run(["Rscript", Path(__file__).with_name("glmnet.R"), folder], check=True)
    for name, results in found.items():
        lines = (line.split("\t") for line in (folder / f"{name}.r").read_text().splitlines())
        results.append({key: np.array(values, dtype=float) for key, *values in lines})
    return found


def estimates(result):
    model = result.model
    if isinstance(model["intercept"], dict):
        return [x for each, own in model["coefficients"].items() for x in (model["intercept"][each], *own.values())]
    return [model["intercept"]] * (model["loss"] != "cox") + list(model["coefficients"].values())


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_curve_both_choices_and_their_coefficients_are_glmnets(fits, name):
    result, in_r = fits[name]
    key, found = "l1" if "l1" in CASES[name][3] else "l2", result.details["cross_validation"]
    assert (
        len(result.details["path"]) == 20
        and visits(result) <= 15
        and result.details["certificate"]["kind"] == "curvature"
    )
    if key == "l1" and name != "nonnegative":  # glmnet's first value does not look at the limits
        assert column(result, "l1") == pytest.approx(in_r["lambda"], rel=1e-7)
        assert column(result, "nonzero")[0] == 0 < column(result, "nonzero")[1]
    # Scores within 0.001 of each other fall into one bin, and count as tied.
    assert column(result, "cvm") == pytest.approx(in_r["cvm"], rel=2e-3 if name == "auc" else 2e-6)
    assert column(result, "cvsd") == pytest.approx(in_r["cvsd"], rel=5e-2 if name == "auc" else 1e-4)
    if name != "auc":
        assert [found["lambda_min"][key], found["lambda_1se"][key]] == pytest.approx([*in_r["min"], *in_r["se"]])
        assert result.details["chosen"] == found[f"lambda_{choice_in(name)}"]
        assert estimates(result) == pytest.approx(in_r[f"at_{choice_in(name)}"], rel=1e-5, abs=1e-12)
