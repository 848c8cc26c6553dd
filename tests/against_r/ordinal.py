"""Ordinal models with every form of formula, from separate sites, against MASS's polr on the pooled rows."""

import itertools
import logging
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import starfed
from against_r.written import figures_in_r, passes
from against_r.written_models import FORMS, patients
from starfed_agent.offline.predict import predict
from starfed_core.job.data_table import Reading
from starfed_core.results.model import FittedModel

_CLOSE = 1e-4
"""In standard errors for an estimate, and as a share for any other figure."""
_WORDS = ["none", "slight", "mild", "moderate", "marked", "severe", "grave"]
VARIANTS = ["numbers", "words", "weighted", "secure"]


def graded(seed):
    """From 3 to 7 classes, of which some may hold only a few rows."""
    rng, frame = np.random.default_rng([19, seed]), patients(seed)
    latent = (
        (frame.age - 60) / 15 + 0.6 * (frame.sex == "m") - 0.7 * (frame.arm == "high") + rng.logistic(size=len(frame))
    )
    shares = 0.02 + rng.dirichlet(np.ones(rng.integers(3, 8)))
    grade = np.searchsorted(np.quantile(latent, np.cumsum(shares)[:-1] / shares.sum()), latent)
    return frame.assign(grade=5 * grade - 10, word=np.array(_WORDS)[grade])


@dataclass(frozen=True)
class OrdinalModel:
    variant: str
    form: str
    seed: int

    def job(self, path):
        form, label = FORMS[self.form], "word" if self.variant == "words" else "grade"
        data = {"file": str(path), "split_by": "site", "formula": f"{label} ~ {form.text}"} | form.data
        data["levels"] = data.get("levels", {}) | ({"word": _WORDS} if self.variant == "words" else {})
        data |= {"weights": "w"} if self.variant == "weighted" else {}
        return {"data": data, "model": {"loss": "ordinal"}, "privacy": {"secure_sums": self.variant == "secure"}}

    @property
    def in_r(self):
        form, weighted = FORMS[self.form], str(self.variant == "weighted").upper()
        fit = f"figures_of(grade ~ {form.in_r or form.text}, d, {weighted})"
        # R would take poly's constants from the rows that it then drops, too.
        complete = "d <- d[!is.na(d$bmi), ]" if self.form == "poly" else ""
        return "; ".join(filter(None, [form.prepare, complete, fit]))


def every_model(first=0):
    pairs = itertools.product([name for name in FORMS if name not in ("dot", "strata")], VARIANTS)
    return [OrdinalModel(variant, form, seed) for seed, (form, variant) in enumerate(pairs, first)]


def fit_in_r(models, folder):
    for model in models:
        graded(model.seed).to_csv(folder / f"{model.seed}.csv", index=False)
    (folder / "calls.tsv").write_text("".join(f"{model.seed}\t{model.in_r}\n" for model in models))
    subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder], check=True)


def differences(model, folder):
    """And the passes that the fit took."""
    result, in_r = starfed.simulate(model.job(folder / f"{model.seed}.csv")), figures_in_r(model, folder)
    if not result.converged:
        return [result.details["reason"]], passes(result)
    table, chances = result.table(), []
    for site, own in graded(model.seed).iloc[in_r.pop("kept").astype(int)].groupby("site"):
        own.to_csv(new := folder / "new.csv", index=False)
        columns = predict(FittedModel.model_validate(result.model), new, Reading(), "error", site)
        chances.append(np.array([own for name, own in columns.items() if name != "prediction"]).T)
    ours = result.model["inference"] | {"chances": np.vstack(chances).ravel()}
    ours |= {"estimates": table.estimate, "errors": table.SE, "robust": table["robust SE"]}
    found = []
    for name, theirs in in_r.items():
        own, scale = np.atleast_1d(np.array(ours[name], dtype=float)), in_r["errors"] if name == "estimates" else theirs
        if own.shape != theirs.shape or not (np.abs(own - theirs) <= _CLOSE * np.abs(scale)).all():
            found.append(f"{name}: {own[:8]} against {theirs[:8]}")
    return found, passes(result)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    models, taken, agreeing = every_model(*map(int, sys.argv[1:])), [], 0
    with tempfile.TemporaryDirectory() as name:
        fit_in_r(models, Path(name))
        for each in models:
            faults, count = differences(each, Path(name))
            print(*(f"{each}: {fault}\n" for fault in faults), sep="", end="")
            taken, agreeing = [*taken, count], agreeing + (not faults)
    print(f"{agreeing} of {len(models)} equal polr; passes: median {np.median(taken):.0f}, most {max(taken):.0f}")
    sys.exit(agreeing < len(models))
