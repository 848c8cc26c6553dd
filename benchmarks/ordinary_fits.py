"""Seeded unpenalised fits as analysts meet them: raw scales, skewed and rare columns, a factor, at times an
interaction, weights or an offset, and six uneven sites that are sorted by a column or by the label."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

LOSSES = ("logistic", "poisson", "squared")


@dataclass(frozen=True)
class OrdinaryFit:
    frame: pd.DataFrame
    formula: str
    loss: str
    is_weighted: bool = False

    @classmethod
    def draw(cls, loss: str, seed: int) -> OrdinaryFit:
        rng = np.random.default_rng([seed, LOSSES.index(loss)])
        rows, width = int(10 ** rng.uniform(2.5, 3.7)), int(rng.integers(2, 9))
        X, kinds = (
            rng.standard_normal((rows, width)) + rng.uniform() * rng.standard_normal((rows, 1)),
            rng.random(width),
        )
        indicators, skewed = rng.uniform(0, 1.5, width) < X, np.exp(0.5 * X)
        X = np.where(kinds < 0.5, skewed, X)
        X = np.where(kinds < 0.3, indicators, X)
        level = rng.choice(4, rows, p=[0.4, 0.3, 0.2, 0.1])
        signal = X / X.std(axis=0) @ rng.standard_normal(width) + rng.standard_normal(4)[level]
        signal, has_offset = np.clip((signal - signal.mean()) / signal.std(), -4, 4), rng.random() < 0.3
        offset = has_offset * rng.normal(rng.uniform(-1, 1), 0.5, rows)
        chances = expit(offset + signal * rng.uniform(0.3, 1.8) + rng.uniform(-2, 0.5))
        means = np.exp(offset + signal * rng.uniform(0.2, 0.7) + rng.uniform(-1, 2))
        labels = (1 * (rng.random(rows) < chances), rng.poisson(means), rng.normal(1000 + offset + signal))
        y = labels[LOSSES.index(loss)]
        raw = np.where(kinds < 0.3, X, (X + rng.choice([0, 5, 50], width)) * 10 ** rng.uniform(-3, 3, width))
        frame = pd.DataFrame(raw, columns=[f"x{at}" for at in range(width)])
        formula = "y ~ g " + ("* " if rng.random() < 0.3 else "+ ") + " + ".join(frame) + " + offset(o)" * has_offset
        frame = frame.assign(g=rng.permutation(list("abcd"))[level], y=y, o=offset, w=rng.integers(1, 5, rows))
        frame = frame.sort_values(str(rng.choice(["x0", "y", "g"])), kind="stable")
        frame["site"] = np.searchsorted(np.sort(rng.integers(10, rows - 10, 5)), np.arange(rows))
        return cls(frame, formula, loss, bool(rng.random() < 0.3))

    def job(self, path: Path, **method: Any) -> dict[str, Any]:
        """Writes its rows to this path."""
        self.frame.to_csv(path, index=False)
        data = {"file": str(path), "split_by": "site", "formula": self.formula}
        return {
            "data": data | ({"weights": "w"} if self.is_weighted else {}),
            "model": {"loss": self.loss},
            "method": method,
        }
