"""Seeded data that are separated in several ways, and twins that just are not. A linear programme says which."""

import numpy as np
import pandas as pd
from scipy.optimize import linprog
from scipy.special import expit

from benchmarks.ordinary_fits import OrdinaryFit
from starfed_core.base.arrays import Mask, Vector
from starfed_core.maths.families import FAMILIES
from starfed_core.maths.loss import LabelKind

KINDS = ("complete", "ties", "level", "cell", "within a level", "zero counts")
_FORMULAS = {"cell": "g * h + u + v", "within a level": "g * u + v"}


class Separable(OrdinaryFit):
    @classmethod
    def of_kind(cls, kind: str, seed: int, spoilt: bool = False) -> Separable:
        """`spoilt` gives a row or two the other outcome, which most often leaves a finite fit."""
        rng = np.random.default_rng([seed, KINDS.index(kind)])
        rows = int(10 ** rng.uniform(2, 3.3))
        u, v = rng.standard_normal((2, rows)) + rng.uniform(0, 1) * rng.standard_normal(rows)
        g, h = rng.choice(rng.permutation(list("abc")), rows, p=[0.55, 0.3, 0.15]), rng.choice(list("pq"), rows)
        is_rare, risk = g == pd.Series(g).value_counts().index[-1], 0.7 * u - 0.5 * v + 0.5 * (g == "b") - 0.3
        rate = np.exp(risk)
        y = rng.poisson(rate) if kind == "zero counts" else 1 * (rng.random(rows) < expit(risk))
        u = np.round(2 * u) if kind == "ties" else u
        forced: dict[str, tuple[Mask, Mask | int]] = {
            "complete": (np.ones(rows, bool), risk > 0),
            "ties": (u != 0, u > 0),
            "level": (is_rare, seed % 2),
            "cell": (is_rare & (h == "p"), seed % 2),
            "within a level": (is_rare, u > 0),
            "zero counts": (is_rare, 0),
        }
        y = np.where(*forced[kind], y)
        chosen = np.flatnonzero(forced[kind][0])
        margins: Vector = risk[chosen] if kind == "complete" else u[chosen]
        order = np.abs(margins).argsort()
        picked = order[rng.integers(2, 12) :][:1]
        flipped = chosen[picked]
        y[flipped] = 1 - y[flipped] if spoilt else y[flipped]
        u, v = ((each + rng.choice([0, 5, 50])) * 2.0 ** rng.integers(-10, 10) for each in (u, v))
        frame = pd.DataFrame({"y": y, "u": u, "v": v, "g": g, "h": h}).sort_values(str(rng.choice(list("yug"))))
        frame["site"] = np.searchsorted(np.sort(rng.integers(5, rows - 5, 3)), np.arange(rows))
        return cls(frame, "y ~ " + _FORMULAS.get(kind, "g + u + v"), "poisson" if kind == "zero counts" else "logistic")

    @property
    def is_separated(self) -> bool:
        """Whether some direction lowers a row's loss for ever, and raises none."""
        frame, y = self.frame, self.frame.y.to_numpy()
        u, v = ((each - each.mean()) / each.std() for each in (frame.u.to_numpy(), frame.v.to_numpy()))
        levels = pd.get_dummies(frame.g + frame.h if "h" in self.formula else frame.g).to_numpy(float)
        X = np.column_stack([levels, levels * u[:, None] if "g * u" in self.formula else u, v])
        gains = X * np.where(y > 0, 1, -1)[:, None]
        fixed = X[(y > 0) & (FAMILIES[self.loss].label_kind is LabelKind.NUMBER)]
        best = linprog(-gains.sum(axis=0), -gains, np.zeros(len(y)), fixed, np.zeros(len(fixed)), (-1, 1))
        return bool(best.fun < -1e-6)
