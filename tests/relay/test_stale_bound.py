"""The bounds from stale replies, against the true errors of seeded problems that are solved here in plain NumPy."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import expit

from starfed_core.base.arrays import pack
from starfed_core.maths.packed import PackedMatrix
from starfed_core.solvers.certificate.stale import SiteExpansion, stale_bound

GROWTH = {"logistic": 1.0, "poisson": 1.0, "squared": 0.0}


@dataclass
class Rows:
    loss: str
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray
    clusters: np.ndarray

    def take(self, rows):
        return Rows(self.loss, self.X[rows], self.y[rows], self.weights[rows], self.offsets[rows], self.clusters[rows])

    def by_row(self, x):
        eta = self.X @ x + self.offsets
        if self.loss == "logistic":
            slopes = np.where(self.y, -expit(-eta), expit(eta))
            return np.logaddexp(0, np.where(self.y, -eta, eta)), slopes, expit(eta) * expit(-eta)
        if self.loss == "poisson":
            return np.exp(eta) - self.y * eta, np.exp(eta) - self.y, np.exp(eta)
        return (eta - self.y) ** 2 / 2, eta - self.y, np.ones(len(eta))

    def derivatives(self, x):
        values, slopes, curvatures = (self.weights * each for each in self.by_row(x))
        return values.sum(), slopes @ self.X, self.X.T * curvatures @ self.X

    def meat(self, x):
        scores = np.zeros((self.clusters.max() + 1, len(x)))
        np.add.at(scores, self.clusters, (self.weights * self.by_row(x)[1])[:, None] * self.X)
        return scores.T @ scores

    def pearson(self, x):
        _, slopes, curvatures = self.by_row(x)
        return self.weights @ (slopes**2 / curvatures)

    def newton(self, l2, steps):
        """Every iterate."""
        path = [x := np.zeros(self.X.shape[1])]
        for _ in range(steps):
            _, gradient, hessian = self.derivatives(x)
            root = np.sqrt(hessian.diagonal() + l2)
            scaled = (hessian + np.diag(l2)) / np.outer(root, root)
            step = np.linalg.lstsq(scaled, (gradient + l2 * x) / root, rcond=None)[0] / root
            path.append(x := x - step / max(np.abs(self.X @ step).max() / 3 * GROWTH[self.loss], 1))
        return path

    def is_separated(self):
        """Some direction makes no row worse and one better, by a linear program."""
        X = self.X / np.abs(self.X).max(axis=0)
        gains = X * (2 * self.y - 1)[:, None] if self.loss == "logistic" else -X[self.y == 0]
        fixed = X[self.y > 0] if self.loss == "poisson" else X[:0]
        found = linprog(-gains.sum(axis=0), -gains, np.zeros(len(gains)), fixed, np.zeros(len(fixed)), (-1, 1))
        return -found.fun > 1e-6


def problem(rng):
    loss, rows, columns = rng.choice(list(GROWTH), p=[0.5, 0.35, 0.15]), rng.integers(15, 200), rng.integers(2, 7)
    Z = rng.standard_t(rng.choice([3, 30]), (rows, columns)) + rng.choice([0, 3]) * rng.standard_normal((rows, 1))
    Z[:, -1] = np.arange(rows) < rng.integers(1, rows // 3)
    eta = Z @ rng.standard_normal(columns) / Z.std() * rng.choice([0.3, 1, 5])
    offsets = rng.standard_normal(rows) * rng.choice([0, 0.5])
    y = {
        "logistic": rng.random(rows) < expit(eta + offsets),
        "poisson": rng.poisson(np.exp(np.tanh(eta / 4) * 4 + offsets - 1)),
        "squared": eta + rng.standard_t(4, rows),
    }[loss] * 1.0
    X = np.column_stack([np.ones(rows), Z * 10 ** rng.uniform(-3, 3, columns)])
    weights = rng.lognormal(rng.choice([-3, 0, 3]), 1.5, rows) if rng.random() < 0.4 else np.ones(rows)
    order = np.argsort([y, X[:, 1], rng.random(rows)][rng.integers(3)], kind="stable")
    whole = Rows(loss, X, y, weights, offsets, np.arange(rows) // rng.choice([1, 1, 2])).take(order)
    cuts = np.unique(rng.integers(1, rows, rng.integers(0, 8)))
    whole.clusters = np.unique(
        whole.clusters * 10 + np.searchsorted(cuts, np.arange(rows), "right"), return_inverse=True
    )[1]
    l2 = np.append(0, X[:, 1:].var(axis=0)) * weights.sum() * (10 ** rng.uniform(-5, 0) if rng.random() < 0.25 else 0)
    return whole, [whole.take(each) for each in np.split(np.arange(rows), cuts)], l2


def bound_at(sites, points, l2, x):
    found = [(z, *site.derivatives(z)) for site, z in zip(sites, points, strict=True)]
    replies = [SiteExpansion(z, value, gradient, PackedMatrix(pack(hessian))) for z, value, gradient, hessian in found]
    return stale_bound(replies, [PackedMatrix(pack(each.X.T @ each.X)) for each in sites], GROWTH[sites[0].loss], l2, x)


def errors_of(hessian, meat):
    root = np.sqrt(hessian.diagonal())
    bread = np.linalg.inv(hessian / np.outer(root, root)) / np.outer(root, root)
    return np.sqrt([bread.diagonal(), (bread @ meat @ bread).diagonal()])


def check(seed):
    """Returns what kind of case it was."""
    rng = np.random.default_rng(seed)
    whole, sites, l2 = problem(rng)
    if whole.y.min() == whole.y.max():
        return "one label"
    path = whole.newton(l2, 40)
    if whole.loss != "squared" and not l2.any() and whole.is_separated():
        for at in (3, 6, 10, 15, 25):
            assert bound_at(sites, [path[at]] * len(sites), l2, path[at]) is None
            assert bound_at(sites, [path[at - rng.integers(2)] for _ in sites], l2, path[at + 1]) is None
        return "separated"
    best = path[-1]
    value, _, hessian = whole.derivatives(best)
    hessian, spread = hessian + np.diag(l2), 10 ** rng.uniform(-5, -0.3) * np.sqrt(whole.weights.mean())
    root = np.linalg.inv(np.linalg.cholesky(hessian)).T
    *points, x = (best + root @ rng.standard_normal(len(best)) * spread * rng.random() for _ in [*sites, 0])
    if rng.random() < 0.7:  # as the relay chooses it
        found = [(site.derivatives(z), z) for site, z in zip(sites, points, strict=True)]
        slope = sum(gradient + own @ (x - z) for (_, gradient, own), z in found) + l2 * x
        summed = root.T @ (sum(each[0][2] for each in found) + np.diag(l2)) @ root
        x = x - root @ np.linalg.lstsq(summed, slope @ root, rcond=None)[0]
    if (bound := bound_at(sites, points, l2, x)) is None:
        return "no bound"
    rounding = 1e-20 * whole.weights.sum()
    assert (x - best) @ hessian @ (x - best) <= bound.gap * (1 + 1e-6) + rounding
    gap = whole.derivatives(x)[0] + l2 @ x**2 / 2 - value - l2 @ best**2 / 2
    assert 2 * gap <= bound.gap * (1 + 1e-6) + 1e-13 * whole.weights @ np.abs(whole.by_row(x)[0])
    if l2.any():
        return "ridge"
    own = [(site.derivatives(z)[2], site.meat(z), site.pearson(z)) for site, z in zip(sites, points, strict=True)]
    stale_hessian, meat, pearson = map(sum, zip(*own, strict=True))
    stale, true = errors_of(stale_hessian, meat), errors_of(hessian, whole.meat(best))
    is_defined = stale > stale[0] * np.sqrt(np.trace(root.T @ meat @ root) / len(x)) / 90
    is_defined[0] = True
    assert np.abs(stale / true - 1)[is_defined].max() <= bound.error_of_standard_errors(np.eye(len(x)), meat) + 1e-9
    assert abs(np.sqrt(whole.pearson(best) / pearson) - 1) <= bound.error_of_dispersion(pearson) + 1e-9
    return whole.loss


@pytest.mark.parametrize("seeds", [range(200), pytest.param(range(200, 2000), marks=pytest.mark.sweep)], ids=len)
def test_the_bounds_hold_and_none_is_given_without_a_minimum(seeds):
    kinds = Counter(map(check, seeds))
    print(kinds)
    assert min(kinds[each] for each in (*GROWTH, "ridge", "separated")) > 0.05 * len(seeds), kinds
