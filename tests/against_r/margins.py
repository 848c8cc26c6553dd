"""Margins of every family and form of formula, from separate sites, against R on the pooled rows."""

import itertools
import json
import logging
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import starfed
from against_r.written_models import FAMILIES, FORMS, WrittenModel, patients

_CLOSE = 1e-4
"""In standard errors for an estimate, and as a share for its error."""
_BY_CLASSES = ["multinomial", "ordinal"]
_FAMILIES = [name for name, each in FAMILIES.items() if not each.text.startswith("Surv")]
_VARIED = [
    *(("plain", "arm"), ("plain", "age"), ("dot", "sex"), ("arithmetic", "bmi"), ("functions", "crp")),
    *(("functions", "age"), ("relevel", "arm"), ("relevel", "age"), ("factor", "arm"), ("poly", "bmi")),
    *(("poly by level", "stamp"), ("poly by level", "sex"), ("scale", "crp"), ("ns", "age"), ("bs", "age")),
    *(("offsets", "age"), ("site", "age"), ("site slopes", "age"), ("where", "arm"), ("levels", "crp")),
    ("reference", "arm"),
]


def graded(seed):
    frame, rng = patients(seed), np.random.default_rng([23, seed])
    latent = (frame.age - 60) / 15 - 0.7 * (frame.arm == "high") + rng.logistic(size=len(frame))
    return frame.assign(grade=np.searchsorted([-1.5, 0, 1], latent))


@dataclass(frozen=True)
class Case:
    family: str
    form: str
    variable: str
    seed: int

    @property
    def is_robust(self):
        return self.seed % 3 == 1 and self.family not in _BY_CLASSES and "firth" not in self.family

    @property
    def wts(self):
        return self.seed % 5 != 4

    def job(self, path):
        if self.family in _BY_CLASSES:
            data = {"file": str(path), "split_by": "site", "formula": f"grade ~ {FORMS[self.form].text}"}
            job = {"data": data | {"weights": "w"} | FORMS[self.form].data, "model": {"loss": self.family}}
        else:
            job = WrittenModel(self.family, self.form, self.seed).job(str(path))
        job["data"] |= {"exclude": [*job["data"]["exclude"], "grade"]} if self.form == "dot" else {}
        margins = {"kind": "margins", "of": "fit", "variable": self.variable, "wts": self.wts}
        margins |= {"model": {"errors": "robust"}} if self.is_robust else {}
        return job | {"privacy": {"secure_sums": self.seed % 4 == 0}, "analyses": {"fit": {}, "effect": margins}}

    def in_r(self, values):
        form, is_ordinal = FORMS[self.form], _truth(self.family == "ordinal")
        if self.family in _BY_CLASSES:
            model = f"{form.prepare or 'NULL'}; by_classes(grade ~ {form.in_r or form.text}, {is_ordinal})"
        else:
            model = f"of_glm({{{WrittenModel(self.family, self.form, self.seed).in_r}}}, {_truth(self.is_robust)})"
        listed = ", ".join(map(json.dumps, values))
        return f'model <- {{{model}}}; margins_of(model, "{self.variable}", c({listed}), {_truth(self.wts)})'


def _truth(value):
    return str(value).upper()


def every_case(first=0):
    families = itertools.cycle(np.random.default_rng(first).permutation(_FAMILIES).tolist())
    cases = [(next(families), *each) for each in _VARIED + _VARIED[::2]]
    few = [("plain", "age"), ("relevel", "arm"), ("ns", "age"), ("levels", "crp")]
    cases += [(family, *each) for family in _BY_CLASSES for each in few] + [("ordinal", "offsets", "age")]
    return [Case(*each, seed) for seed, each in enumerate(cases, first)]


def _places(estimates, field):
    return list(dict.fromkeys(each[field] for each in estimates))


def differences(cases, folder):
    """By case. R is told only which values the variable was set to."""
    found, calls = {}, []
    for case in cases:
        graded(case.seed).to_csv(path := folder / f"{case.seed}.csv", index=False)
        effect = starfed.simulate(case.job(path)).analyses["effect"]
        assert effect.status == "complete", (case, effect.details["reason"])
        found[case] = estimates = effect.details["findings"]["estimates"]
        terms = _places([each for each in estimates if each[0] == "mean"], 1)
        calls.append(f"{case.seed}\t{case.in_r([each[len(case.variable) + 1 : -1] for each in terms])}\n")
    (folder / "calls.tsv").write_text("".join(calls))
    subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder], check=True)
    return {case: list(_faults(own, folder / f"{case.seed}.r")) for case, own in found.items()}


def _faults(estimates, path):
    lines = (line.split("\t") for line in path.read_text().splitlines())
    in_r = {(name, int(at), int(group)): (float(value), float(error)) for name, at, group, value, error in lines}
    terms, groups = _places([each for each in estimates if each[0] == "mean"], 1), _places(estimates, 2)
    for statistic, term, group, value, error, *_ in estimates:
        theirs = in_r[statistic, 0 if statistic == "slope" else terms.index(term) + 1, groups.index(group) + 1]
        if value is None or not max(abs(value - theirs[0]), abs(error - theirs[1])) <= _CLOSE * theirs[1]:
            yield f"{statistic} of {term} {group}: {value, error} against {theirs}"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as name:
        faults = differences(every_case(*map(int, sys.argv[1:])), Path(name))
    print(*(f"{case}: {own[:2]}\n" for case, own in faults.items() if own), sep="", end="")
    print(f"{sum(not own for own in faults.values())} of {len(faults)} analyses of margins equal R's")
    sys.exit(any(faults.values()))
