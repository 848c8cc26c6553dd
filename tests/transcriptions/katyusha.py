"""Wang and Zhang, "A gradient complexity analysis for minimizing the sum of strongly convex functions with varying
condition numbers", Algorithm 2, for F = f(g_1, ..., g_m) + h.

The l2 penalty is the paper's h, so sigma is its weight and the g_i have no strong convexity left to split off.
"""

from math import log, sqrt

import numpy as np


def katyusha_probabilities(problem, worst_site=None):
    """B_i L_i, normalised. The paper leaves the second estimator's l_i open; they are taken to be the same."""
    BL = problem.L / problem.shares if worst_site else problem.L
    return BL / BL.sum()


def _L_prime(problem, worst_site):
    if not worst_site:
        return problem.L.sum()
    # The paper takes F's constant L as given. F's Hessian is at most max L_i + sharpness max |grad g_i|^2, where
    # |grad g_i|^2 <= 2 L_i g_i, and no g_i exceeds F(x0) + log(m) / sharpness on the start's level set.
    L_i, sharpness = problem.L / problem.shares, worst_site.sharpness
    highest = worst_site.value(problem.site_losses(problem.x0)) + log(problem.m) / sharpness
    return max(L_i.max() + sharpness * 2 * L_i.max() * highest, L_i.sum())


def katyusha(problem, draws, estimator, worst_site=None):
    """g_i is site i's mean loss. Without `worst_site`, f weighs each by its share of the rows."""

    def nabla_g(x):
        return problem.gradients(x) / problem.shares[:, None]

    def partial_f(x):
        return worst_site.partials(problem.site_losses(x)) if worst_site else problem.shares

    m, sigma, L_prime = problem.m, problem.mu, _L_prime(problem, worst_site)
    pi, draws = katyusha_probabilities(problem, worst_site), iter(draws)
    tau_2, tau_1 = 1 / 2, min(sqrt(2 * m * sigma) / sqrt(3 * L_prime), 1 / 2)
    alpha = 1 / (3 * tau_1 * L_prime)
    y = z = x_tilde = problem.x0
    while True:
        stored, ys = nabla_g(x_tilde), []
        for j in range(2 * m):
            x, i = tau_1 * z + tau_2 * x_tilde + (1 - tau_1 - tau_2) * y, next(draws)
            now, then = partial_f(x), partial_f(x_tilde)
            if estimator == 1:
                nabla = now @ stored + now[i] * (nabla_g(x)[i] - stored[i]) / pi[i]
            else:
                nabla = then @ stored + (now[i] * nabla_g(x)[i] - then[i] * stored[i]) / pi[i]
            z = problem.M(nabla, z, 1 / alpha)
            y = problem.M(nabla, x, 3 * L_prime)
            ys.append(y)
            if j == 2 * m - 1:
                x_tilde = np.average(ys, axis=0, weights=(1 + alpha * sigma) ** np.arange(2 * m))
            yield x, x_tilde
