"""From the coefficients of a plan to those of an earlier one, which was made before some sites had been heard."""

import itertools
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.linalg import block_diag

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.job.spelling import level_key
from starfed_core.protocol.coordinates import is_intercept, to_data_scale
from starfed_core.protocol.documents import Design, Factor, Plan

_Key = tuple[str, str, float]


@dataclass(frozen=True)
class Translation:
    """On rows that hold only the earlier plan's levels, x predicts what `matrix @ x + shift` did there."""

    matrix: Matrix
    shift: Vector

    def __call__(self, x: Vector) -> Vector:
        return np.asarray(self.matrix @ x + self.shift)


def translation(old: Plan, new: Plan) -> Translation | None:
    """None where the plans differ by more than further levels or columns, and the columns' centres and scales."""
    if (old.design, old.center, old.scale, old.basis) == (new.design, new.center, new.scale, new.basis):
        by_column: Matrix | None = np.eye(new.columns)
    else:
        by_column = None if old.basis else _by_column(old, new)
    if by_column is None or (old.classes, old.blocks, old.outputs) != (new.classes, new.blocks, new.outputs):
        return None
    matrix = block_diag(np.kron(by_column, np.eye(new.outputs)), np.eye(new.further))
    return Translation(matrix, is_intercept(old) * (new.label_center - old.label_center))


def _by_column(old: Plan, new: Plan) -> Matrix | None:
    if (recoding := _recoding(old.design, new.design)) is None:
        return None
    first, single = 1 - new.intercept, new.model_copy(update={"outputs": 1, "blocks": {}})
    # Without an intercept the constant is either not needed, or changes no hazard.
    rows = recoding[first:, first:] @ to_data_scale(single, np.eye(single.size))
    if old.center is not None:
        rows[0] += np.array(old.center) @ rows[1:]
    if old.scale is not None:
        rows[int(old.intercept) :] *= np.array(old.scale)[:, None]
    return np.asarray(rows)


def _recoding(old: Design, new: Design) -> Matrix | None:
    """Each of the new columns as a sum of the old ones, both with a constant first. It is found on made-up rows."""
    if old.indices and new.indices:
        own, wider = ([-1, *range(*each)] for each in (old.indices, new.indices))
        return np.equal.outer(own, wider).astype(float)
    if old == new:
        return np.eye(1 + old.width)
    if [list(map(_key, term)) for term in old.terms] != [list(map(_key, term)) for term in new.terms]:
        return None
    levels, further = _levels(old), _levels(new)
    if any(
        not set(own or ()) <= set(further[key] or ()) or bool(own) != bool(further[key]) for key, own in levels.items()
    ):
        return None
    values = _made_up_rows(old, levels)
    before, after = _columns(old, values), _columns(new, values)
    has_constant = np.linalg.matrix_rank(before) > np.linalg.matrix_rank(before[:, 1:])
    before[:, 0] *= has_constant
    recoding = np.round(np.linalg.lstsq(before, after, rcond=None)[0], 9)
    recoding[:, 0] = np.eye(len(recoding))[0]
    return np.asarray(recoding)


def _key(factor: Factor) -> _Key:
    return factor.column.casefold(), factor.transform, factor.power


def _keyed(factor: Factor, design: Design) -> list[str]:
    return [level_key(each, design.keep_case) for each in factor.levels or ()]


def _levels(design: Design) -> dict[_Key, list[str]]:
    return {_key(factor): _keyed(factor, design) for term in design.terms for factor in term}


def _made_up_rows(design: Design, levels: dict[_Key, list[str]]) -> dict[_Key, Vector]:
    """Two for each cell of each term, with the other variables at random."""
    rng = np.random.default_rng(0)
    cells = [
        dict(zip(keys, cell, strict=True))
        for keys in ([_key(each) for each in term if each.levels] for term in design.terms)
        for cell in itertools.product(*(levels[key] for key in keys))
    ] * 2 + [{}] * 8
    return {
        key: np.array([cell.get(key, own[rng.integers(len(own))]) for cell in cells])
        if own
        else rng.standard_normal(len(cells))
        for key, own in levels.items()
    }


def _columns(design: Design, values: dict[_Key, Vector]) -> Matrix:
    def of(factor: Factor) -> Matrix:
        own, levels = values[_key(factor)], np.array(_keyed(factor, design), dtype=str)[factor.first :]
        return np.equal.outer(levels, own) * 1.0 if factor.levels else own[None, :]

    def product(one: Matrix, other: Matrix) -> Matrix:
        return np.reshape(one[:, None] * other, (len(one) * len(other), one.shape[1]))

    terms = [reduce(product, map(of, term)) for term in design.terms]
    return np.vstack([np.ones(terms[0].shape[1]), *terms]).T
