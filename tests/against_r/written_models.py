"""Models as analysts write them, each with R's call, on seeded patients from uneven sites that differ."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit


@dataclass(frozen=True)
class Piece:
    """A family with its outcome, or a right-hand side."""

    text: str
    in_r: str = ""
    """Of a family, the call, where `f` is the formula. Of a right-hand side, R's spelling if that differs."""
    model: dict[str, Any] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    prepare: str = ""
    """R code that does to `d` what `data` does."""
    outcome_in_r: str = ""


def _glm(outcome, family, loss, arguments="", data=None, outcome_in_r="", **model):
    call = f"glm(f, {family}, d{arguments}, control = tight)"
    return Piece(outcome, call, {"loss": loss} | model, data or {}, outcome_in_r=outcome_in_r)


def _cox(outcome, arguments="", data=None, **model):
    return Piece(outcome, f"coxph(f, d{arguments}, robust = TRUE, eps = 1e-11, model = TRUE)", model, data or {})


_BY_W, _WEIGHTED, _CLUSTERED = ", weights = w", {"weights": "w"}, {"cluster": "patient"}
_FIRTH = 'glm(f, binomial, d{}, method = "brglmFit", type = "AS_mean", epsilon = 1e-10, maxit = 2000)'
_GROUPED = "cbind(hits, n - hits)"
FAMILIES = {
    "log outcome": _glm("log(cost)", "gaussian", "squared"),
    "ratio outcome": _glm("I(cost / days)", "gaussian", "squared", _BY_W, _WEIGHTED),
    "clustered squares": _glm("sqrt(cost)", "gaussian", "squared", data=_CLUSTERED),
    "logistic": _glm("ill", "binomial", "logistic"),
    "compared outcome": _glm("I(visits >= 2)", "binomial", "logistic"),
    "clustered logistic": _glm("ill", "binomial", "logistic", _BY_W, _WEIGHTED | _CLUSTERED),
    "cbind": _glm(_GROUPED, "binomial", "logistic"),
    "weighted cbind": _glm(_GROUPED, "binomial", "logistic", _BY_W, _WEIGHTED),
    "trials": _glm("hits", "binomial", "logistic", data={"trials": "n"}, outcome_in_r=_GROUPED),
    "proportions": _glm("I(hits / n)", "binomial", "logistic", ", weights = n", {"weights": "n"}),
    "probit": _glm("ill", 'binomial("probit")', "logistic", link="probit"),
    "grouped probit": _glm(_GROUPED, 'binomial("probit")', "logistic", link="probit"),
    "cloglog": _glm("ill", 'binomial("cloglog")', "logistic", _BY_W, _WEIGHTED, link="cloglog"),
    "quasi-binomial": _glm(_GROUPED, "quasibinomial", "logistic", dispersion="estimated"),
    "fractions": _glm("I(hits / n)", "quasibinomial", "logistic", dispersion="estimated"),
    "poisson": _glm("visits", "poisson", "poisson"),
    "quasi-Poisson": _glm("visits", "quasipoisson", "poisson", _BY_W, _WEIGHTED, dispersion="estimated"),
    "gamma": _glm("cost", 'Gamma("log")', "gamma"),
    "weighted gamma": _glm("cost", 'Gamma("log")', "gamma", _BY_W, _WEIGHTED | _CLUSTERED),
    "negative binomial": Piece("visits", "glm.nb(f, d, control = tight)", {"loss": "negative_binomial"}),
    "weighted negative binomial": Piece(
        "visits", f"glm.nb(f, d{_BY_W}, control = tight)", {"loss": "negative_binomial"}, _WEIGHTED
    ),
    "firth": Piece("ill", _FIRTH.format(""), {"firth": True}),
    "firth, rare": Piece("rare", _FIRTH.format(""), {"firth": True}),
    "firth, grouped": Piece(_GROUPED, _FIRTH.format(""), {"firth": True}),
    "cox": _cox("Surv(days, died)"),
    "breslow": _cox("Surv(days, died == 1)", ', ties = "breslow"', ties="breslow", time_transform="log"),
    "weighted cox": _cox("Surv(days, died + 1)", _BY_W, _WEIGHTED),
    "counting process": _cox("Surv(entry, days, died)", ", cluster = patient", _CLUSTERED),
}

