"""Lan and Zhou, "Random gradient extrapolation for distributed and stochastic optimization".
Components are averaged."""

from itertools import count
from math import ceil, sqrt

import numpy as np


def gem(problem):
    """Algorithm 3, with (3.28) or, if mu = 0, Corollary 3.6."""
    mu, L_f = problem.mu, problem.L.sum()
    x = x_under = problem.x0
    g = g_before = problem.gradients(x).sum(axis=0)
    for t in count(1):
        if mu:
            tau, eta = sqrt(2 * L_f / mu), sqrt(2 * L_f * mu)
            alpha = tau / (1 + tau)
        else:
            tau, eta, alpha = (t - 1) / 2, 6 * L_f / t, (t - 1) / t
        g_tilde = alpha * (g - g_before) + g
        x = problem.M(g_tilde, x, eta)
        x_under = (x + tau * x_under) / (1 + tau)
        g_before, g = g, problem.gradients(x_under).sum(axis=0)
        yield x_under, x_under


def rgem(problem, draws, start="zero", k=None, seeds=None):
    """Algorithm 1 with (2.9); given a horizon k and each batch's seed, Algorithm 2 with (2.18)."""
    m, mu, L_hat = problem.m, problem.mu, problem.m * problem.L.max()
    x, x_under = problem.x0, np.tile(problem.x0, (m, 1))
    if start == "zero":
        alpha, y = 1 - 1 / (m + sqrt(m**2 + 16 * m * L_hat / mu)), np.zeros_like(x_under)
    else:
        alpha, y = 1 - 2 / (m + sqrt(m**2 + 8 * m * L_hat / mu)), m * problem.gradients(x)
    tau, eta, alpha_t = 1 / (m * (1 - alpha)) - 1, alpha / (1 - alpha) * mu, m * alpha
    y_before, xs, thetas = y.copy(), [], []
    for t, i in enumerate(draws, 1):
        y_tilde = y + alpha_t * (y - y_before)
        x = problem.M(y_tilde.mean(axis=0), x, eta)
        x_under[i] = (x + tau * x_under[i]) / (1 + tau)
        y_before = y.copy()
        if k:
            B_t = ceil(k * (1 - alpha) ** 2 * alpha**-t)
            y[i] = m * problem.sampled_gradient(i, x_under[i], B_t, seeds[t - 1])
        else:
            y[i] = m * problem.gradient(i, x_under[i])
        xs.append(x)
        thetas.append(alpha**-t)
        yield x, np.average(xs, axis=0, weights=thetas)
