"""Independent answers, from scikit-learn and closed forms."""

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit
from sklearn.linear_model import ElasticNet, LogisticRegression


def logistic(X, y, l2=0.0, l1=0.0, intercept=True):
    """The intercept, then the coefficients."""
    fitted = LogisticRegression(
        alpha=len(y) * (l1 + l2),
        l1_ratio=l1 / (l1 + l2) if l1 else 0,
        solver="saga" if l1 else "newton-cholesky",
        fit_intercept=intercept,
        tol=1e-12,
        max_iter=20_000,
        random_state=0,
    ).fit(X, y)
    return np.append(fitted.intercept_, fitted.coef_)


def least_squares(X, y, l2=0.0, l1=0.0, intercept=True):
    if l1:
        fitted = ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), fit_intercept=intercept, tol=1e-14, max_iter=10**6)
        return np.append(fitted.fit(X, y).intercept_, fitted.coef_)
    means, level = X.mean(axis=0) * intercept, y.mean() * intercept
    centred = X - means
    w = np.linalg.solve(centred.T @ centred / len(y) + l2 * np.eye(X.shape[1]), centred.T @ (y - level) / len(y))
    return np.append(level - means @ w, w)


def logistic_objective(X, y, w, l2=0.0, l1=0.0):
    predictor = X @ w[1:] + w[0]
    return np.mean(np.logaddexp(0, predictor) - y * predictor) + l2 / 2 * w[1:] @ w[1:] + l1 * np.abs(w[1:]).sum()


def residuals(X, y, w, loss):
    predictor = X @ w[1:] + w[0]
    return (expit(predictor) if loss == "logistic" else predictor) - y


def folded_slope(size, kind, threshold):
    if kind == "scad":
        return np.where(size <= threshold, threshold, np.maximum(3.7 * threshold - size, 0) / 2.7)
    return np.maximum(threshold - size / 3, 0)


def folded_kkt(gradient, x, kind, threshold, smoothing=None):
    """The largest violation of stationarity under SCAD or MCP with their usual gamma."""
    if smoothing:
        size = np.sqrt(x * x + smoothing)
        return np.abs(gradient + folded_slope(size, kind, threshold) * x / size).max()
    moving = np.abs(gradient + np.sign(x) * folded_slope(np.abs(x), kind, threshold))
    return np.where(x == 0, np.abs(gradient) - threshold, moving).max()


def constrained_quadratic(blocks, b):
    """The minimiser of the blocks' quadratic costs under their joint constraint, and its cost, by the KKT system."""
    A, P = np.hstack([each["A"] for each in blocks]), block_diag(*(each["P"] for each in blocks))
    q = np.concatenate([each["q"] for each in blocks])
    x = np.linalg.solve(np.block([[P, A.T], [A, np.zeros((len(b), len(b)))]]), np.concatenate([-q, b]))[: len(q)]
    return x, 0.5 * x @ P @ x + q @ x
