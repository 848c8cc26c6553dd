"""The sites' data, and the pooled answers by scikit-learn."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from sklearn.linear_model import LogisticRegression

from benchmarks.peers.logistic import Floats, Rows
from benchmarks.peers.plan import Answer, Dropout

HEART = Path(__file__).parents[2] / "data" / "heart"


@dataclass(frozen=True)
class Problem:
    sites: dict[str, Rows]  # on the data's own scale; the last one drops out

    def _pooled(self, names: list[str]) -> Rows:
        parts = [self.sites[name] for name in names]
        return Rows(np.vstack([part.design for part in parts]), np.concatenate([part.labels for part in parts]))

    @cached_property
    def to_raw(self) -> Floats:
        columns = self._pooled(list(self.sites)).design[:, 1:]
        means, spreads = columns.mean(axis=0), columns.std(axis=0)
        matrix = np.diag(np.append(1.0, 1 / spreads))
        matrix[0, 1:] = -means / spreads
        return matrix

    @cached_property
    def standardised(self) -> dict[str, Rows]:
        return {name: Rows(rows.design @ self.to_raw, rows.labels) for name, rows in self.sites.items()}

    def answer(self, dropout: Dropout) -> Answer:
        """The pooled fit of the sites that are there at the end."""
        rows = self._pooled(list(self.sites)[: -1 if dropout is Dropout.FINAL else None])
        model = LogisticRegression(alpha=0.0, solver="newton-cholesky", tol=1e-13, fit_intercept=False)
        coefficients = self.to_raw @ model.fit(rows.design @ self.to_raw, rows.labels).coef_[0]
        covariance = np.linalg.inv(len(rows) * rows.information(coefficients))
        return Answer(coefficients, np.sqrt(np.diag(covariance)))


def _rows(columns: Floats, labels: Floats) -> Rows:
    return Rows(np.column_stack([np.ones(len(labels)), columns]), labels)


def generated(sizes: tuple[int, ...] = (5000, 2500, 500, 2000), width: int = 20) -> Problem:
    """Correlated columns on raw scales, at uneven sites that differ in their means and in their base rates."""
    rng, sites = np.random.default_rng(0), {}
    mixing = np.linalg.cholesky(0.5 ** np.abs(np.subtract.outer(np.arange(width), np.arange(width)))).T
    effects, scales = rng.standard_normal(width) / np.sqrt(width), 10 ** rng.uniform(-1, 2, width)
    for number, size in enumerate(sizes, 1):
        columns = rng.standard_normal((size, width)) @ mixing + rng.normal(0, 0.3, width)
        labels = columns @ effects + rng.normal(-1, 0.5) > rng.logistic(size=size)
        sites[f"site-{number}"] = _rows((columns + 3) * scales, labels.astype(float))
    return Problem(sites)


def heart() -> Problem:
    """Four hospitals (Janosi, Steinbrunn, Pfisterer and Detrano; UCI): the complete rows of the first ten columns."""
    sites = {}
    for name in ("cleveland", "hungarian", "switzerland", "va"):
        table = np.genfromtxt(HEART / f"processed.{name}.data", delimiter=",")
        table = table[~np.isnan(table[:, :10]).any(axis=1)]
        sites[name] = _rows(table[:, :10], (table[:, -1] > 0).astype(float))
    return Problem(sites)
