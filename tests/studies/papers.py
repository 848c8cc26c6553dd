"""A trial's data and the ten fits of its paper."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from study import patients

FRAME = patients(900, seed=3).assign(
    days=lambda f: np.random.default_rng(1).exponential(300 / f.age).round(1) + 0.1,
    stays=lambda f: np.random.default_rng(2).negative_binomial(2, 2 / (2 + f.age / 20)),
    rare=lambda f: np.where((f.index % 9 == 0) & (f.y == 1), "r", "c"),
)


def fit(formula, data=None, **model):
    return {"data": {"formula": formula} | (data or {})} | ({"model": model} if model else {})


TEN = {
    "crude": fit("y ~ arm"),
    "main": fit("y ~ arm + age + sex"),
    "women": fit("y ~ arm + age", {"where": "sex == 'f'"}),
    "curved": fit("score ~ poly(age, 2) + arm", loss="squared"),
    "visits": fit("visits ~ arm * sex + dose", loss="poisson"),
    "stays": fit("stays ~ age", loss="negative_binomial"),
    "survival": fit("Surv(days, y) ~ arm + age"),
    "firth": fit("y ~ arm + smoker", firth=True),
    "lasso": fit("y ~ age + dose + smoker", l1=0.01, standardize=True),
    "arms": fit("arm ~ age + sex", loss="multinomial"),
}


def alone(study, name):
    """The job of one of its analyses, written out."""
    own = study["analyses"][name]
    return {table: study.get(table, {}) | own.get(table, {}) for table in (study | own).keys() - {"analyses", "study"}}


def visits(result):
    return max(each["rounds"] for each in result.details["agents"].values())


def assert_pooled_answers(result):
    for name, family in (("main", sm.families.Binomial), ("visits", sm.families.Poisson)):
        pooled = smf.glm(TEN[name]["data"]["formula"], FRAME, family=family()).fit(tol=1e-13)
        model, term = result.analyses[name].model, "age" if name == "main" else "dose"
        assert model["coefficients"][term] == pytest.approx(pooled.params[term], abs=1e-4 * pooled.bse[term])
        assert model["standard_errors"][term] == pytest.approx(pooled.bse[term], rel=1e-5)
