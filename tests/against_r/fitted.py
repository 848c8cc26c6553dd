"""Propensity studies from separate sites, against R's survey and survival on the pooled rows.

With --at-sites it needs no R, and counts the studies that standing sites refuse under the default rules.
"""

import argparse
import itertools
import logging
import subprocess
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import expit

import starfed
from against_r.written import figures_in_r
from against_r.written_models import patients
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.service.caseload import Caseload
from starfed_agent.sources.site_file import SiteFile, SiteSettings
from starfed_core.results.findings import Estimate
from starfed_core.runtime.outcome import SUCCESSES
from starfed_core.study.study import run_of
from starfed_proto.study import Proposal
from starfed_simulation.world import World

_CLOSE = 1e-4
"""In standard errors for an estimate, as it is for a standardised difference, and as a share for any other figure."""
_INVERSE = "ifelse(arm == 'drug', 1 / fitted(ps), 1 / (1 - fitted(ps)))"
USES = {
    "inverse": (_INVERSE, None, "arm"),
    "on the treated": ("ifelse(arm == 'drug', 1, fitted(ps) / (1 - fitted(ps)))", "!is.na(fitted(ps))", "arm"),
    "overlap": ("ifelse(arm == 'drug', 1 - fitted(ps), fitted(ps))", None, "arm + age"),
    "capped": (f"pmin({_INVERSE}, 4)", None, "arm"),
    "trimmed": (_INVERSE, "fitted(ps) > 0.2 & fitted(ps) < 0.8", "arm * sex"),
    "also a term": (_INVERSE, None, "arm + qlogis(fitted(ps))"),
}
"""The weights, the rows and the terms."""
OUTCOMES = {
    "ill": ({"loss": "logistic"}, "quasibinomial()"),
    "log(cost)": ({"loss": "squared"}, "gaussian()"),
    "visits": ({"loss": "poisson"}, "quasipoisson()"),
    "Surv(days, died)": ({"loss": "cox"}, "cox"),
}
PROPENSITIES = [
    "age + sex + bmi + log(crp)",
    "age * sex + stamp + year + bmi",
    "ns(age, knots = c(55, 65), Boundary.knots = c(40, 80)) + scale(crp) + factor(w)",
    "poly(age, 2) + sex + I(bmi > 26) + site()",
    "age + sex + offset(log(crp) / 4)",
]


def cohort(seed):
    rng, frame = np.random.default_rng([23, seed]), patients(seed)
    leaning = (frame.age - 60) / 15 + 0.6 * (frame.sex == "m") + 0.4 * np.log(frame.crp) - 0.9
    is_treated = rng.random(len(frame)) < expit(rng.uniform(0.4, 1.2) * leaning)
    return frame.assign(arm=np.where(is_treated, "drug", "placebo"))


@dataclass(frozen=True)
class PropensityStudy:
    use: str
    outcome: str
    seed: int

    @property
    def propensity(self):
        return PROPENSITIES[self.seed % len(PROPENSITIES)]

    @property
    def analyses(self):
        weights, where, terms = USES[self.use]
        data = {"formula": f"{self.outcome} ~ {terms}", "weights": weights} | ({"where": where} if where else {})
        table = {"kind": "table", "columns": ["age", "crp", "sex"], "by": "arm"}
        return {
            "before": table | {"data": {"where": where or "!is.na(fitted(ps))"}},
            "after": table | {"data": {key: value for key, value in data.items() if key != "formula"}},
            "ps": {"data": {"formula": f"arm ~ {self.propensity}", "positive": "drug"}},
            "weighted": {"data": data, "model": OUTCOMES[self.outcome][0]},
        }

    def job(self, path):
        privacy = {"secure_sums": self.seed % 3 == 0}
        return {"data": {"file": str(path), "split_by": "site"}, "privacy": privacy, "analyses": self.analyses}

    @property
    def in_r(self):
        weights, where, terms = USES[self.use]
        propensity = f"I(arm == 'drug') ~ {self.propensity.replace('site()', 'site')}"
        return "\t".join([propensity, weights, where or "TRUE", f"{self.outcome} ~ {terms}", OUTCOMES[self.outcome][1]])


