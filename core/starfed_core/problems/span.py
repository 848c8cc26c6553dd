"""The span of all sites' columns, which gives a split by columns the Hessian that a split by rows has."""

from dataclasses import dataclass

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Matrix, Vector
from starfed_core.base.errors import BadMessage
from starfed_core.maths.spectra import INVOLVED, null_space, whitener
from starfed_core.problems.block_operations import BlockProjection, RowProduct
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.sites import Sites


@dataclass(frozen=True)
class Span:
    basis: Matrix
    """Orthonormal columns that span all predictors that the model can have."""
    cancelling: list[Vector] | None
    """If any columns are collinear: a vector from each site's span, such that with the intercept's they sum to 0."""
    has_collinear_intercept: bool


def learn_span(sites: Sites, has_intercept: bool, rng: np.random.Generator) -> Flow[Span | None]:
    """A pass for each column of the widest site. None if the span is too large to hold, or an agent is too old."""
    rows = sites.layout.size
    found: list[list[Vector]] = [[] for _ in range(len(sites))]
    ranks, is_deficient = [1] * len(sites), False

    def ask(agent: int) -> BlockProjection:
        # What is orthogonal to the known part of a span projects onto a new part.
        return BlockProjection(_orthogonal_part(probe, found[agent]))

    def read(agent: int, reply: RowProduct) -> bool:
        nonlocal is_deficient
        if reply.rank is None or reply.width is None or reply.product is None:
            return False
        ranks[agent], is_deficient = int(reply.rank), is_deficient or reply.rank < reply.width
        if len(found[agent]) < ranks[agent]:
            new = _orthogonal_part(reply.product, found[agent])
            if not new.any():
                raise BadMessage("its projection adds nothing to those before")
            found[agent].append(new / np.linalg.norm(new))
        return True

    while lacking := [agent for agent, rank in enumerate(ranks) if len(found[agent]) < rank]:
        probe = rng.standard_normal(rows)
        can_project = all((yield from sites.each_read(ask, read, "setup", among=lacking)))
        # Joining the sites' bases takes room for them thrice.
        if not can_project or sum(ranks) > limits.NARROW or 3 * 8 * rows * sum(ranks) > limits.MATRIX_BYTES:
            return None
    return _joined([[np.full(rows, rows**-0.5)] * has_intercept, *found], rows, is_deficient, rng)


def _orthogonal_part(vector: Vector, basis: list[Vector]) -> Vector:
    for unit in basis * 2:  # the second time removes the first's rounding
        vector = vector - (unit @ vector) * unit
    return vector


def _joined(bases: list[list[Vector]], rows: int, is_deficient: bool, rng: np.random.Generator) -> Span:
    """`bases` are the intercept's and then each site's."""
    columns = np.array([unit for basis in bases for unit in basis]).reshape(-1, rows).T
    if not columns.size:
        return Span(columns, [np.zeros(rows)] * (len(bases) - 1), False)
    gram = columns.T @ columns
    null = null_space(gram)
    generic = null @ rng.standard_normal(null.shape[1])  # nonzero wherever any null direction is
    owner = np.repeat(np.arange(len(bases)), list(map(len, bases)))
    intercept, *parts = (columns @ (generic * (owner == at)) for at in range(len(bases)))
    return Span(
        columns @ whitener(gram),
        parts if is_deficient or null.size else None,
        bool(np.linalg.norm(intercept) > INVOLVED),
    )
