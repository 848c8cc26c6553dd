"""A guess at the moments of a design's interactions, for a fit that would otherwise wait for every site's."""

from functools import reduce

import numpy as np

from starfed_core.base.arrays import Matrix
from starfed_core.design.harmonise import Site, positions_of, unite_columns
from starfed_core.job.spelling import name_key
from starfed_core.protocol.documents import Design, Factor
from starfed_core.protocol.moments import Moments


def moments_if_independent(sites: list[Site], design: Design) -> Moments:
    """Exact for a term of one variable."""
    columns, moments = unite_columns(sites, design.keep_case)
    position = positions_of(columns, [each.variable for term in design.terms for each in term], design.keep_case)

    def of_factor(factor: Factor) -> Matrix:
        """By column: the mean, the variance and the share that is not zero."""
        at = position[name_key(factor.variable.name, design.keep_case)]
        if factor.levels is None:
            own = moments.take(slice(at, at + 1))
        else:
            counts = [(columns[at].levels or {})[level] for level in factor.levels[factor.first :]]
            own = Moments.of_indicators(moments.rows, np.array(counts, float))
        return np.array([own.mean, own.variance, own.nonzero / moments.rows])

    def product(one: Matrix, other: Matrix) -> Matrix:
        (mean, variance, nonzero), (other_mean, other_variance, other_nonzero) = one, other
        joint = np.kron(variance, other_variance + other_mean**2) + np.kron(mean**2, other_variance)
        return np.array([np.kron(mean, other_mean), joint, np.kron(nonzero, other_nonzero)])

    mean, variance, filled = np.hstack([reduce(product, map(of_factor, term)) for term in design.terms])
    return Moments(moments.rows, mean, variance * moments.rows, filled * moments.rows)
