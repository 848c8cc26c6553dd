"""One table on raw scales, dealt to uneven sites in a sorted order, and its pooled fits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

DAILY = {"online_seconds": 3600, "every_seconds": 86400}
RELAY = {"name": "relay"}
FAMILIES = {"logistic": sm.families.Binomial(), "poisson": sm.families.Poisson(), "squared": sm.families.Gaussian()}
TERMS = "age + lab + arm + ward"


def cohort(rows=1500, seed=0):
    rng = np.random.default_rng(seed)
    age = rng.normal(60, 12, rows)
    frame = pd.DataFrame({"age": age, "lab": np.exp(5 + 0.04 * (age - 60) + rng.normal(0, 0.3, rows)) * 1e3})
    frame["arm"], frame["ward"] = rng.choice(["drug", "placebo"], rows), rng.choice(list("abcd"), rows)
    risk = (age - 60) / 25 + 0.5 * (frame.arm == "drug") + np.log(frame.lab / 1.5e5) / 2 + 0.4 * (frame.ward == "b")
    frame["weight"], frame["years"] = rng.uniform(0.5, 3, rows), rng.uniform(0.5, 5, rows)
    event, censoring = rng.exponential(np.exp(-risk / 2)), rng.exponential(2, rows)
    return frame.assign(
        y=1 * (rng.random(rows) < expit(risk - 0.5)),
        stays=rng.poisson(frame.years * np.exp(risk / 2)),
        episodes=rng.poisson(np.exp(risk / 2 + 1) * rng.gamma(2, 0.5, rows)),
        cost=np.exp(risk / 2) * rng.gamma(3, 100, rows),
        score=1e3 + 10 * risk + 5 * rng.standard_t(4, rows),
        grade=np.digitize(risk + rng.logistic(size=rows), [-1, 0.3, 1.5]),
        days=np.minimum(event, censoring),
        died=1 * (event < censoring),
    )


def dealt(folder, frame, sites=20, by="ward", seed=0):
    """The files, and each one's rows."""
    shares = np.random.default_rng(seed).lognormal(0, 0.8, sites)
    ends = (shares.cumsum() / shares.sum() * (len(frame) - 5 * sites)).round().astype(int) + 5 * np.arange(1, sites + 1)
    frame, files = frame.sort_values(by, kind="stable"), [str(folder / f"s{at:03}.csv") for at in range(sites)]
    for file, start, end in zip(files, [0, *ends], ends, strict=False):
        frame.iloc[start:end].to_csv(file, index=False)
    return files, np.diff([0, *ends])


def assert_as_pooled(model, formula, loss, frame, **options):
    pooled = smf.glm(formula, frame, family=FAMILIES[loss], **options)
    usual, robust = pooled.fit(tol=1e-13), pooled.fit(tol=1e-13, cov_type="HC0")
    names = [each.replace("[T.", "[").replace("Intercept", "intercept") for each in usual.params.index]
    estimates, inference = {"intercept": model["intercept"]} | model["coefficients"], model["inference"]
    apart = np.array([estimates[each] for each in names]) - usual.params.to_numpy()
    assert apart @ np.linalg.solve(usual.cov_params(), apart) < 1e-4**2
    assert [model["standard_errors"][each] for each in names] == pytest.approx(list(usual.bse), rel=0.005)
    assert [inference["robust_standard_errors"][each] for each in names] == pytest.approx(list(robust.bse), rel=0.005)
    assert [inference["deviance"], inference["null_deviance"]] == pytest.approx([usual.deviance, usual.null_deviance])
