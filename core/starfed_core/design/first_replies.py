"""From the sums of the sites' first replies, each over a design of its own, to sums over the agreed design."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from starfed_core.base.arrays import Indices, Matrix, Vector
from starfed_core.design.harmonise import Site, positions_of
from starfed_core.job.data_table import Selection
from starfed_core.job.spelling import as_number, level_key, name_key
from starfed_core.maths.rounded import RoundedMatrix
from starfed_core.protocol.coordinates import mixing
from starfed_core.protocol.documents import Description, Design, Factor, Plan
from starfed_core.protocol.moments import Moments
from starfed_core.protocol.operations.first_reply import (
    Columns,
    CrossProducts,
    FirstReply,
    columns_of,
    own_classes,
    own_design,
)

_ABSENT = -1


@dataclass(frozen=True)
class PooledProducts:
    """Weighted means over the sites that sent sums. z is 1 and then the plan's centred and scaled columns."""

    gram: Matrix
    """Of z z', with any tilt."""
    by_label: Vector
    """Of z times the label, as the plan codes and centres it."""
    by_offset: Vector
    offset_squares: float
    is_tilted: bool
    is_rounded: bool
    is_complete: bool
    """Every site that has rows is in them."""

    @property
    def is_precise(self) -> bool:
        return self.is_complete and not self.is_rounded

    @property
    def label_mean(self) -> float:
        """With a tilt, for each unit of it."""
        return float(self.by_label[0] / self.gram[0, 0])

    def gram_in(self, plan: Plan) -> Matrix:
        return in_basis(plan, in_basis(plan, self.gram).T)


def in_basis(plan: Plan, sums: Matrix) -> Matrix:
    """From z to the plan's columns, along the first axis."""
    own = sums[1 - plan.intercept :]
    return np.asarray(mixing(plan).T @ own) if plan.basis else own


@np.errstate(all="ignore")
def pooled_products(sites: Sequence[Site], plan: Plan, selection: Selection) -> PooledProducts | None:
    """Of any of the sites. None if none of them sent sums."""
    if not any(site.first_reply for site in sites):
        return None
    size, counted = 1 + plan.design.width, list[CrossProducts]()
    gram, by_label, by_offset = np.zeros((size, size)), np.zeros(size), np.zeros(size)
    centres = np.append(0.0, plan.center or np.zeros(size - 1))
    for reply, places in _placed(sites, plan.design, selection):
        if (sums := reply.sums) is None or (coding := _label_coding(reply.description, plan, selection)) is None:
            continue
        at = np.append(0, np.where(places == _ABSENT, _ABSENT, places + 1))
        shift = _taken(sums.centres, at) - centres
        products = np.pad(sums.products.dense(), (0, 1))[np.ix_(at, at)]
        moved = np.outer(shift, products[0] + shift * products[0, 0] / 2)
        gram += products + moved + moved.T
        mean = coding[0] + coding[1] * sums.label_mean - plan.label_center
        of_label = coding[1] * sums.by_label + mean * sums.totals
        by_label += _taken(of_label, at) + shift * of_label[0]
        if sums.by_offset is not None:
            by_offset += _taken(sums.by_offset, at) + shift * sums.by_offset[0]
        counted.append(sums)
    weight = sum(float(each.totals[0]) for each in counted)
    if not (weight > 0 and gram[0, 0] > 0 and np.isfinite(gram).all()):
        return None
    scale = np.append(1.0, plan.scale or np.ones(size - 1))
    return PooledProducts(
        gram / weight / np.outer(scale, scale),
        by_label / weight / scale,
        by_offset / weight / scale,
        sum(each.offset_squares or 0.0 for each in counted) / weight,
        bool(selection.roles.offset) and all(each.by_offset is None for each in counted),
        any(isinstance(each.products, RoundedMatrix) for each in counted),
        len(counted) == _with_rows(sites),
    )


def design_moments(sites: Sequence[Site], design: Design, selection: Selection) -> Moments | None:
    """Of a design with interactions, if every site has sent its own."""
    parts = [
        Moments(reply.description.rows, *(_taken(each, places) for each in vars(reply.own_moments).values()))
        for reply, places in _placed(sites, design, selection)
        if reply.own_moments
    ]
    return sum(parts, Moments.empty(design.width)) if len(parts) == _with_rows(sites) else None


def _with_rows(sites: Sequence[Site]) -> int:
    return sum(site.description.rows > 0 for site in sites)


def _taken(values: Vector, places: Indices) -> Vector:
    return np.asarray(np.append(values, 0.0)[places])


def _placed(sites: Sequence[Site], design: Design, selection: Selection) -> Iterator[tuple[FirstReply, Indices]]:
    """Each reply that has sums, and where the design's columns lie among its site's own."""
    known: dict[tuple[int, Columns], tuple[int, Indices] | None] = {}
    for reply in (site.first_reply for site in sites):
        if reply is None or reply.sums is None or not reply.description.rows:
            continue
        if (key := (reply.description.width, columns_of(reply.description))) not in known:
            known[key] = _places(reply.description, design, selection)
        if (found := known[key]) and found[0] == reply.sums.products.size - 1:
            yield reply, found[1]


def _places(description: Description, design: Design, selection: Selection) -> tuple[int, Indices] | None:
    """With the width of the site's own design."""
    if (own := own_design(selection, description)) is None:
        return None
    if design.indices:
        indices = np.arange(*design.indices)
        return own.width, np.where(indices < own.width, indices, _ABSENT)
    numbered = {column: at for at, column in enumerate(_spelt_out(own, description))}
    return own.width, np.array([numbered.get(column, _ABSENT) for column in _spelt_out(design, description)], int)


def _spelt_out(design: Design, description: Description) -> Iterator[frozenset[tuple[int | None, str]]]:
    """Each column as the site's columns that it multiplies, with their levels."""
    variables, keep_case = [each.variable for term in design.terms for each in term], design.keep_case
    position = positions_of(description.columns, variables, keep_case)

    def parts(factor: Factor) -> list[tuple[int | None, str]]:
        levels = [""] if factor.levels is None else factor.levels[factor.first :]
        return [
            (position.get(name_key(factor.variable.name, keep_case)), level_key(each, keep_case)) for each in levels
        ]

    return (frozenset(column) for term in design.terms for column in itertools.product(*map(parts, term)))


def _label_coding(description: Description, plan: Plan, selection: Selection) -> tuple[float, float] | None:
    """The plan's label is the first number plus the second times the site's own."""
    if not plan.classes or selection.positive or description.has_proportions:
        return 0.0, 1.0
    codes = {level_key(each, plan.design.keep_case): float(at) for at, each in enumerate(plan.classes)}
    own = [
        as_number(each) if plan.has_proportions else codes.get(level_key(each, plan.design.keep_case))
        for each in own_classes(description)
    ]
    return (own[0], own[-1] - own[0]) if 0 < len(own) <= 2 and own[0] is not None and own[-1] is not None else None
