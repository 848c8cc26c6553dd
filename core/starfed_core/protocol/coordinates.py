"""Between the data's own scale and the coordinates that a plan fits in."""

import numpy as np

from starfed_core.base.arrays import Mask, Matrix, Vector
from starfed_core.job.tables import Model
from starfed_core.maths.penalties import Penalty
from starfed_core.protocol.documents import Plan


def penalised(plan: Plan) -> Mask:
    return np.arange(plan.size) >= plan.intercept * plan.outputs


def penalty_for(model: Model, plan: Plan) -> Penalty:
    scale = 1.0 if plan.scale is None else by_coordinate(plan, np.array(plan.scale))
    return Penalty.of(model, penalised(plan), scale)


def by_coordinate(plan: Plan, by_column: Vector) -> Vector:
    return np.repeat(np.concatenate([np.ones(int(plan.intercept)), by_column]), plan.outputs)


def to_data_scale(plan: Plan, x: Matrix) -> Matrix:
    """Map the fit's coordinates, along the first axis, to an intercept and coefficients. Linear in x."""
    rows = x.reshape(plan.intercept + plan.design.width, -1).copy()
    if plan.scale is not None:
        rows[int(plan.intercept) :] /= np.array(plan.scale)[:, None]
    if plan.center is not None:
        rows[0] -= np.array(plan.center) @ rows[1:]
    return rows.reshape(x.shape)


def estimates(plan: Plan, x: Vector) -> Vector:
    raw = to_data_scale(plan, x)
    raw[0] += plan.label_center
    return raw
