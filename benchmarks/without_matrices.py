"""The certificate with `curvature = "none"`, against the true gap of seeded problems that are made to mislead it."""

import argparse
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.special import expit

from starfed_agent.data.table import array_table
from starfed_agent.offline.local_job import table_source
from starfed_core.analyses.registry import analysis_of, read_job
from starfed_core.base.arrays import Indices, Matrix, Vector
from starfed_simulation.world import World

KINDS = ("raw scales", "nearly collinear", "rare levels", "separated", "outliers", "small sites", "weights", "ridge")
_MOST_PASSES = 400


class PlainLoss(NamedTuple):
    """Written apart from Starfed's own, which it checks."""

    name: str
    draw: Callable[[Vector, np.random.Generator], Vector]
    by_row: Callable[[Vector, Vector], tuple[Vector, Vector, Vector]]
    """From predictors and labels: the loss and its two derivatives."""
    escapes: Callable[[Vector], Vector] | None = None
    """The sense in which each row's predictor gains without end, or 0."""


def _noisy(signal: Vector, rng: np.random.Generator) -> Vector:
    return signal + rng.logistic(size=len(signal))


def _counts(signal: Vector, rng: np.random.Generator) -> Vector:
    mean = np.exp(np.minimum(signal, 6))
    return 1.0 * rng.poisson(mean)


def _logistic(predictor: Vector, y: Vector) -> tuple[Vector, Vector, Vector]:
    chance = expit(predictor)
    return np.logaddexp(0, predictor) - y * predictor, chance - y, chance * expit(-predictor)


def _poisson(predictor: Vector, y: Vector) -> tuple[Vector, Vector, Vector]:
    mean = np.exp(np.minimum(predictor, 300))
    return mean - y * predictor, mean - y, mean


LOSSES = (
    PlainLoss("logistic", lambda signal, rng: 1.0 * (_noisy(signal, rng) > 0), _logistic, lambda y: 2 * y - 1),
    PlainLoss("poisson", _counts, _poisson, lambda y: -1.0 * (y == 0)),
    PlainLoss("squared", _noisy, lambda predictor, y: ((predictor - y) ** 2 / 2, predictor - y, np.ones(len(y)))),
)


@dataclass(frozen=True)
class Regression:
    features: Matrix
    labels: Vector
    weights: Vector
    shards: list[Indices]
    loss: PlainLoss
    l2: float

    @classmethod
    def draw(cls, kind: str, rng: np.random.Generator) -> Regression:
        """Every kind has raw scales and uneven sites, which are sorted by a column or by the label."""
        rows, width = int(rng.integers(120, 400)), int(rng.integers(3, 13))
        loss = LOSSES[rng.choice(2 if kind == "separated" else 3)]
        X = rng.standard_normal((rows, width)) + rng.uniform(0, 1.5) * rng.standard_normal((rows, 1))
        rare = np.arange(rows) < rng.integers(1, 8)
        if kind in ("rare levels", "separated", "weights"):
            X[:, -1] = rare ^ (rng.random() < 0.5)
        signal = X @ rng.standard_normal(width)
        signal = rng.uniform(0.3, 1.5) * (signal - signal.mean()) / signal.std() + rng.normal(0, 1)
        y = loss.draw(signal, rng)
        weights = 10 ** rng.uniform(-3, 0, rows) if kind == "weights" else np.ones(rows)
        if kind == "nearly collinear":  # the label still depends on their difference
            X[:, -1] = X[:, 0] + 10 ** rng.uniform(-5.5, -1) * X[:, -1]
        elif kind == "separated":
            y[rare], weights[rare] = 0, rng.choice([1, 1, 1e-2, 1e-4])
        elif kind == "outliers":
            X[rare, 0] *= 10 ** rng.uniform(1, 3.5)
        sites = rows // width if kind == "small sites" else int(rng.integers(2, 6))
        order = np.argsort(y if rng.random() < 0.5 else X[:, 0], kind="stable")
        sizes = 2 + rng.multinomial(rows - 2 * sites, rng.dirichlet(np.ones(sites)))
        shards: list[Indices] = [*np.split(order, np.cumsum(sizes)[:-1])]
        if rng.random() < 0.3:
            for shard in shards:  # a property of the site
                X[shard, 1] = rng.standard_normal()
        is_penalised = kind == "ridge" or (kind != "separated" and rng.random() < 0.2)
        X = (X + rng.normal(0, 5, width)) * 10 ** (rng.uniform(-3, 3, width) / (3 if kind == "ridge" else 1))
        return cls(X, y, weights, shards, loss, float(10 ** rng.uniform(-6, 0)) if is_penalised else 0.0)

    @property
    def _design(self) -> Matrix:
        return np.column_stack([np.ones(len(self.labels)), self.features])

    def is_separated(self) -> bool:
        """Whether some direction makes a row's fit better and none worse, by a linear program."""
        if self.loss.escapes is None or self.l2:
            return False
        basis = np.linalg.qr(self._design)[0]
        signs = self.loss.escapes(self.labels)
        gains, fixed = signs[:, None] * basis, basis[signs == 0]
        best = linprog(-gains.sum(axis=0), -gains, np.zeros(len(gains)), fixed, np.zeros(len(fixed)), (-1, 1))
        return bool(best.success and best.fun < -1e-4)

    def relative_gap(self, estimates: Vector) -> float:
        """By damped Newton steps on the pooled rows, each from a QR factor."""
        best, ridge = estimates, np.diag(np.sqrt(self.l2) * (np.arange(len(estimates)) > 0))
        shares = self.weights / self.weights.sum()
        for _ in range(60):
            _, slopes, curvatures = self.loss.by_row(self._design @ best, self.labels)
            root = np.linalg.qr(np.vstack([np.sqrt(shares * curvatures)[:, None] * self._design, ridge]), mode="r")
            gradient = self._design.T @ (shares * slopes) + ridge**2 @ best
            step = np.linalg.solve(root, np.linalg.solve(root.T, gradient))
            trials = [best, *(best - length * step for length in 0.25 ** np.arange(8))]
            if (chosen := int(np.nanargmin([self._objective(each) for each in trials]))) == 0:
                break
            best = trials[chosen]
        least = self._objective(best)
        return (self._objective(estimates) - least) / (self._objective(0 * best) - least)

    def _objective(self, estimates: Vector) -> float:
        loss = np.average(self.loss.by_row(self._design @ estimates, self.labels)[0], weights=self.weights)
        return float(loss + self.l2 / 2 * estimates[1:] @ estimates[1:])