_KNOTS = "knots = c(50, 65), Boundary.knots = c(30, 85)"
FORMS = {
    "plain": Piece("age + sex + arm"),
    "dot": Piece(". - crp", "age + bmi + sex + arm + stamp + year"),
    "arithmetic": Piece("I((age - 60) / 10) + log(crp + 1) + I(bmi^2 / 100) + I(-bmi * age) + I(year %% 4)"),
    "functions": Piece("pmin(age, 70) + log(crp, 2) + sqrt(abs(bmi - 25)) + round(bmi / 3) + exp(-age / 50)"),
    "comparisons": Piece('I(age > 60) + I(sex == "m" & bmi >= 26) + I(arm %in% c("low", "high") | !(crp < 9))'),
    "ifelse": Piece("ifelse(is.na(bmi), 25, bmi) + as.numeric(age > 55) + ifelse(age < 62, 'young', 'old')"),
    "relevel": Piece('relevel(factor(arm), ref = "placebo") * age'),
    "factor": Piece('factor(arm, levels = c("low", "placebo", "high")) + factor(year > 2012)'),
    "cut": Piece("cut(age, c(0, 55, 65, Inf)) + cut(bmi, breaks = seq(10, 42, 16), right = FALSE)"),
    "poly": Piece("poly(year, 3) + poly(bmi, 2, raw = TRUE)"),
    "poly by level": Piece("sex * poly(stamp, 2)"),
    "scale": Piece("scale(stamp) + scale(log(crp)):sex + scale(age, scale = FALSE)"),
    "ns": Piece(f"ns(age, {_KNOTS}) + sex"),
    "bs": Piece("bs(age, knots = 60, degree = 2, Boundary.knots = c(40, 80)) + crp"),
    "offsets": Piece("age + offset(log(n) / 4) + offset(0.01 * bmi)"),
    "site": Piece("site() + age", "site + age"),
    "site slopes": Piece("age + age:site()", "age + age:site"),
    "where": Piece(
        "age + arm", data={"where": "age >= 45 and arm != 'low'"}, prepare='d <- subset(d, age >= 45 & arm != "low")'
    ),
    "reference": Piece(
        "arm + sex", data={"reference": {"arm": "placebo"}}, prepare='d$arm <- relevel(factor(d$arm), "placebo")'
    ),
    "levels": Piece(
        "arm * crp",
        data={"levels": {"arm": ["placebo", "low", "high"]}},
        prepare='d$arm <- factor(d$arm, c("placebo", "low", "high"))',
    ),
    "strata": Piece("age + crp + strata(sex, arm)"),
}
_OUTCOMES = ["cost", "days", "ill", "rare", "visits", "hits", "n", "died", "entry", "w", "patient"]


def patients(seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    rows = int(rng.choice([150, 400, 1000]))
    site = np.sort(np.append([0, 1, 2] * 20, rng.choice(3, rows - 60, p=rng.dirichlet([1, 1, 1]))))
    age = np.round(rng.normal(56 + 4 * site, 11))
    bmi, crp = np.round(rng.normal(20 + age / 10, 3), 1), np.round(rng.lognormal(1.5, 0.8, rows), 2)
    sex, arm = rng.choice(["f", "m"], rows), rng.choice(["placebo", "low", "high"], rows)
    risk = rng.uniform(0.3, 1.2) * ((age - 60) / 20 + 0.5 * (sex == "m") - 0.5 * (arm == "high")) + (site - 1) / 4
    n, frailty = rng.integers(1, 25, rows), rng.gamma(shape := 10 ** rng.uniform(-0.4, 0.6), 1 / shape, rows)
    life, seen = rng.weibull(1.3, rows) * np.exp(-risk), rng.exponential(2, rows)
    days = np.ceil(rng.choice([8, 3000]) * np.minimum(life, seen))
    columns = {
        **{"age": age, "bmi": np.where(rng.random(rows) < 0.05, np.nan, bmi), "crp": crp, "sex": sex, "arm": arm},
        **{"stamp": np.round(1.7e9 + 1e6 * rng.normal(size=rows)), "year": rng.integers(2005, 2021, rows)},
        **{"cost": frailty * np.exp(risk) * 10 ** rng.uniform(-3, 6), "days": days, "died": 1 * (life < seen)},
        **{"ill": 1 * (rng.random(rows) < expit(risk)), "rare": 1 * (rng.random(rows) < expit(2 * risk - 3))},
        "visits": rng.poisson(frailty * np.exp(risk + rng.uniform(0.3, 1.2))),
        **{"hits": rng.binomial(n, expit(risk + 0.4 * rng.normal(size=rows))), "n": n, "w": rng.integers(1, 5, rows)},
        "entry": np.floor(days * rng.random(rows) * (rng.random(rows) < 0.5)),
        "patient": [f"p{own}-{at // 3}" for at, own in enumerate(site)],
    }
    return pd.DataFrame(columns | {"site": np.array(["east", "north", "west"])[site]})


@dataclass(frozen=True)
class WrittenModel:
    family: str
    form: str
    seed: int

    @property
    def is_cox(self) -> bool:
        return FAMILIES[self.family].text.startswith("Surv")

    @property
    def makes_sense(self) -> bool:
        return self.form != ("site" if self.is_cox else "strata")

    def job(self, path: str) -> dict[str, Any]:
        family, form = FAMILIES[self.family], FORMS[self.form]
        data = {"file": path, "split_by": "site", "formula": f"{family.text} ~ {form.text}"} | family.data | form.data
        if self.form == "dot":
            data["exclude"] = [
                name for name in _OUTCOMES if name not in f"{family.text} {family.data}".translate(_APART).split()
            ]
        return {"data": data, "model": family.model, "method": {"max_rounds": 3000}}

    @property
    def in_r(self) -> str:
        family, form = FAMILIES[self.family], FORMS[self.form]
        formula = f"{family.outcome_in_r or family.text} ~ {form.in_r or form.text}{' + strata(site)' * self.is_cox}"
        # Pooled moments are those of the rows in the fit, where R's include rows that it drops afterwards.
        complete = "d <- d[complete.cases(d[all.vars(f)]), ]" * ("poly" in formula)
        time = family.model.get("time_transform", "identity")
        settings = f'clustered <- {str("cluster" in family.data).upper()}; time <- "{time}"'
        return "; ".join(filter(None, [settings, f"f <- {formula}", form.prepare, complete, family.in_r]))


_APART = str.maketrans("(),'", "    ")


def every_model(first_seed: int) -> list[WrittenModel]:
    pairs = [(family, form) for family in FAMILIES for form in FORMS]
    return [model for at, pair in enumerate(pairs) if (model := WrittenModel(*pair, first_seed + at)).makes_sense]
