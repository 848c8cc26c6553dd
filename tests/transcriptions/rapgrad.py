"""Lan and Yang, "Accelerated stochastic algorithms for nonconvex finite-sum and multi-block optimization",
Algorithms 1 and 2. Components are averaged, and each carries the whole penalty."""

from math import ceil, log, sqrt

import numpy as np


def rapgrad_constants(problem, scad, inner=1.0, full_batch=False):
    """m, alpha and s of (2.10); `inner` is the fraction of s that is run. The batch version has one component."""
    m, L = (1, problem.L.sum()) if full_batch else (problem.m, problem.m * problem.L.max())
    L, mu = L + scad.L, scad.mu
    M_tilde, c = 6 * (5 + 2 * L / mu) * max(6 / 5, L**2 / mu**2), 2 + L / mu
    alpha = 1 - 2 / (m * (sqrt(1 + 16 * c / m) + 1))
    return m, alpha, ceil(inner * ceil(-log(M_tilde) / log(alpha)))


def rapgrad(problem, scad, draws, inner=1.0, full_batch=False):
    def nabla_f(i, x):
        loss = problem.gradients(x).sum(axis=0) if full_batch else problem.m * problem.gradient(i, x)
        return loss + scad.gradient(x)

    m, alpha, s = rapgrad_constants(problem, scad, inner, full_batch)
    mu, tau, eta, draws = scad.mu, 1 / (m * (1 - alpha)) - 1, alpha / (1 - alpha), iter(draws)
    x_bar = problem.x0
    x_under, y = np.tile(x_bar, (m, 1)), np.array([nabla_f(i, x_bar) for i in range(m)])
    while True:
        x = x_before = x_bar
        for _ in range(s):
            i = 0 if full_batch else next(draws)
            x_tilde = alpha * (x - x_before) + x
            x_under[i] = (x_tilde + tau * x_under[i]) / (1 + tau)
            y_before = y.copy()
            y[i] = nabla_f(i, x_under[i]) + 2 * mu * (x_under[i] - x_bar)
            y_tilde = m * (y - y_before) + y_before
            # (2.7), where phi and V_phi are mu / 2 times the squared distances to x_bar and to x.
            x_before, x = x, (mu * x_bar + eta * mu * x - y_tilde.mean(axis=0)) / (mu + eta * mu)
            yield x_tilde, x
        y, x_bar = y + 2 * mu * (x_bar - x), x
