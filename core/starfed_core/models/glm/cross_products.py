"""A site's part of a first reply that counts."""

from typing import Any

import numpy as np
from scipy import sparse

from starfed_core.base.arrays import Vector
from starfed_core.maths.families.base import Family
from starfed_core.maths.rounded import rounded
from starfed_core.models.observations import Observations, scaled_gram
from starfed_core.protocol.moments import matrix_moments
from starfed_core.protocol.operations.first_reply import CrossProducts

_FAR = 9
"""A column is centred if its squared mean is so many times its variance. The others lose a digit at most, and stay
sparse. Which they are follows from figures that leave anyway."""


def cross_products(data: Observations, family: Family, most_error: float | None) -> CrossProducts | None:
    """The design's first column is the constant."""
    if not family.starts_from_products:
        return None
    moments, width = matrix_moments(data.matrix), data.matrix.shape[1]
    centres = np.where(moments.mean**2 > _FAR * moments.variance, moments.mean, 0.0) * (np.arange(width) > 0)
    beyond_first = sum(((each.labels - data.labels[0]) * each.weights).sum() for each in data.chunks(width))
    label_mean = float(data.labels[0] + beyond_first / data.weights.sum())
    products, sums, offset_squares = np.zeros((width, width)), np.zeros((width, 3)), None
    for chunk in data.chunks(data.matrix.size / len(data.labels) + np.count_nonzero(centres)):
        columns, weights, offsets = _centred(chunk.matrix, centres), chunk.weights, 0 * chunk.weights
        tilt = None if chunk.offsets is None else family.tilt(chunk.offsets)
        if chunk.offsets is not None and tilt is None:
            offsets, offset_squares = chunk.offsets, (offset_squares or 0.0) + float(weights @ chunk.offsets**2)
        products += scaled_gram(columns, np.sqrt(weights if tilt is None else weights * tilt))
        sums += columns.T @ np.column_stack([weights, weights * (chunk.labels - label_mean), weights * offsets])
    if not np.isfinite(products.sum() + sums.sum() + moments.squares.sum() + (offset_squares or 0.0)):
        return None
    totals, by_label, by_offset = sums.T
    of_offsets = () if offset_squares is None else (by_offset, offset_squares)
    return CrossProducts(centres, rounded(products, most_error), totals, label_mean, by_label, *of_offsets)


def _centred(matrix: Any, centres: Vector) -> Any:
    if not sparse.issparse(matrix):
        return matrix - centres
    return sparse.csr_array(matrix - sparse.csr_array(np.ones((matrix.shape[0], 1))) @ sparse.csr_array(centres[None]))
