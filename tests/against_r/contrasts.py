"""Contrasts, joint tests and the errors of predictions, against emmeans and R's predict on the pooled rows.

Starfed gets a calendar year's raw cube and a time stamp. R gets the same model in centred columns, where it is precise.
"""

import logging
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import starfed
from against_r.ordinal import graded
from against_r.written import figures_in_r
from against_r.written_models import FAMILIES, Piece

_CLOSE = 2e-4
"""In standard errors for an estimate, and as a share for any other figure."""
_NEW_ROWS = 3
_POLR = "polr(f, d, Hess = TRUE, control = list(reltol = 1e-16, maxit = 2000))"
_MULTINOM = "multinom(f, d, reltol = 1e-16, maxit = 2000, trace = FALSE)"
EVERY_FAMILY = FAMILIES | {
    "least squares": Piece("cost", "lm(f, d)", {"loss": "squared"}),
    "robust poisson": Piece("visits", "glm(f, poisson, d, control = tight)", {"loss": "poisson", "errors": "robust"}),
    "fractional cox": Piece("Surv(days, died)", "coxph(f, d, weights = part, eps = 1e-11)", data={"weights": "part"}),
    "ordinal": Piece("grade", _POLR, {"loss": "ordinal"}),
    "multinomial": Piece("band", _MULTINOM, {"loss": "multinomial"}),
}
_YEARS = ["year", "I(year^2)", "I(year^3)"]


def rows_of(seed):
    frame = graded(seed)
    return frame.assign(part=frame.w / 3, band=np.minimum(frame.visits, 2))


@dataclass(frozen=True)
class Case:
    family: str
    seed: int

    @property
    def piece(self):
        return EVERY_FAMILY[self.family]

    @property
    def is_robust(self):
        return "cluster" in self.piece.data or self.family in ("robust poisson", "fractional cox")

    def term(self, name):
        return "2: " * (self.family == "multinomial") + name

    def fit(self, terms):
        return {"data": {"formula": f"{self.piece.text} ~ {terms}"} | self.piece.data, "model": self.piece.model}

    def in_r(self, terms):
        formula = f"{self.piece.outcome_in_r or self.piece.text} ~ {terms}" + " + strata(site)" * (
            "Surv" in self.piece.text
        )
        settings = f"clustered <- {'cluster' in self.piece.data}; robust <- {self.is_robust}"
        return f"{settings.replace('True', 'TRUE').replace('False', 'FALSE')}; f <- {formula}; {self.piece.in_r}"


def run_r(script, cases, calls, folder):
    for case in cases:
        rows_of(case.seed).to_csv(folder / f"{case.seed}.csv", index=False)
    (folder / "calls.tsv").write_text("".join(f"{case.seed}\t{calls(case)}\n" for case in cases))
    subprocess.run(["Rscript", Path(script).with_suffix(".R"), folder], check=True)


def fit_in_r(cases, folder):
    run_r(__file__, cases, lambda case: case.in_r("arm * sex + t + I(t^2) + I(t^3) + moment"), folder)


def disagreements(ours, in_r, scales):
    """`scales` names the figure by which an estimate's difference is judged."""
    found = []
    for name, theirs in in_r.items():
        own, scale = np.array(ours[name], dtype=float).ravel(), in_r[scales.get(name, name)]
        is_close = own.shape == theirs.shape and np.abs(own - theirs) <= _CLOSE * np.abs(scale) + 1e-300
        if not np.all(is_close | (own.shape == theirs.shape and np.isnan(own) & np.isnan(theirs))):
            found.append(f"{name}: {own[:8]} against {theirs[:8]}")
    return found if in_r else ["R has no figures"]


def differences(case, folder):
    term, path = case.term, folder / f"{case.seed}.csv"
    contrasts = {
        "low, in men": {term("arm[low]"): 1, term("sex[m]:arm[low]"): 1},
        "2015 against 2010": {term(name): 2015**power - 2010**power for power, name in enumerate(_YEARS, 1)},
    }
    tests = {"years": list(map(term, _YEARS)), "both": list(contrasts)}
    analyses = {"main": case.fit(f"arm * sex + {' + '.join(_YEARS)} + stamp")}
    analyses["sums"] = {"kind": "contrasts", "of": "main", "contrasts": contrasts, "tests": tests}
    privacy = {"secure_sums": case.seed % 4 == 0}
    result = starfed.simulate(
        {"data": {"file": str(path), "split_by": "site"}, "privacy": privacy, "analyses": analyses}
    )
    if not result.converged:
        return [each.details["reason"] for each in result.analyses.values()]
    rows = result.analyses["sums"].details["findings"]["estimates"]
    ours = dict(zip(["estimates", "errors", "low", "high", "p"], np.array([r[3:] for r in rows[:2]]).T, strict=True))
    ours["tests"] = [row[3] for row in rows if row[0] in ("chisq", "f")]
    ours["tail"] = [
        -np.log(max(each, 1e-300)) + 1 for each in (*ours["p"], *(r[7] for r in rows if r[0] in ("chisq", "f")))
    ]
    rows_of(case.seed).head(_NEW_ROWS).to_csv(new := folder / "new.csv", index=False)
    interval = "prediction" if case.family == "least squares" else "confidence"
    columns = starfed.predict(result.analyses["main"], new, interval=interval, level=0.9)
    ours["se_fit"] = [own for name, own in columns.items() if name.startswith("std_error")]
    ours |= {name: columns.get(name) for name in ("link_std_error", "conf_low", "pred_high")}
    scales = dict.fromkeys(["estimates", "low", "high"], "errors") | dict.fromkeys(["conf_low", "pred_high"], "se_fit")
    return disagreements(ours, figures_in_r(case, folder), scales)


def check_all(cases, fit_in_r, differences):
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as name:
        fit_in_r(cases, Path(name))
        faults = [(case, fault) for case in cases for fault in differences(case, Path(name))]
    print(*(f"{case}: {fault}\n" for case, fault in faults), sep="", end="")
    print(f"{len(cases) - len(dict(faults))} of {len(cases)} agree with R")
    sys.exit(bool(faults))


if __name__ == "__main__":
    first = int(sys.argv[1]) if sys.argv[1:] else 0
    check_all([Case(family, seed) for seed, family in enumerate(EVERY_FAMILY, first)], fit_in_r, differences)
