"""The area under the ROC curve, from the weight of each class at each score. The scores are in rising order."""

import numpy as np

from starfed_core.base.arrays import Vector


def concordant_weight(negatives: Vector, positives: Vector) -> float:
    """Of the pairs in which the positive row has the higher score, with ties as halves."""
    return float(positives @ (np.cumsum(negatives) - negatives / 2))


def auc_variance(negatives: Vector, positives: Vector, lost: Vector | float = 0.0) -> float | None:
    """By DeLong, DeLong and Clarke-Pearson (1988), where a weight counts as so many rows. `lost` is added to
    each class's sum of squared deviations."""
    totals = np.array([negatives.sum(), positives.sum()])
    if totals.min() <= 1:
        return None
    below = (np.cumsum(negatives) - negatives / 2) / totals[0]
    above = 1 - (np.cumsum(positives) - positives / 2) / totals[1]
    area = float(positives @ below) / totals[1]
    squares = np.array([negatives @ (above - area) ** 2, positives @ (below - area) ** 2])
    spreads: Vector = np.maximum(squares + lost, 0.0)
    pairs: Vector = totals * (totals - 1)
    variance = spreads @ (1 / pairs)
    return float(variance)
