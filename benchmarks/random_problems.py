"""Small seeded regressions of several kinds, easy and hard, each with its pooled answer."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from starfed_core.base.arrays import Matrix, Vector

KINDS = ("ridge", "unpenalised", "badly scaled", "nearly collinear", "separated")


@dataclass(frozen=True)
class RandomProblem:
    features: Matrix
    labels: Vector
    is_logistic: bool
    l2: float
    intercept: bool

    @classmethod
    def draw(cls, kind: str, rng: np.random.Generator) -> RandomProblem:
        rows, width = int(rng.integers(150, 250)), int(rng.integers(4, 9))
        X = rng.standard_normal((rows, width)) + rng.uniform(0, 1) * rng.standard_normal((rows, 1))
        signal = X @ rng.standard_normal(width)
        y = signal / signal.std() + 0.3 + rng.logistic(size=rows)
        is_logistic = kind == "separated" or rng.random() < 0.6
        labels = (y > 0).astype(float) if is_logistic else y
        if kind == "ridge":
            return cls(X, labels, is_logistic, float(10 ** rng.uniform(-1.5, 0)), intercept=False)
        if kind == "badly scaled":
            X = (X + rng.normal(0, 5, width)) * 10 ** rng.uniform(-4, 4, width)
        elif kind == "nearly collinear":
            X[:, -1] = X[:, 0] + 10 ** rng.uniform(-3.5, -1) * X[:, -1]
        elif kind == "separated":  # by one level, which may be the reference
            level = np.arange(rows) < rng.integers(1, 8)
            X[:, -1], labels[level] = level ^ (rng.random() < 0.5), 0
        l2 = 0.0 if kind in ("unpenalised", "separated") or rng.random() < 0.5 else float(10 ** rng.uniform(-8, -3))
        return cls(X, labels, is_logistic, l2, intercept=True)

    @property
    def model(self) -> dict[str, Any]:
        return {"loss": "logistic" if self.is_logistic else "squared", "l2": self.l2, "intercept": self.intercept}

    def relative_gap(self, intercept: float, coefficients: Vector) -> float:
        least = self._objective(*self._solution())
        return (self._objective(intercept, coefficients) - least) / (self._objective(0.0, 0 * coefficients) - least)

    def _objective(self, intercept: float, coefficients: Vector) -> float:
        predictor = intercept + self.features @ coefficients
        if self.is_logistic:
            losses = np.logaddexp(0, predictor) - self.labels * predictor
        else:
            losses = 0.5 * (predictor - self.labels) ** 2
        return float(losses.mean() + self.l2 / 2 * coefficients @ coefficients)

    def _solution(self) -> tuple[float, Vector]:
        """Newton's method on standardised columns."""
        rows, mean, spread = len(self.labels), self.features.mean(axis=0) * self.intercept, self.features.std(axis=0)
        design = np.column_stack([np.full(rows, float(self.intercept)), (self.features - mean) / spread])
        ridge, w = np.diag([float(not self.intercept), *(self.l2 / spread**2)]), np.zeros(design.shape[1])
        for _ in range(30):
            fitted = expit(design @ w) if self.is_logistic else design @ w
            hessian = design.T * (fitted * (1 - fitted) if self.is_logistic else 1) @ design / rows + ridge
            w -= np.linalg.solve(hessian, design.T @ (fitted - self.labels) / rows + ridge @ w)
        return float(w[0] - mean @ (w[1:] / spread)), w[1:] / spread
