"""`validate`, from separate sites, against glm, coxph and pROC on the pooled rows.

It prints the largest differences where one user holds all files, and under a standing site's default rules.
"""

import itertools
import json
import logging
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import starfed
from starfed.api import simulate_job
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.policy import Policy
from starfed_agent.sources.file import FileSource

STANDING = Policy(min_rows=10, min_level_rows=3, is_standing=True)
FAMILIES = {
    "logistic": ({}, "binomial()"),
    "probit": ({"link": "probit"}, "binomial('probit')"),
    "squared": ({"loss": "squared"}, "gaussian()"),
    "poisson": ({"loss": "poisson"}, "poisson()"),
    "gamma": ({"loss": "gamma"}, "Gamma('log')"),
    "cox": ({"loss": "cox"}, "NULL"),
}
FORMS = {
    "raw": "age + year + income + twin + ward",
    "curved": "ns(age, knots = c(50, 65), Boundary.knots = c(35, 80)) + log(income) + sex",
    "crossed": "age * sex + bmi + I(year > 2015)",
    "factors": "sex + ward",
}
HOWS = ["folds", "sites", "stored"]
VARIANTS = ["plain", "weighted", "secure"]
CLOSE = {"auc": 1e-3, "auc error": 2e-3, "calibration": 1e-4, "calibration error": 2e-3, "other": 1e-6}
"""The AUC by its difference, the calibration in standard errors, and the rest as shares."""


@dataclass(frozen=True)
class Case:
    family: str
    form: str
    how: str
    variant: str
    seed: int

    @property
    def formula(self):
        offset = " + offset(log(days))" * (self.family == "poisson")
        return f"{'Surv(days, y)' if self.family == 'cox' else 'y'} ~ {FORMS[self.form]}{offset}"

    def frame(self):
        """Raw scales, two columns that are nearly alike, gaps, and uneven sites that differ in their risks."""
        rng = np.random.default_rng([23, self.seed])
        rows = int(rng.integers(700, 1500)) * (1 + (self.how == "stored"))
        site, age = rng.choice(4, rows, p=[0.5, 0.22, 0.16, 0.12]), rng.uniform(30, 85, rows).round()
        income, sex = rng.lognormal(10.5, 0.5, rows).round(), rng.choice(["f", "m"], rows)
        ward, bmi = rng.choice(list("abc"), rows), rng.normal(27, 4, rows).round(1)
        risk = (age - 58) / 20 + 0.6 * (sex == "m") - 0.8 * (ward == "b") - np.log(income / 4e4) + (bmi - 27) / 10
        risk = risk * rng.uniform(0.7, 1.3, 4)[site] + rng.normal(-0.3, 0.4, 4)[site]
        days = np.ceil(rng.exponential(300 * np.exp(-risk if self.family == "cox" else 0 * risk)))
        y = {
            "squared": 5000 + 40 * risk + rng.normal(0, 50, rows),
            "poisson": rng.poisson(days / 200 * np.exp(risk / 2)),
            "gamma": rng.gamma(3, 100 * np.exp(risk / 3)),
            "cox": 1 * (rng.random(rows) < 0.8),
        }.get(self.family, 1 * (rng.random(rows) < expit(risk)))
        columns = {"site": np.array(list("nesw"))[site], "age": age, "year": rng.integers(2010, 2022, rows)}
        columns |= {"income": income, "twin": (income / 1e3 + rng.normal(0, 1, rows)).round(2), "sex": sex}
        columns |= {"ward": ward, "bmi": np.where(rng.random(rows) < 0.08, np.nan, bmi), "days": days, "y": y}
        weights = rng.integers(1, 4, rows) if self.variant == "weighted" else 1
        return pd.DataFrame(columns).assign(w=weights, fold=rng.integers(1, 5, rows), is_new=rng.integers(0, 2, rows))

    def job(self, folder):
        """It writes the sites' files, and fits any model that is to be stored."""
        frame, folder = self.frame(), folder / str(self.seed)
        folder.mkdir(exist_ok=True)
        fit = {"data": {"formula": self.formula}, "model": FAMILIES[self.family][0]}
        weights, tables = {"weights": "w"} if self.variant == "weighted" else {}, {}
        if self.how == "stored":
            data = fit["data"] | weights | {"files": write_by_site(frame[frame.is_new == 0], folder / "old")}
            starfed.simulate(fit | {"data": data}, folder / "fit")
            frame, own = frame[frame.is_new == 1], {"model": str(folder / "fit" / "model.json")}
        else:
            tables, own = {"main": fit}, {"of": "main", "folds": "fold" if self.how == "folds" else "sites"}
        return {
            "data": {"files": write_by_site(frame, folder)} | weights,
            "privacy": {"secure_sums": self.variant == "secure"},
            "analyses": tables | {"check": {"kind": "validate"} | own},
        }


def has_r():
    check = ["Rscript", "-e", "loadNamespace('pROC')"]
    return bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode


