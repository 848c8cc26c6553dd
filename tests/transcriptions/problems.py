"""Problems in the form that the papers state them, and the jobs that pose the same ones to Starfed."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logsumexp, softmax

from exchanges import recording, steps_of
from support import fit, shards

ENDLESS = {"steps": "paper", "tolerance": 1e-30}


@dataclass(frozen=True)
class Scad:
    """SCAD of sqrt(x^2 + epsilon), as in Lan and Yang's experiments."""

    lam: float
    epsilon: float
    gamma = 3.7

    @property
    def mu(self):
        return 1 / (self.gamma - 1)

    @property
    def L(self):
        return self.lam / np.sqrt(self.epsilon)

    @property
    def model(self):
        return {"penalty": "scad", "l1": self.lam, "smoothing": self.epsilon}

    def gradient(self, x):
        size = np.sqrt(x * x + self.epsilon)
        return np.clip((self.gamma * self.lam - size) / (self.gamma - 1), 0, self.lam) * x / size


class FiniteSum:
    """The sum of m sites' shares of the mean loss, plus h = l1 |x|_1 and mu |x|^2 / 2.

    `gradient` and `L` belong to the shares. A paper that averages its components multiplies both by m.
    """

    def __init__(self, X, y, m, loss="logistic", mu=0.0, l1=0.0):
        self.X, self.y, self.m, self.loss, self.mu, self.l1 = X, y, m, loss, mu, l1
        self.sites = [(X[rows], y[rows]) for rows in shards(len(y), m)]
        self.shares = np.array([len(b) / len(y) for _, b in self.sites])
        curvature = 0.25 if loss == "logistic" else 1.0
        self.L = np.array([curvature * np.linalg.norm(A, 2) ** 2 / len(y) for A, _ in self.sites])
        self.x0 = np.zeros(X.shape[1])

    def _mean_gradient(self, A, b, x):
        return A.T @ ((expit(A @ x) if self.loss == "logistic" else A @ x) - b) / len(b)

    def gradient(self, i, x):
        return self.shares[i] * self._mean_gradient(*self.sites[i], x)

    def gradients(self, x):
        return np.array([self.gradient(i, x) for i in range(self.m)])

    def sampled_gradient(self, i, x, batch, seed):
        """Rows drawn with replacement; a batch as large as the site is the site itself."""
        A, b = self.sites[i]
        rows = np.random.default_rng(seed).integers(len(b), size=batch) if batch < len(b) else slice(None)
        return self.shares[i] * self._mean_gradient(A[rows], b[rows], x)

    def site_losses(self, x):
        if self.loss == "logistic":
            return np.array([np.mean(np.logaddexp(0, A @ x) - b * (A @ x)) for A, b in self.sites])
        return np.array([np.mean((A @ x - b) ** 2) / 2 for A, b in self.sites])

    def shrink(self, x, step):
        """The proximal point of step * h."""
        return np.sign(x) * np.maximum(np.abs(x) - step * self.l1, 0)

    def M(self, g, x0, eta):
        """argmin <g, x> + h(x) + mu |x|^2 / 2 + eta |x - x0|^2 / 2."""
        return self.shrink((eta * x0 - g) / (self.mu + eta), 1 / (self.mu + eta))

    def fit(self, method, rounds, model=None, **tables):
        model = {"loss": self.loss, "l2": self.mu, "l1": self.l1, "intercept": False} | (model or {})
        return fit(self.X, self.y, model, ENDLESS | {"max_rounds": rounds} | method, self.m, **tables)

    def steps(self, method, rounds, model=None, **tables):
        with recording() as exchanges:
            self.fit(method, rounds, model, **tables)
        return steps_of(exchanges, self.m)


@dataclass(frozen=True)
class WorstSite:
    """f(g) = log(mean(exp(sharpness g))) / sharpness, of the sites' own mean losses g."""

    sharpness: float

    @property
    def model(self):
        return {"objective": "worst_site", "sharpness": self.sharpness}

    def value(self, g):
        return (logsumexp(self.sharpness * g) - np.log(len(g))) / self.sharpness

    def partials(self, g):
        return softmax(self.sharpness * g)
