"""Wang and Zhang, "A gradient complexity analysis for minimizing the sum of strongly convex functions with varying
condition numbers", Algorithm 1. Components are summed; a site's share of the loss is g-hat."""

from math import sqrt

import numpy as np


def _constants(problem, sampling):
    """The paper has one distribution. It is uniform when every site is given the largest constant."""
    return problem.L if sampling == "weighted" else np.full(problem.m, problem.L.max())


def ssnm_probabilities(problem, sampling):
    roots = np.sqrt(_constants(problem, sampling))
    return roots / (2 * roots.sum()) + 1 / (2 * problem.m)


def is_case_1(problem, sampling):
    return sqrt(problem.mu) <= np.sqrt(_constants(problem, sampling)).sum() / problem.m


def ssnm(problem, draws, sampling):
    """An iteration is two steps: with i_k, then with j_k."""
    m, mu, roots = problem.m, problem.mu, np.sqrt(_constants(problem, sampling)).sum()
    if is_case_1(problem, sampling):
        lam, eta = sqrt(mu) / (4 * roots), 1 / (4 * sqrt(mu) * roots)
    else:
        lam, eta = 1 / (4 * m), 1 / (4 * mu * m)
    pi = ssnm_probabilities(problem, sampling)
    tau, x, phi, draws = lam / pi, problem.x0, np.tile(problem.x0, (m, 1)), iter(draws)
    for i in draws:
        y = tau[i] * x + (1 - tau[i]) * phi[i]
        table = sum(problem.gradient(each, phi[each]) for each in range(m))
        nabla = (problem.gradient(i, y) - problem.gradient(i, phi[i])) / pi[i] + table
        x_before, x = x, problem.M(nabla, x, 1 / eta)
        yield x_before, x
        j = next(draws)
        phi[j] = tau[j] * x + (1 - tau[j]) * phi[j]
        yield x, x
