"""Centring variables before they are multiplied, from their means alone.

Without curvature matrices a design cannot be orthogonalised. But where a model holds all of a product's lower terms,
`(year - mean)^3` or `arm * (time - mean)` is a known sum of its columns, and takes the raw product's place.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from starfed_core.design.harmonise import Site, positions_of, unite_columns
from starfed_core.job.spelling import name_key
from starfed_core.job.variables import Variable
from starfed_core.protocol.documents import Basis, Design, Plan

_Level = tuple[str, str]
_Monomial = tuple[frozenset[_Level], frozenset[tuple[Variable, int]]]
"""A column as indicators times whole powers of variables."""
_ONE: _Monomial = (frozenset(), frozenset())
_MOST_LOWER_TERMS = 256


def _monomials(plan: Plan) -> Iterator[_Monomial]:
    yield from [_ONE] * plan.intercept
    for term in plan.design.terms:
        powers: Counter[Variable] = Counter()
        for factor in term:
            if factor.levels is None:
                is_whole = factor.power >= 1 and factor.power.is_integer()
                base = replace(factor.variable, power=1.0) if is_whole else factor.variable
                powers[base] += int(factor.power) if is_whole else 1
        levels = [[(each.column, level) for level in each.levels[each.first :]] for each in term if each.levels]
        yield from ((frozenset(cell), frozenset(powers.items())) for cell in itertools.product(*levels))


def centred_basis(plan: Plan, means: Mapping[Variable, float]) -> Basis | None:
    """`means` has the variables that are worth centring."""
    monomials = list(_monomials(plan))
    columns = {monomial: [at] for at, monomial in enumerate(monomials)}
    starts = np.cumsum([int(plan.intercept), *plan.design.term_widths])
    for (factor, *others), start in zip(plan.design.terms, starts.tolist(), strict=False):
        if factor.levels and not factor.first and not others:  # its indicators sum to 1
            columns.setdefault(_ONE, list(range(start, start + factor.width)))
    scale = np.concatenate([np.ones(int(plan.intercept)), plan.scale or np.ones(plan.design.width)])
    replaced: dict[int, dict[int, float]] = {}
    for at, (levels, powers) in enumerate(monomials):
        centred, fixed = [each for each in powers if each[0] in means], {e for e in powers if e[0] not in means}
        if math.prod(power + 1 for _, power in centred) > _MOST_LOWER_TERMS:
            continue
        weights: dict[int, float] = {}
        for lower in itertools.product(*(range(power + 1) for _, power in centred)):
            pairs = list(zip(centred, lower, strict=True))
            monomial = (levels, frozenset(fixed | {(variable, k) for (variable, _), k in pairs if k}))
            if monomial not in columns:
                break
            weight = math.prod(
                math.comb(power, k) * (-means[variable]) ** (power - k) for (variable, power), k in pairs
            )
            if monomial != _ONE or not plan.intercept:  # with an intercept the plan has taken the constant off
                weights |= {column: float(weight * scale[column] / scale[at]) for column in columns[monomial]}
        else:
            replaced |= {at: weights} if len(weights) > 1 and all(map(math.isfinite, weights.values())) else {}
    return Basis(replaced=replaced) if replaced else None


def far_from_zero(sites: list[Site], design: Design) -> dict[Variable, float]:
    """The means of the variables whose spread is small beside them."""
    columns, moments = unite_columns(sites, design.keep_case)
    numbers = {each.variable for term in design.terms for each in term if each.levels is None}
    position = positions_of(columns, numbers, design.keep_case)
    places = {variable: position[name_key(variable.name, design.keep_case)] for variable in numbers}
    return {
        v: float(moments.mean[at]) for v, at in places.items() if moments.mean[at] ** 2 > 4 * moments.variance[at] > 0
    }
