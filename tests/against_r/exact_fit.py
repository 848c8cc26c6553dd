"""An umpire for fits that disagree: Newton's method and Gram-Schmidt in 80-digit arithmetic."""

from dataclasses import dataclass
from decimal import Decimal, localcontext
from typing import Any

import numpy as np

from starfed_core.base.arrays import Matrix, Vector

_DIGITS, _MOST_STEPS = 80, 100
_exact = np.vectorize(lambda value: Decimal(float(value)), otypes=[object])
_exp = np.vectorize(lambda value: min(value, Decimal(10**5)).exp(), otypes=[object])


@dataclass(frozen=True)
class ExactFit:
    coefficients: Vector
    errors: Vector
    deviance: float
    distance: float
    """Of the starting point, in standard errors, in the worst direction."""
    rounding: float
    """How far a change in each coefficient's last binary digit can move it, likewise."""


def _inverse(matrix: Any) -> Any:
    size = len(matrix)
    both = np.hstack([matrix, _exact(np.eye(size))])
    for at in range(size):
        both[at] = both[at] / both[at, at]
        others = np.arange(size) != at
        both[others] -= np.outer(both[others, at], both[at])
    return both[:, size:]


def _mean_and_variance(loss: str, predictor: Any) -> tuple[Any, Any]:
    if loss == "squared":
        return predictor, 0 * predictor + 1
    mean = _exp(predictor) if loss == "poisson" else 1 / (1 + _exp(-predictor))
    return mean, mean if loss == "poisson" else mean * (1 - mean)


def _row_deviance(loss: str, label: Decimal, predictor: Decimal, mean: Decimal) -> Decimal:
    if loss == "squared":
        return (label - mean) ** 2
    if loss == "logistic":
        against = -predictor if label else predictor
        return 2 * (max(against, 0) + (1 + (-abs(against)).exp()).ln())
    return 2 * (mean - label + (label * (label.ln() - predictor) if label else 0))


def exact_fit(design: Matrix, labels: Vector, weights: Vector, loss: str, start: Vector) -> ExactFit | None:
    """None if the steps never settle, as under separation."""
    with localcontext(prec=_DIGITS):
        X, y, w, first = map(_exact, (design, labels, weights, start))
        x = first
        for _ in range(_MOST_STEPS):
            mean, variance = _mean_and_variance(loss, X @ x)
            information = X.T * (w * variance) @ X
            try:
                covariance = _inverse(information)
            except ArithmeticError:
                return None
            step = covariance @ (X.T @ (w * (y - mean)))
            reach = np.abs(X @ step)[variance > Decimal("1e-60")].max(initial=Decimal(0))
            x = x + (step if loss == "squared" or reach < 4 else step * 4 / reach)
            if reach < 1e-12:
                dispersion = w @ (y - mean) ** 2 / (len(y) - len(x)) if loss == "squared" else 1
                distance = float((x - first) @ information @ (x - first) / dispersion) ** 0.5
                errors = np.sqrt((dispersion * covariance.diagonal()).astype(float))
                deviance = w @ [_row_deviance(loss, *row) for row in zip(y, X @ x, mean, strict=True)]
                last_digits = np.spacing(np.abs(x.astype(float)))
                rounding = float(last_digits @ np.sqrt((information.diagonal() / dispersion).astype(float)))
                return ExactFit(x.astype(float), errors, float(deviance), distance, rounding)
    return None


def shares_left(design: Matrix, weights: Vector, kept: list[bool]) -> Vector:
    """Of each column's length, beside the kept columns before it."""
    with localcontext(prec=_DIGITS):
        w, basis, shares = _exact(weights), list[Any](), []
        for column, is_kept in zip(_exact(design.T), kept, strict=True):
            left = column
            for other in basis:
                left = left - other * ((w * other) @ left / (w @ other**2))
            shares.append(float(w @ left**2 / (w @ column**2 or 1)) ** 0.5)
            basis += [left] * (is_kept and shares[-1] > 1e-30)
        return np.array(shares)
