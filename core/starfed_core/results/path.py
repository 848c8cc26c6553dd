"""What a path of penalties adds to a result: each point's scores, the cross-validated curve, and the choices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from starfed_core.results.holdout import Scores

MEASURES = {"loss": "deviance", "accuracy": "class", "auc": "auc", "rmse": "mse", "concordance": "C"}
"""What the curve shows for each `metric`, by glmnet's names."""


@dataclass(frozen=True)
class PathPoint:
    l1: float
    l2: float
    objective: float
    nonzero: int
    overall: Scores
    """Over the held-out rows; with folds, over all rows, each by the fit that left it out."""
    cvm: float | None = None
    cvsd: float | None = None
    """With folds: the mean of their measures, and its standard error."""


@dataclass(frozen=True)
class Choice:
    """A point of the path."""

    l1: float
    l2: float
    metric: str


@dataclass(frozen=True)
class CrossValidation:
    folds: int
    measure: str
    lambda_min: Choice
    """The point that scored best."""
    lambda_1se: Choice
    """The most penalised one within a standard error of it."""


def _badness(point: PathPoint, metric: str) -> float:
    if point.cvm is None:
        return point.overall.badness(metric)
    return -point.cvm if metric in ("auc", "concordance") else point.cvm


def best_of(path: Sequence[PathPoint], metric: str) -> int:
    """Of equals, the first and so the most penalised."""
    return int(np.argmin([_badness(each, metric) for each in path]))


def within_one_error(path: Sequence[PathPoint], metric: str) -> int:
    """Where both penalties vary, a larger l1 goes before a larger l2."""
    best = path[best_of(path, metric)]
    limit = _badness(best, metric) + (best.cvsd or 0.0)
    near = [at for at, each in enumerate(path) if _badness(each, metric) <= limit or math.isinf(limit)]
    return max(near, key=lambda at: (path[at].l1, path[at].l2))
