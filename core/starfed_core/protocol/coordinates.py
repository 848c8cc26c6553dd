"""Between the data's own scale and the coordinates that a plan fits in."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from starfed_core.base.arrays import Mask, Matrix, Vector
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.penalties import Penalty
from starfed_core.protocol.documents import Plan


def is_intercept(plan: Plan) -> Mask:
    return np.arange(plan.size) < plan.intercept * plan.outputs


def penalised(plan: Plan) -> Mask:
    return ~is_intercept(plan) & (np.arange(plan.size) < plan.size - plan.further)


def penalty_for(model: ModelSettings, plan: Plan) -> Penalty:
    scale = 1.0 if plan.scale is None or plan.basis else by_coordinate(plan, np.array(plan.scale))
    return replace(Penalty.of(model, penalised(plan), scale), has_free_blocks=plan.further > 0)


def by_coordinate(plan: Plan, of_terms: Vector, further: float = 1.0) -> Vector:
    """The intercept gets 1."""
    return from_columns(plan, np.concatenate([np.ones(int(plan.intercept)), of_terms]), further)


def from_columns(plan: Plan, by_column: NDArray[Any], further: float) -> NDArray[Any]:
    return np.append(by_column.repeat(plan.outputs), np.full(plan.further, further))


def by_column(plan: Plan, x: NDArray[Any]) -> NDArray[Any]:
    """A row for each column, the intercept's first, and without the further blocks."""
    return x[: len(x) - plan.further].reshape(-1, plan.outputs)


def term_names(plan: Plan) -> list[str]:
    names = plan.design.names()
    # A column may itself be called "intercept".
    return ["(intercept)" if "intercept" in names else "intercept"] * plan.intercept + names


def fitted_terms(plan: Plan) -> list[str]:
    return list(itertools.compress(term_names(plan), kept_columns(plan)))


def kept_columns(plan: Plan) -> Mask:
    return ~np.isin(np.arange(plan.intercept + plan.design.width), plan.basis.dropped if plan.basis else [])


def mixing(plan: Plan) -> Any:
    """The sparse matrix that takes the centred and scaled columns to those of the plan's basis."""
    kept, replaced = np.flatnonzero(kept_columns(plan)).tolist(), plan.basis.replaced if plan.basis else {}
    sums = [replaced.get(column, {column: 1.0}) for column in kept]
    values, rows = [weight for each in sums for weight in each.values()], [row for each in sums for row in each]
    shape = (plan.intercept + plan.design.width, len(kept))
    return sparse.csc_array((values, rows, np.cumsum([0, *map(len, sums)])), shape, dtype=float)


def to_data_scale(plan: Plan, x: Matrix) -> Matrix:
    """Map the fit's coordinates, along the first axis, to an intercept and coefficients. Linear in x."""
    rows = x[: len(x) - plan.further].reshape(plan.columns, -1)
    rows = mixing(plan) @ rows if plan.basis else rows.copy()
    if plan.scale is not None:
        rows[int(plan.intercept) :] /= np.array(plan.scale)[:, None]
    if plan.center is not None:
        center, slopes = np.array(plan.center), rows[1:]
        shift = center @ slopes
        rows[0] -= shift
    return np.concatenate([rows.reshape(-1, *x.shape[1:]), x[len(x) - plan.further :]])


def carried_over(x: Vector, old: Plan, new: Plan) -> Vector | None:
    """The same model in another plan's coordinates; None if it uses a column that this plan drops."""
    if new is old:
        return x
    rows, kept = by_column(old, to_data_scale(old, x)), kept_columns(new)
    if rows[~kept].any():
        return None
    if new.center is not None:
        rows[0] += np.array(new.center) @ rows[1:]
    if new.scale is not None:
        rows[int(new.intercept) :] *= np.array(new.scale)[:, None]
    if new.basis:
        own = rows[kept]
        rows = np.linalg.solve(mixing(new).toarray()[kept], own)
    return np.append(rows, x[len(x) - old.further :])


def estimates(plan: Plan, x: Vector) -> Vector:
    raw = to_data_scale(plan, x)
    raw[0] += plan.label_center
    return raw
