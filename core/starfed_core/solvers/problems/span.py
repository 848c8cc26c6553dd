"""The span of all sites' columns, which gives a split by columns the Hessian that a split by rows has."""

from dataclasses import dataclass

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Indices, Matrix, Vector, mix_in_place
from starfed_core.design.rank import cancelling_weights
from starfed_core.maths.spectra import null_space, whitener
from starfed_core.protocol.operations.blocks.spans import (
    BasisPart,
    ColumnsFound,
    FindColumns,
    SpanBasis,
    vectors_per_reply,
)
from starfed_core.protocol.slots import sized
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.sites import Sites

_INTERCEPT = -1


@dataclass(frozen=True)
class Span:
    basis: Matrix
    """Orthonormal rows that span all predictors that the model can have."""
    mixing: Matrix
    """The basis is this times the intercept's vector and the sites' own bases, stacked."""
    owner: Indices
    """Of each of those."""
    to_intercept: Vector
    """What a unit of each of those adds to the intercept on the data's scale."""
    seed: float
    gram: Matrix
    """Of those."""
    cancelling: Vector | None
    """If any columns are collinear: weights of those that sum to 0, and are not 0 wherever any such weights are not."""

    def redundant(self, agent: int) -> Matrix:
        """As columns: the directions in a site's basis that the intercept and the sites before it already span."""
        before, so_far = self.owner < agent, self.owner <= agent
        null = null_space(self.gram[so_far][:, so_far])
        count = null.shape[1] - null_space(self.gram[before][:, before]).shape[1]
        return np.linalg.svd(null[self.owner[so_far] == agent], full_matrices=False)[0][:, : max(count, 0)]

    def to_site(self, agent: int) -> Matrix:
        """From coordinates in the basis to those in a site's own."""
        return self.mixing[:, self.owner == agent].T


def learn_span(sites: Sites, has_intercept: bool, rng: np.random.Generator) -> Flow[Span | None]:
    """None if the span is too large to hold, or an agent is too old."""
    if not sites.all_can(SpanBasis):
        return None
    rows, seed = sites.layout.size, float(rng.integers(2**40))
    sizes = yield from sites.each(SpanBasis(seed), "setup")
    ranks = [limits.NARROW + 1 if size.rank is None else max(int(size.rank), 0) for size in sizes]
    if not 0 < sum(ranks) <= limits.NARROW or 8 * rows * sum(ranks) > limits.MATRIX_BYTES:
        return None
    owner = np.repeat([_INTERCEPT, *range(len(sites))], [int(has_intercept), *ranks])
    stacked, to_intercept = np.empty((len(owner), rows)), np.empty(len(owner))
    stacked[owner == _INTERCEPT] = to_intercept[owner == _INTERCEPT] = rows**-0.5
    step = vectors_per_reply(rows)
    for first in range(0, max(ranks), step):

        def read(agent: int, reply: BasisPart, first: int = first) -> None:
            places = np.flatnonzero(owner == agent)[first : first + step]
            centring = sized("the centring", reply.centring, len(places))
            stacked[places] = sized("the basis", reply.vectors, len(places) * rows).reshape(-1, rows)
            to_intercept[places] = -centring

        lacking = [agent for agent, rank in enumerate(ranks) if rank > first]
        yield from sites.each_read(SpanBasis(seed, first, step), read, "setup", lacking)
    gram = stacked @ stacked.T
    is_short = any(rank < size.width for rank, size in zip(ranks, sizes, strict=True))
    cancelling, mixing = cancelling_weights(gram, is_short, rng), whitener(gram).T
    return Span(mix_in_place(stacked, mixing), mixing, owner, to_intercept, seed, gram, cancelling)


def find_columns(sites: Sites, span: Span, direction: Vector) -> Flow[list[ColumnsFound]]:
    """`direction` has an entry for the intercept's vector and for each of the sites' own."""

    def ask(agent: int) -> FindColumns:
        return FindColumns(span.seed, direction[span.owner == agent], span.redundant(agent).T.ravel())

    return sites.each(ask, "setup")
