"""Tests of several coefficients at once."""

import itertools

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtrc, fdtrc

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.protocol.coordinates import kept_columns
from starfed_core.protocol.documents import Plan
from starfed_core.results.model import Test


def chi_squared(statistic: float, freedom: int) -> Test:
    return Test(statistic=statistic, degrees_of_freedom=freedom, p_value=float(chdtrc(freedom, max(statistic, 0))))


def f_test(chi_square: float, freedom: int, residual_freedom: int) -> Test:
    p_value = float(fdtrc(freedom, residual_freedom, max(chi_square, 0) / freedom))
    return Test(statistic=chi_square / freedom, degrees_of_freedom=freedom, p_value=p_value, distribution="F")


def quadratic_form(covariance: Matrix, values: Vector) -> float | None:
    """None if the covariance is singular, as a robust one is with too few clusters."""
    if not (covariance.diagonal() > 0).all():
        return None
    root = np.sqrt(covariance.diagonal())
    try:
        lower = np.linalg.cholesky(covariance / np.outer(root, root))
    except np.linalg.LinAlgError:
        return None
    if lower.diagonal().min() < 1e-6:
        return None
    return float(np.sum(solve_triangular(lower, values / root, lower=True) ** 2))


def columns_by_term(plan: Plan) -> dict[str, list[int]]:
    """Among the coefficients that were fitted, with every class's."""
    labels = itertools.compress([None] * plan.intercept + plan.design.labels(), kept_columns(plan))
    found: dict[str, list[int]] = {}
    for at, label in enumerate(labels):
        if label is not None:
            found.setdefault(label, []).extend(range(at * plan.outputs, (at + 1) * plan.outputs))
    return found


def wald_tests(plan: Plan, values: Vector, covariance: Matrix, residual_freedom: int | None) -> dict[str, Test]:
    """Each term given all the others. With `residual_freedom` the dispersion is an estimate, and the tests are F."""
    tests = {}
    for label, columns in columns_by_term(plan).items():
        if (found := quadratic_form(covariance[np.ix_(columns, columns)], values[columns])) is not None:
            tests[label] = (
                f_test(found, len(columns), residual_freedom) if residual_freedom else chi_squared(found, len(columns))
            )
    return tests
