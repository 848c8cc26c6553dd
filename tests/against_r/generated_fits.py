"""Seeded regression problems of the kinds that strain a fit: raw scales, powers of years, empty cells, redundant
columns, weights, outliers, near-separation, and sites that are sorted by a covariate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

_TERMS = {
    "plain": ["u", "u + v", "g", "u + g + h", "log(size)", "size"],
    "powers": ["year + I(year^2)", "year + I(year^2) + I(year^3)", "u + I(u^2) + I(u^3)", "g * (year + I(year^2))"],
    "times": ["stamp", "g * stamp", "stamp + later", "year * u"],
    "interactions": ["g * h", "g:h", "g * u", "u:g + u:h", "u:v + u:g", "h + g:h"],
    "redundant": ["u + v + both", "g + is_b", "u + copy + v", "constant + u", "g + coarse", "u + single"],
    "outlier": ["far", "far + g"],
}


@dataclass(frozen=True)
class GeneratedFit:
    frame: pd.DataFrame
    """`site` says which site holds a row."""
    formula: str
    loss: str
    is_weighted: bool

    def job(self, path: str) -> dict[str, Any]:
        """For the frame, written to this path."""
        data = {"file": path, "split_by": "site", "formula": self.formula}
        return {"data": data | ({"weights": "w"} if self.is_weighted else {}), "model": {"loss": self.loss}}


def _covariates(rng: np.random.Generator, rows: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The columns, and a predictor of unit size that some of them explain."""
    x, u, v, time = rng.standard_normal((4, rows))
    v = v + rng.choice([0, 3, 300]) * u
    g, h = rng.choice(list("abc"), rows, p=[0.5, 0.3, 0.2]), rng.choice(list("pqr"), rows)
    if rng.random() < 0.5:
        h[(g == rng.choice(list("abc"))) & (h == rng.choice(list("pqr")))] = rng.choice(list("pq"))
    signal = (x + u + 0.5 * time + (g == "b")) / 1.6
    far, stamp = u.copy(), np.round(1.7e9 + 10 ** rng.uniform(3, 7) * time)
    far[rng.integers(rows)] = rng.choice([-1, 1]) * 10 ** rng.uniform(3, 13)
    u, v = ((each + rng.choice([0, 3, 100])) * 10 ** rng.uniform(-5, 5) for each in (u, v))
    columns = {
        **{"x": x, "u": u, "v": v, "g": g, "h": h, "far": far, "size": np.exp(3 * rng.standard_normal(rows))},
        **{"year": np.round(2010 + rng.choice([3, 10]) * time), "stamp": stamp, "constant": np.full(rows, 0.1)},
        **{"later": stamp + np.round(rng.exponential(10 ** rng.uniform(1, 5), rows)), "copy": 2 * u},
        **{"both": u / u.std() + v / v.std(), "is_b": 1.0 * (g == "b"), "coarse": np.where(g == "c", "yes", "no")},
        "single": ((u - u.mean()) / u.std()).astype(np.float32).astype(float),
    }
    return pd.DataFrame(columns), signal


def generate(seed: int) -> GeneratedFit:
    rng = np.random.default_rng(seed)
    rows, loss = int(rng.choice([40, 100, 300])), str(rng.choice(["squared", "logistic", "poisson"]))
    frame, signal = _covariates(rng, rows)
    terms = ["x", str(rng.choice(_TERMS[str(rng.choice(list(_TERMS)))]))]
    if rng.random() < 0.15:
        terms.insert(0, "0 + g")
    if loss == "squared":
        explained = frame.stamp if "stamp" in terms[-1] and rng.random() < 0.5 else rng.choice([0, 1e6])
        frame["y"] = explained + signal * 10 ** rng.uniform(0, 3) + rng.standard_normal(rows)
    elif loss == "logistic":
        frame["y"] = 1 * (rng.random(rows) < expit(signal * rng.choice([1, 1, 3, 8])))
    else:
        level = rng.choice([-1, 1, 12]) + rng.choice([0, 0, 0, 15]) * (frame.g == "c") * ("g" in "".join(terms).split())
        frame["y"] = rng.poisson(np.exp(0.6 * signal + level))
    is_weighted = bool(rng.random() < 0.3)
    by_level = np.where(frame.g == "b", 10 ** rng.uniform(0, 9), 1.0)
    frame["w"] = np.round([rng.uniform(1, 5, rows), 10 ** rng.uniform(0, 6, rows), by_level][rng.integers(3)])
    by = (
        frame[str(rng.choice(["x", "u", "year", "y", "g"]))].rank(method="first") if rng.random() < 0.6 else frame.index
    )
    cuts = np.sort(rng.integers(2, rows - 2, rng.integers(1, 5)))
    frame["site"] = np.searchsorted(cuts, by)
    return GeneratedFit(frame, "y ~ " + " + ".join(terms), loss, is_weighted)
