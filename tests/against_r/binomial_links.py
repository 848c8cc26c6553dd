"""The binomial's log and identity links, from separate sites, against R's glm on the pooled rows.

R says too whether the maximum lies on the boundary, and the fit must then fail and say so.
"""

import itertools
import logging
import subprocess
import sys
import tempfile
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import expit

import starfed
from against_r.written import figures_in_r, passes
from against_r.written_models import FORMS, patients
from starfed_agent.offline.predict import predict
from starfed_core.job.data_table import Reading
from starfed_core.results.model import FittedModel

_CLOSE = 1e-4
"""In standard errors for an estimate, and as a share for any other figure."""
VARIANTS = ["common", "rare", "weighted", "trials", "quasi", "secure"]
_FORMS = ["plain", "arithmetic", "comparisons", "relevel", "poly by level", "ns", "site", "offsets"]


def at_risk(seed):
    """In some the risks come so near to 0 or 1 that the maximum lies on the boundary."""
    rng, frame = np.random.default_rng([23, seed]), patients(seed)
    risk = rng.uniform(0, 0.8) * ((frame.age - 60) / 15 + (frame.sex == "m") - (frame.arm == "high"))
    chance = expit(risk + rng.uniform(-1, 1))
    ill, rare = (1 * (rng.random(len(frame)) < share * chance) for share in (1, 0.25))
    return frame.assign(ill=ill, rare=rare, hits=rng.binomial(frame.n, chance), shift=rng.uniform(0, 0.1, len(frame)))


@dataclass(frozen=True)
class LinkedModel:
    link: str
    variant: str
    form: str
    seed: int

    def formula(self, in_r=False):
        form = FORMS[self.form]
        label = "cbind(hits, n - hits)" if self.variant in ("trials", "quasi") else "ill"
        is_shifted = self.form == "offsets" and self.link == "identity"
        right = "age + offset(shift)" if is_shifted else (in_r and form.in_r) or form.text
        return f"{'rare' if self.variant == 'rare' else label} ~ {right}"

    def job(self, path):
        data = {"file": str(path), "split_by": "site", "formula": self.formula()}
        data |= {"weights": "w"} if self.variant == "weighted" else {}
        model = {"link": self.link} | ({"dispersion": "estimated"} if self.variant == "quasi" else {})
        return {"data": data, "model": model, "privacy": {"secure_sums": self.variant == "secure"}}

    @property
    def in_r(self):
        family = f'{"quasi" * (self.variant == "quasi")}binomial("{self.link}")'
        return "d$w <- 1; " * (self.variant != "weighted") + f"figures_of({self.formula(True)}, d, {family})"


def every_model(first=0):
    cases = itertools.product(["log", "identity"], VARIANTS, _FORMS)
    return [LinkedModel(*case, seed) for seed, case in enumerate(cases, first)]


def fit_in_r(models, folder):
    for model in models:
        at_risk(model.seed).to_csv(folder / f"{model.seed}.csv", index=False)
    (folder / "calls.tsv").write_text("".join(f"{model.seed}\t{model.in_r}\n" for model in models))
    subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder], check=True)


def differences(model, folder):
    """And the fit's result."""
    result, in_r = starfed.simulate(model.job(folder / f"{model.seed}.csv")), figures_in_r(model, folder)
    if not (in_r and result.converged):
        is_right = not in_r and result.status == "failed" and "on the boundary" in result.details["reason"]
        return [] if is_right else [f"{result.details['reason']}, where R is inside: {bool(in_r)}"], result
    table, chances = result.table(), []
    for site, own in at_risk(model.seed).iloc[in_r.pop("kept").astype(int)].groupby("site"):
        own.to_csv(new := folder / "new.csv", index=False)
        chances += predict(FittedModel.model_validate(result.model), new, Reading(), "error", site)["probability"]
    ours = result.model["inference"] | {"predictions": chances}
    ours |= {"estimates": table.estimate, "errors": table.SE, "robust": table["robust SE"]}
    found = []
    for name, theirs in in_r.items():
        own, scale = np.atleast_1d(np.array(ours[name], dtype=float)), in_r["errors"] if name == "estimates" else theirs
        if own.shape != theirs.shape or not (np.abs(own - theirs) <= _CLOSE * np.abs(scale)).all():
            found.append(f"{name}: {own[:8]} against {theirs[:8]}")
    return found, result


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    models, taken = every_model(*map(int, sys.argv[1:])), defaultdict(list)
    with tempfile.TemporaryDirectory() as name:
        fit_in_r(models, Path(name))
        for each in models:
            faults, result = differences(each, Path(name))
            print(*(f"{each}: {fault}\n" for fault in faults), sep="", end="")
            taken["differ" if faults else "equal glm" if result.converged else "lie on the boundary"] += [
                passes(result)
            ]
    for found, own in taken.items():
        print(f"{len(own)} of {len(models)} {found}; passes: median {np.median(own):.0f}, most {max(own):.0f}")
    sys.exit("differ" in taken)
