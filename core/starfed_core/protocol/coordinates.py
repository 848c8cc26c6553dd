"""Between the data's own scale and the coordinates that a plan fits in."""

from typing import Any

import numpy as np
from scipy import sparse

from starfed_core.base.arrays import Mask, Matrix, Vector
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.penalties import Penalty
from starfed_core.protocol.documents import Plan


def penalised(plan: Plan) -> Mask:
    return np.arange(plan.size) >= plan.intercept * plan.outputs


def penalty_for(model: ModelSettings, plan: Plan) -> Penalty:
    scale = 1.0 if plan.scale is None or plan.basis else by_coordinate(plan, np.array(plan.scale))
    return Penalty.of(model, penalised(plan), scale)


def by_coordinate(plan: Plan, by_column: Vector) -> Vector:
    return np.repeat(np.concatenate([np.ones(int(plan.intercept)), by_column]), plan.outputs)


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
    rows = x.reshape(plan.columns, -1)
    rows = mixing(plan) @ rows if plan.basis else rows.copy()
    if plan.scale is not None:
        rows[int(plan.intercept) :] /= np.array(plan.scale)[:, None]
    if plan.center is not None:
        rows[0] -= np.array(plan.center) @ rows[1:]
    return rows.reshape(-1, *x.shape[1:])


def carried_over(x: Vector, old: Plan, new: Plan) -> Vector | None:
    """The same model in another plan's coordinates; None if it uses a column that this plan drops."""
    if new is old:
        return x
    rows, kept = to_data_scale(old, x).reshape(-1, old.outputs), kept_columns(new)
    if rows[~kept].any():
        return None
    if new.center is not None:
        rows[0] += np.array(new.center) @ rows[1:]
    if new.scale is not None:
        rows[int(new.intercept) :] *= np.array(new.scale)[:, None]
    return (np.linalg.solve(mixing(new).toarray()[kept], rows[kept]) if new.basis else rows).ravel()


def estimates(plan: Plan, x: Vector) -> Vector:
    raw = to_data_scale(plan, x)
    raw[0] += plan.label_center
    return raw