class Outcome(NamedTuple):
    seed: int
    kind: str
    is_separated: bool
    status: str
    passes: float
    error: float
    """The true relative gap over the tolerance; infinite if there is no minimum, and 0 if none is claimed."""


def trial(seed: int) -> Outcome:
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    problem, tolerance = Regression.draw(kind, rng), float(rng.choice([1e-2, 1e-4, 1e-6, 1e-8]))
    table, sites = array_table(problem.features, problem.labels, problem.weights), len(problem.shards)
    sources = {f"s{at}": table_source(f"s{at}", table.take(rows)) for at, rows in enumerate(problem.shards)}
    method = {"name": str(rng.choice(["rgem", "lbfgs"])), "curvature": "none", "tolerance": tolerance}
    tables = {
        "data": {"label": "label"} | ({"weights": "weight"} if np.ptp(problem.weights) else {"exclude": ["weight"]}),
        "model": {"loss": problem.loss.name, "l2": problem.l2},
        "method": method | {"max_rounds": _MOST_PASSES * sites},
    }
    run = analysis_of(read_job(tables, "the sweep"), list(sources))
    ending, is_separated, error = World(run, sources).play(), problem.is_separated(), 0.0
    if ending.status == "converged" and (model := run.outputs(ending).model):
        intercepts, coefficients = model.weights()
        error = np.inf if is_separated else problem.relative_gap(np.append(intercepts, coefficients)) / tolerance
    return Outcome(seed, kind, is_separated, ending.status, run.counts.total.rounds / sites, error)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=400)
    outcomes = [trial(seed) for seed in range(parser.parse_args().seeds)]
    groups = {kind: [each for each in outcomes if each.kind == kind and not each.is_separated] for kind in KINDS}
    for name, group in (groups | {"separated": [each for each in outcomes if each.is_separated]}).items():
        passes, error = np.median([each.passes for each in group]), max((each.error for each in group), default=0)
        statuses = dict(Counter(each.status for each in group))
        print(f"{name}: {statuses}, median {passes:.0f} passes, true gap at most {error:.2f} of the tolerance")
    sys.exit("\n".join(f"wrongly converged: {each}" for each in outcomes if not each.error <= 1) or None)


if __name__ == "__main__":
    main()
