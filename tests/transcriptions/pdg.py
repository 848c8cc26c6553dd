"""Lan and Zhou, "An optimal randomized incremental gradient method". Components are summed."""

from itertools import count
from math import sqrt

import numpy as np


def pdg(problem):
    """Algorithm 2, with (2.24) or, if mu = 0, (2.28). The answer is (2.23)."""
    mu, L_f = problem.mu, problem.L.sum()
    x = x_before = x_under = problem.x0
    xs, thetas = [], []
    for t in count(1):
        if mu:
            tau, eta = sqrt(2 * L_f / mu), sqrt(2 * L_f * mu)
            alpha = tau / (1 + tau)
            theta = alpha**-t
        else:
            tau, eta, alpha, theta = (t - 1) / 2, 4 * L_f / t, (t - 1) / t, t
        x_tilde = alpha * (x - x_before) + x
        x_under = (x_tilde + tau * x_under) / (1 + tau)
        g = problem.gradients(x_under).sum(axis=0)
        x_before, x = x, problem.M(g, x, eta)
        xs.append(x)
        thetas.append(theta)
        yield x_under, np.average(xs, axis=0, weights=thetas)


def rpdg_probabilities(problem, sampling):
    """(3.25) or (3.32)."""
    m, L = problem.m, problem.L
    return 1 / (2 * m) + L / (2 * L.sum()) if sampling == "weighted" else np.full(m, 1 / m)


def rpdg(problem, draws, sampling):
    """Algorithm 3, with Corollary 1 or 2."""
    m, mu, p = problem.m, problem.mu, rpdg_probabilities(problem, sampling)
    C = 8 * problem.L.sum() / mu if sampling == "weighted" else 4 * m / mu * problem.L.max()
    root = sqrt((m - 1) ** 2 + 4 * m * C)
    tau, eta = (root - (m - 1)) / (2 * m), (mu * root + mu * (m - 1)) / 2
    alpha = 1 - (1 if sampling == "weighted" else 2) / ((m + 1) + root)
    x = x_before = problem.x0
    x_under, y = np.tile(x, (m, 1)), problem.gradients(x)
    for i in draws:
        x_tilde = alpha * (x - x_before) + x
        x_under[i] = (x_tilde + tau * x_under[i]) / (1 + tau)
        y_before = y.copy()
        y[i] = problem.gradient(i, x_under[i])
        y_tilde = (y - y_before) / p[i] + y_before
        x_before, x = x, problem.M(y_tilde.sum(axis=0), x, eta)
        yield x_tilde, x