def write_by_site(frame, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for site, own in frame.groupby("site"):
        own.drop(columns="site").to_csv(folder / f"{site}.csv", index=False)
    return [str(folder / f"{site}.csv") for site in sorted(set(frame.site))]


def under_rules(job, policy=STANDING):
    """The analysis `check`, from sites that each have these rules."""
    local = LocalJob.load(job)
    sources = {name: FileSource(name, path, policy) for name, (path, _) in local.files().items()}
    return simulate_job(local, sources=sources).analyses["check"].result


def every_case(first=0):
    pairs = [(family, form) for family in FAMILIES for form in FORMS for _ in range(1 + (family == "logistic"))]
    ways = itertools.cycle(each for each in itertools.product(HOWS, VARIANTS) if each != ("sites", "secure"))
    found = [(*pair, *next(ways)) for pair in pairs]
    return [Case(*each, seed) for seed, each in enumerate(found, first)]


def score_in_r(cases, folder):
    for case in cases:
        case.frame().to_csv(folder / f"{case.seed}.csv", index=False)
    lines = [f"{each.seed}\t{each.formula}\t{FAMILIES[each.family][1]}\t{each.how}" for each in cases]
    (folder / "cases.tsv").write_text("\n".join(["seed\tformula\tfamily\thow", *lines, ""]).replace("NULL", "c()"))
    subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder], check=True)


def differences(case, result, folder):
    """The largest of each kind in `CLOSE`."""
    assert result.status == "complete", result.reason
    in_r = pd.read_csv(folder / f"{case.seed}.r", sep="\t", names=["statistic", "group", "estimate", "error"])
    in_r = in_r[in_r.group == "all"] if case.variant == "secure" else in_r
    ours, found = {(each.statistic, each.group): each for each in result.findings.estimates}, dict.fromkeys(CLOSE, 0.0)
    assert ours.keys() == set(zip(in_r.statistic, in_r.group, strict=True))
    for statistic, group, estimate, error in in_r.itertuples(index=False):
        own, kind = ours[statistic, group], statistic.partition("_")[0]
        scale = {"auc": 1.0, "calibration": error}.get(kind, estimate)
        apart = {kind if kind in CLOSE else "other": abs(own.estimate - estimate) / scale}
        apart |= {f"{kind} error": abs(own.std_error / error - 1)} if kind in CLOSE else {}
        found |= {key: max(found[key], value) for key, value in apart.items()}
    return found


def faults(found):
    return {kind: value for kind, value in found.items() if not value <= CLOSE[kind]}


def with_few_events(folder, sites, events, seed):
    """A stored model at sites whose few events make a group or two. How far the overall AUC is from that with no
    rules, in standard errors; and the share by which its standard error is."""
    rng, y = np.random.default_rng([sites, events, seed]), np.tile(1 * (np.arange(60) < events), sites)
    x = np.repeat(rng.normal(-1, 0.7, sites), 60) + 1.3 * y + rng.normal(0, 1.2, len(y))
    model = {"format": 1, "status": "converged", "loss": "logistic", "label": "y", "classes": ["0", "1"]}
    model |= {"coefficients": {"x": 1.0}, "design": {"terms": [[{"column": "x"}]]}}
    files = write_by_site(pd.DataFrame({"x": x, "y": y, "site": np.repeat(range(sites), 60)}), folder)
    (path := folder / "model.json").write_text(json.dumps(model))
    job = {"data": {"files": files}, "analyses": {"check": {"kind": "validate", "model": str(path), "by_site": False}}}
    exact, found = (under_rules(job, each).findings.estimates[0] for each in (Policy(), STANDING))
    return (found.estimate - exact.estimate) / exact.std_error, found.std_error / exact.std_error - 1


def main(first=0):
    logging.disable(logging.WARNING)
    cases, rows = every_case(first), []
    with tempfile.TemporaryDirectory() as name:
        score_in_r(cases, folder := Path(name))
        for case in cases:
            job = case.job(folder)
            for rules in ["none", *["default"] * (case.family == "logistic" or case.seed % 4 == 0)]:
                result = under_rules(job, Policy() if rules == "none" else STANDING)
                found = differences(case, result, folder)
                rules += ", approximate" * any("approximate" in each for each in result.warnings)
                visits = {"visits": result.visits} if case.variant != "secure" else {}
                rows.append({"rules": rules, "is_wrong": rules == "none" and bool(faults(found))} | found | visits)
                if rows[-1]["is_wrong"]:
                    print(case, faults(found))
        for sites, events in [(4, 10), (4, 5), (12, 5)]:
            apart = np.abs([with_few_events(folder / "few", sites, events, seed) for seed in range(first, first + 5)])
            area, error = apart.max(axis=0)
            print(f"{sites} sites of {events} events: the AUC is within {area:.2f} SE, and its SE within {error:.0%}")
    table = pd.DataFrame(rows).groupby("rules")
    print(table[[*CLOSE, "visits"]].max().assign(cases=table.size()).to_string(float_format="{:.2g}".format))
    wrong = sum(each["is_wrong"] for each in rows)
    print(f"{len(cases) - wrong} of {len(cases)} equal R; visits: median {pd.DataFrame(rows).visits.median():.0f}")
    sys.exit(wrong > 0)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
