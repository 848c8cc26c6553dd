"""Patients on raw scales, with correlated columns, at uneven sites that are sorted by risk."""

import numpy as np
import pandas as pd
from scipy.special import expit

import starfed

TERMS = "age + weight + bmi + crp + dose + noise + arm"
LABELS = {"logistic": "ill", "poisson": "visits", "squared": "score", "multinomial": "grade", "ordinal": "grade"}


def cohort(rows=400, seed=0):
    rng = np.random.default_rng(seed)
    build, z = rng.standard_normal(rows), rng.standard_normal((5, rows))
    frame = pd.DataFrame(
        {
            "age": 60 + 12 * z[0],
            "weight": 80_000 + 9_000 * build,
            "bmi": 27 + 4 * (0.95 * build + 0.3 * z[1]),
            "crp": np.exp(0.8 * z[2]) / 1000,
            "dose": 300 + 50 * z[3],
            "noise": z[4],
            "arm": rng.choice(["a", "b", "c"], rows, p=[0.6, 0.3, 0.1]),
        }
    )
    risk = 0.7 * z[0] + 0.5 * build - 0.4 * z[2] + 0.6 * (frame.arm == "b")
    years, fold = rng.uniform(0.5, 3, rows), rng.choice(5, rows, p=[0.3, 0.25, 0.15, 0.15, 0.15]) + 1
    time, censoring = rng.exponential(np.exp(-risk)), rng.exponential(3, rows)
    return frame.assign(
        ill=1 * (rng.random(rows) < expit(risk - 0.5)),
        visits=rng.poisson(years * np.exp(0.6 * risk)),
        score=500 + 20 * (risk + rng.standard_normal(rows)),
        grade=np.digitize(risk + rng.logistic(size=rows), [-0.6, 0.9]),
        time=np.minimum(time, censoring),
        status=1 * (time < censoring),
        years=years,
        w=rng.uniform(0.5, 4, rows),
        fold=fold,
        centre=np.array(["east", "north", "west"])[np.digitize(risk, np.quantile(risk, [0.2, 0.5]))],
    )


def job_for(folder, frame, loss="logistic", model=None, data=None, **tables):
    files = []
    for name, own in frame.groupby("centre"):
        own.to_csv(path := folder / f"{name}.csv", index=False)
        files.append(str(path))
    label = "Surv(time, status)" if loss == "cox" else LABELS.get(loss, "visits" if "bin" in loss else "score")
    own = {"files": files, "formula": f"{label} ~ {TERMS}"} | (data or {})
    return {"data": own, "model": {"loss": loss, "standardize": True} | (model or {})} | tables


def run(job):
    result = starfed.simulate(job)
    assert result.converged, result.details["reason"]
    return result


def column(result, name):
    return np.array([point[name] for point in result.details["path"]])


def visits(result):
    return max(each["rounds"] for each in result.details["agents"].values())
