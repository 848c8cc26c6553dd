"""Standardised mean differences between two arms, as tableone defines them. They are never negative."""

import math

import numpy as np

from starfed_core.base.arrays import Vector


def of_numbers(means: Vector, variances: Vector) -> float | None:
    apart, variance = abs(float(means[0] - means[1])), float(variances.mean())
    if not math.isfinite(apart + variance):
        return None
    return apart / math.sqrt(variance) if variance else None if apart else 0.0


def of_levels(first: Vector, second: Vector) -> float | None:
    """From counts by level: Yang and Dalton's (2012) Mahalanobis distance between the arms' shares."""
    if not (first.sum() > 0 and second.sum() > 0):
        return None
    is_held = first + second > 0
    shares = [each[is_held][1:] / each.sum() for each in (first, second)]
    apart = shares[0] - shares[1]
    covariance = np.mean([np.diag(each) - np.outer(each, each) for each in shares], axis=0)
    if not covariance.any():
        return None if apart.any() else 0.0
    inverse = np.linalg.pinv(covariance, rcond=math.sqrt(np.finfo(float).eps), hermitian=True)
    return math.sqrt(max(float(apart @ inverse @ apart), 0.0))
