"""Lan, Li and Zhou, "A unified variance-reduced accelerated gradient method for convex optimization".
Components are averaged, and any strong convexity lies in f."""

from itertools import count
from math import ceil, floor, log2, sqrt

import numpy as np

P = 1 / 2


def varag_probabilities(problem, sampling="weighted"):
    L_i = problem.m * problem.L + problem.mu
    return L_i / L_i.sum() if sampling == "weighted" else np.full(problem.m, 1 / problem.m)


def _smooth_thetas(T, alpha, gamma):
    """(2.2)."""
    return [gamma / alpha * (alpha + P)] * (T - 1) + [gamma / alpha]


def theorem_1(m, L):
    """Each epoch's alpha, gamma and thetas; there are T_s thetas."""
    s_0 = floor(log2(m)) + 1
    for s in count(1):
        alpha = 1 / 2 if s <= s_0 else 2 / (s - s_0 + 4)
        gamma = 1 / (3 * L * alpha)
        yield alpha, gamma, _smooth_thetas(2 ** (min(s, s_0) - 1), alpha, gamma)


def theorem_2(m, L, mu):
    s_0 = floor(log2(m)) + 1
    for s in count(1):
        alpha = 1 / 2 if s <= s_0 else max(2 / (s - s_0 + 4), min(sqrt(m * mu / (3 * L)), 1 / 2))
        T, gamma = 2 ** (min(s, s_0) - 1), 1 / (3 * L * alpha)
        if s <= s_0 or (s <= s_0 + sqrt(12 * L / (m * mu)) - 4 and m < 3 * L / (4 * mu)):
            yield alpha, gamma, _smooth_thetas(T, alpha, gamma)
        else:
            Gamma = (1 + mu * gamma) ** np.arange(T + 1)
            yield alpha, gamma, [Gamma[t - 1] - (1 - alpha - P) * Gamma[t] for t in range(1, T)] + [Gamma[T - 1]]


def theorem_3(m, L, mu_bar):
    """The epochs between two restarts. The counts are rounded up, and s_0 = 4 as in the proof."""
    T_1, s_0 = ceil(min(m, L / mu_bar)), 4
    for s in range(1, ceil(4 + 4 * sqrt(L / (mu_bar * m))) + 1):
        alpha = 1 / 2 if s <= s_0 else 2 / (s - s_0 + 4)
        gamma = 1 / (3 * L * alpha)
        yield alpha, gamma, _smooth_thetas(T_1 * 2 ** (s - 1) if s <= 4 else 8 * T_1, alpha, gamma)


def _algorithm_1(problem, draws, q, mu, policy, x0):
    m = problem.m

    def nabla_f(i, x):
        # f_i holds m q_i of the l2 penalty: an even share when q is uniform. That part of G is then exact.
        return m * problem.gradient(i, x) + m * q[i] * problem.mu * x

    x = x_tilde = x0
    for alpha, gamma, thetas in policy:
        g_tilde = np.mean([nabla_f(i, x_tilde) for i in range(m)], axis=0)
        yield x_tilde, x_tilde
        x_bar, x_bars, grown = x_tilde, [], 1 + mu * gamma
        for _ in thetas:
            i = next(draws)
            x_under = grown * (1 - alpha - P) * x_bar + alpha * x + grown * P * x_tilde
            x_under = x_under / (1 + mu * gamma * (1 - alpha))
            G = (nabla_f(i, x_under) - nabla_f(i, x_tilde)) / (q[i] * m) + g_tilde
            x = problem.shrink((x + gamma * mu * x_under - gamma * G) / grown, gamma / grown)
            x_bar = (1 - alpha - P) * x_bar + alpha * x + P * x_tilde
            x_bars.append(x_bar)
            if len(x_bars) == len(thetas):
                x_tilde = np.average(x_bars, axis=0, weights=thetas)
            yield x_under, x_tilde
    return x_tilde


def varag(problem, draws, sampling="weighted", strong_convexity=0.0, error_bound=None):
    """The full gradient that opens an epoch counts as a step."""
    m, mu, draws = problem.m, problem.mu + strong_convexity, iter(draws)
    q = varag_probabilities(problem, sampling)
    L = np.max((m * problem.L + problem.mu) / (q * m))  # L_Q, which is the mean of the L_i under the theorems' q
    x0 = problem.x0
    while error_bound:
        x0 = yield from _algorithm_1(problem, draws, q, 0.0, theorem_3(m, L, error_bound), x0)
    yield from _algorithm_1(problem, draws, q, mu, theorem_2(m, L, mu) if mu else theorem_1(m, L), x0)