def every_study(first=0):
    pairs = list(itertools.product(USES, OUTCOMES))
    return [PropensityStudy(*pair, seed) for seed, pair in enumerate(pairs, first)]


def fit_in_r(studies, folder):
    for study in studies:
        cohort(study.seed).to_csv(folder / f"{study.seed}.csv", index=False)
    (folder / "calls.tsv").write_text("".join(f"{study.seed}\t{study.in_r}\n" for study in studies))
    subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder], check=True)


def differences(study, folder):
    """And the visits that it took."""
    result, in_r = starfed.simulate(study.job(folder / f"{study.seed}.csv")), figures_in_r(study, folder)
    if not result.converged:
        return [each.details["reason"] for each in result.analyses.values()], result.details["visits"]
    own = result.analyses["weighted"]
    table, found = own.table(), []
    ours = own.details | {"estimates": table.estimate, "errors": table["robust SE"]}
    ours |= {name: _in_table(result.analyses[name], "smd") for name in ("before", "after")}
    ours["ess"] = _in_table(result.analyses["after"], "ess")
    for name, theirs in in_r.items():
        mine = np.atleast_1d(np.array(ours[name], dtype=float))
        scale = {"estimates": in_r["errors"], "before": 1.0, "after": 1.0}.get(name, theirs)
        if mine.shape != theirs.shape or not (np.abs(mine - theirs) <= _CLOSE * np.abs(scale)).all():
            found.append(f"{name}: {mine} against {theirs}")
    return found + ["its tests are not robust"] * (own.model["inference"]["errors"] != "robust"), result.details[
        "visits"
    ]


def _in_table(result, statistic):
    rows = (Estimate(*each) for each in result.details["findings"]["estimates"])
    return [each.estimate for each in rows if each.statistic == statistic]


def at_standing_sites(frames, analyses, folder):
    """The study's outputs, after one approval at each site. None if some site refuses all of it."""
    local, names = LocalJob.load({"analyses": analyses}), sorted(frames)
    offer, answering = Proposal.of("fit", "ana", names, local.job).offered_as(1), {}
    for at, name in enumerate(names):
        frames[name].to_csv(folder / f"{name}.csv", index=False)
        site = SiteFile(
            SiteSettings.check({"name": name, "server": "127.0.0.1:1", "data": f"{name}.csv"}, name), folder
        )
        site.state.mkdir()
        (caseload := Caseload(site)).consider(offer)
        caseload.records.decide(offer.id, is_approved=True)
        answering[at] = caseload.begin(offer, None)
    if not all(answering.values()):
        return None
    world = World(run := run_of(local.job, names), {name: answering[at].source for at, name in enumerate(names)})
    world._of_study = answering
    return run.outputs(world.play())


def fate_at_sites(study):
    frames = {name: own.drop(columns="site") for name, own in cohort(study.seed).groupby("site")}
    with tempfile.TemporaryDirectory() as folder:
        outputs = at_standing_sites(frames, study.analyses, Path(folder))
    if outputs is None or outputs.analyses["ps"].result.status != "converged":
        return "its propensity model is refused"
    for name, own in outputs.analyses.items():
        if own.result.status not in SUCCESSES:
            print(f"{study}, {name}: {own.result.reason}")
    return f"{study.use}: {outputs.result.status}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", nargs="?", type=int, default=0, help="the first seed")
    parser.add_argument("--at-sites", action="store_true")
    options, taken, agreeing = parser.parse_args(), [], 0
    studies = every_study(options.first)
    logging.disable(logging.CRITICAL)
    if options.at_sites:
        print(*(f"{count:4} {fate}" for fate, count in sorted(Counter(map(fate_at_sites, studies)).items())), sep="\n")
        return 0
    with tempfile.TemporaryDirectory() as name:
        fit_in_r(studies, Path(name))
        for each in studies:
            faults, count = differences(each, Path(name))
            print(*(f"{each}: {fault}\n" for fault in faults), sep="", end="")
            taken, agreeing = [*taken, count], agreeing + (not faults)
    print(f"{agreeing} of {len(studies)} equal R; visits: median {np.median(taken):.0f}, most {max(taken):.0f}")
    return agreeing < len(studies)


if __name__ == "__main__":
    sys.exit(main())
