"""The span of all sites' columns, which gives a split by columns the Hessian that a split by rows has."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Indices, Matrix, Vector, mix_in_place
from starfed_core.maths.spectra import null_space, whitener
from starfed_core.problems.blocks import Block
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import Local, Query
from starfed_core.protocol.slots import Array, Length, Number, sized
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.sites import Sites

_NUMBERS_PER_REPLY = 2**21
_INTERCEPT = -1


@dataclass(frozen=True)
class BasisPart(Message):
    width: Annotated[float, Number("width", Disclosure.BLOCK_SUMMARY)]
    """Less the columns that are dropped."""
    rank: Annotated[float | None, Number("rank", Disclosure.BLOCK_SUMMARY)] = None
    """None for a block that is too wide."""
    vectors: Annotated[Vector | None, Array("basis", Disclosure.SPAN, Length.ANY)] = None
    """One after another."""
    centring: Annotated[Vector | None, Array("centring", Disclosure.SPAN, Length.ANY)] = None
    """What each takes from the intercept."""


@dataclass(frozen=True)
class SpanBasis(Query[BasisPart]):
    """Some vectors of an orthonormal basis of the span of A_i. Asked for none, the site gives only its rank."""

    wire_name = "block_span"
    reply = BasisPart
    seed: Annotated[float, Number("seed")]
    first: Annotated[float, Number("first")] = 0
    count: Annotated[float, Number("count")] = 0

    def answer(self, local: Local) -> BasisPart:
        block = local.holds(Block)
        if block.columns is None or block.width > limits.NARROW:
            return BasisPart(block.width)
        if self.count < 1:
            return BasisPart(int(block.columns.kept.sum()), block.whitener.shape[1])
        count = int(min(self.count, _vectors_per_reply(block.size)))
        coefficients = block.span_coefficients(self.seed)[:, int(self.first) :][:, :count]
        vectors, centring = (block.matrix @ coefficients).T.ravel(), block.columns.centring @ coefficients
        return BasisPart(block.width, block.whitener.shape[1], vectors, centring)


def _vectors_per_reply(rows: int) -> int:
    return max(_NUMBERS_PER_REPLY // rows, 1)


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
    step = _vectors_per_reply(rows)
    for first in range(0, max(ranks), step):

        def read(agent: int, reply: BasisPart, first: int = first) -> None:
            places = np.flatnonzero(owner == agent)[first : first + step]
            centring = sized("the centring", reply.centring, len(places))
            stacked[places] = sized("the basis", reply.vectors, len(places) * rows).reshape(-1, rows)
            to_intercept[places] = -centring

        lacking = [agent for agent, rank in enumerate(ranks) if rank > first]
        yield from sites.each_read(SpanBasis(seed, first, step), read, "setup", lacking)
    gram = stacked @ stacked.T
    null = null_space(gram)
    is_collinear = null.size or any(rank < size.width for rank, size in zip(ranks, sizes, strict=True))
    cancelling, mixing = null @ rng.standard_normal(null.shape[1]) if is_collinear else None, whitener(gram).T
    return Span(mix_in_place(stacked, mixing), mixing, owner, to_intercept, seed, gram, cancelling)
