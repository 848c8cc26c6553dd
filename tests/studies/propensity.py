"""A cohort whose treatment depends on its other columns, and its weighted analysis by statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from papers import FRAME, fit
from scipy.special import expit

_RNG = np.random.default_rng(5)
COHORT = FRAME.assign(
    id=range(len(FRAME)),
    arm=lambda f: np.where(_RNG.random(len(f)) < expit(0.04 * (f.age - 58) + 0.6 * f.smoker - 0.3), "drug", "placebo"),
    ward=_RNG.integers(1, 4, len(FRAME)),
    age=lambda f: f.age.where(f.index % 20 > 0),
)
IPW = "ifelse(arm == 'drug', 1 / fitted(ps), 1 / (1 - fitted(ps)))"
PS = fit("arm ~ age + sex + smoker + log(dose)", {"positive": "drug"})
WEIGHTED = fit("y ~ arm", {"weights": IPW})


def pooled_scores(frame):
    treated = frame.assign(drug=1 * (frame.arm == "drug"))
    return smf.logit("drug ~ age + sex + smoker + np.log(dose)", treated).fit(disp=0).predict(treated)


def with_weights(frame):
    frame = frame.assign(p=pooled_scores(frame)).dropna(subset="p")
    return frame.assign(w=1 / np.where(frame.arm == "drug", frame.p, 1 - frame.p))


def assert_weighted_answer(result, frame=COHORT):
    weights = (frame := with_weights(frame)).w
    pooled = smf.glm("y ~ arm", frame, family=sm.families.Binomial(), var_weights=weights).fit(cov_type="HC0")
    model, inference = result.model, result.model["inference"]
    assert model["coefficients"]["arm[placebo]"] == pytest.approx(pooled.params.iloc[1], abs=1e-5)
    assert inference["robust_standard_errors"]["arm[placebo]"] == pytest.approx(pooled.bse.iloc[1], rel=1e-4)
    assert inference["errors"] == "robust" and result.details["rows"] == len(frame)
    assert result.details["effective_rows"] == pytest.approx(weights.sum() ** 2 / (weights**2).sum(), rel=1e-5)
