"""The directions that move one level's rows and no others, where an interaction gives that level slopes of its own."""

import itertools
from collections import defaultdict
from collections.abc import Collection, Iterator

import numpy as np

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.job.variables import Variable
from starfed_core.protocol.coordinates import kept_columns, to_data_scale
from starfed_core.protocol.documents import Factor, Plan

Product = frozenset[tuple[Variable, str | None]]
"""A column of the design, as its variables with their levels. The intercept has none."""


def level_spans(plan: Plan, indicators: Collection[Variable]) -> list[Matrix]:
    """In the plan's coordinates, a column for each direction. The first moves each of the level's rows by 1.
    `indicators` are the number variables whose values are 0 and 1."""
    terms, kept = plan.design.terms, kept_columns(plan)
    products = [frozenset(each) for term in terms for each in itertools.product(*map(_parts, term))]
    position: dict[Product, int] = {each: at for at, each in enumerate([frozenset()] * plan.intercept + products)}
    factors = {each.variable: each for term in terms if len(term) > 1 for each in term}
    spans = []
    for factor in (each for each in factors.values() if each.levels or each.variable in indicators):
        for own in _by_level(factor, position, len(kept)):
            usable = {rest: each[kept] for rest, each in own.items() if not each[~kept].any()}
            if (shift := usable.pop(frozenset(), None)) is not None and usable:
                spans.append(np.column_stack([shift, *usable.values()]))
    if not spans:
        return []
    one_output = plan.model_copy(update={"outputs": 1})
    solved = np.linalg.solve(to_data_scale(one_output, np.eye(plan.columns))[kept], np.hstack(spans))
    ends = np.cumsum([len(each.T) for each in spans])[:-1]
    return [np.kron(each, np.eye(plan.outputs)) for each in np.split(solved, ends, axis=1)]


def _parts(factor: Factor) -> list[tuple[Variable, str | None]]:
    return [(factor.variable, level) for level in (factor.levels[factor.first :] if factor.levels else [None])]


def _by_level(factor: Factor, position: dict[Product, int], width: int) -> Iterator[dict[Product, Vector]]:
    """For each level, the coefficients that give its indicator times some other product."""
    levels: list[str | None] = [*factor.levels] if factor.levels else ["0", None]
    columns: dict[Product, dict[str | None, int]] = defaultdict(dict)
    for product, at in position.items():
        for variable, level in product:
            if variable == factor.variable:
                columns[product - {(variable, level)}][level] = at
    for level in levels:
        own = {}
        for rest, by_level in columns.items():
            direction = np.zeros(width)
            if level in by_level:
                direction[by_level[level]] = 1
            elif rest in position and len(by_level) == len(levels) - 1:  # the reference is what the others leave
                direction[position[rest]], direction[list(by_level.values())] = 1, -1
            else:
                continue
            own[rest] = direction
        yield own
