"""A hub and three sites as real processes over mutual TLS: twenty jobs under random kills, and a small job's time.

Every job that the sites accept must end at the answer of statsmodels on the pooled rows.
"""

import argparse
import json
import random
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import starfed
from benchmarks.consortium import Consortium

SITES = {"east": 150, "north": 60, "south": 390}
_FAMILIES = {"y": ("logistic", sm.families.Binomial), "visits": ("poisson", sm.families.Poisson)}
_FAMILIES["score"] = ("squared", sm.families.Gaussian)
_TERMS = ["age", "age + dose", "age * sex", "arm + dose", "arm * sex + age"]
_METHODS: list[dict[str, Any]] = [{}, {"curvature": "none"}, {"name": "gem"}, {"name": "lbfgs"}]
_REFUSED = {"y ~ agee": "no column", "y ~ hiv": "min_cell", "y ~ who": "identifier", "y ~ note": "text in a number"}
_REFUSED["score ~ age"] = "takes two"


def _patients(rng: np.random.Generator) -> pd.DataFrame:
    rows = sum(SITES.values())
    age, sex = rng.uniform(30, 85, rows).round(), np.resize(["f", "m"], rows)
    dose, arm = 900 * age + rng.normal(0, 9000, rows), np.resize(["high", "low", "placebo"], rows)
    risk = 0.04 * (age - 58) + 0.5 * (arm == "high") - 0.3 * (sex == "m")
    outcomes = {
        "y": 1 * (rng.logistic(size=rows) < risk),
        "visits": rng.poisson(np.exp(risk)),
        "score": rng.normal(risk),
    }
    unusable = {"hiv": np.arange(rows) // (rows - 1), "who": [f"p{row}" for row in range(rows)]}
    unusable["note"] = ["unwell", *map(str, range(1, rows))]
    return pd.DataFrame({"age": age, "dose": dose, "arm": arm, "sex": sex} | outcomes | unusable)


def _jobs(rng: random.Random) -> list[dict[str, Any]]:
    jobs: list[dict[str, Any]] = [{"data": {"formula": formula}} for formula in _REFUSED]
    for label, (loss, _) in _FAMILIES.items():
        jobs += [
            {"data": {"formula": f"{label} ~ {terms}"}, "model": {"loss": loss}, "method": rng.choice(_METHODS)}
            for terms in _TERMS
        ]
    return rng.sample(jobs, len(jobs))


def _check(hub: starfed.Hub, id: str, job: dict[str, Any], frame: pd.DataFrame) -> float:
    """The distance from the pooled answer, in standard errors."""
    formula = job["data"]["formula"]
    try:
        result = hub.result(id)
    except starfed.InputError as error:
        assert "model" not in job and _REFUSED[formula] in str(error), (job, error)
        return 0.0
    assert "model" in job and result.converged and result.model, (job, result.details)
    pooled = smf.glm(formula, frame, family=_FAMILIES[formula.split()[0]][1]()).fit(tol=1e-13)
    found = {"Intercept": result.model["intercept"]} | result.model["coefficients"]
    return float(
        max(abs(found[name.replace("[T.", "[")] - value) / pooled.bse[name] for name, value in pooled.params.items())
    )


def endure(consortium: Consortium, hub: starfed.Hub, frame: pd.DataFrame, kills: int, rng: random.Random) -> None:
    """Each kill waits for a job to be under way, so that restarts do not crowd out the work."""
    jobs, done = _jobs(rng), 0

    def submit_all() -> list[str]:
        with consortium.analyst() as own:
            return [own.submit(job) for job in jobs]

    with ThreadPoolExecutor(1) as thread:
        submitting = thread.submit(submit_all)
        while done < kills and not (submitting.done() and all(each["has_ended"] for each in hub.jobs())):
            if any(each["state"] == "running" for each in hub.jobs()):
                time.sleep(rng.uniform(0, 0.05))
                consortium.restart(rng.choice(list(SITES)) if done % 2 else "hub")
                done += 1
                time.sleep(0.1)
            time.sleep(0.005)
        ids = submitting.result()
    worst = max(_check(hub, id, job, frame) for id, job in zip(ids, jobs, strict=True))
    assert worst < 1e-3 and [each["id"] for each in hub.jobs()] == ids
    assert "Traceback" not in (consortium.folder / "log").read_text()
    print(f"{len(ids)} jobs, {len(_REFUSED)} rightly refused, {done} kills; at most {worst:.0e} standard errors off")


def time_a_small_job(consortium: Consortium, hub: starfed.Hub) -> None:
    warm, cold = [], []
    for terms in _TERMS:
        began, formula = time.monotonic(), f"y ~ {terms}"
        assert hub.run({"data": {"formula": formula}}, consortium.folder / "warm").converged
        warm.append(time.monotonic() - began)
        files = json.dumps([f"{name}.csv" for name in SITES])
        (consortium.folder / "job.toml").write_text(f'[data]\nfiles = {files}\nformula = "{formula}"\n')
        began = time.monotonic()
        assert consortium.command("run", "job.toml", "--out", "cold").wait() == 0
        cold.append(time.monotonic() - began)
    at_hub, by_run = statistics.median(warm), statistics.median(cold)
    print(f"a small job: {at_hub:.2f} s at the hub, {by_run:.2f} s by `starfed run`; {at_hub / by_run:.0%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--untimed", action="store_true")
    options = parser.parse_args()
    frame = _patients(np.random.default_rng(options.seed))
    ends = zip(SITES, np.cumsum(list(SITES.values())), strict=True)
    frames = {name: frame[end - SITES[name] : end] for name, end in ends}
    with tempfile.TemporaryDirectory() as folder, (consortium := Consortium(Path(folder), frames)).running() as hub:
        endure(consortium, hub, frame, options.kills, random.Random(options.seed))
        if not options.untimed:
            time_a_small_job(consortium, hub)


if __name__ == "__main__":
    main()
