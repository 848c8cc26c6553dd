"""Showing that a function is not convex: a direction of negative curvature, and values along it under the tangent.

Each is a generator, so that it serves both across the network and inside an agent.
"""

from collections.abc import Callable, Generator

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.maths.oracle import Oracle
from starfed_core.maths.penalties import Penalty

ROUNDING = 1e-6
"""Of the values compared. A user's function may be computed in single precision."""
_CLEARLY_NEGATIVE = 1e-2
"""Of the largest curvature. Further products would only sharpen such a direction."""
_EXHAUSTED = 1e-9
"""Of a product, which is a difference of gradients. A shorter residual is its rounding."""
_LENGTHS = np.geomspace(1e-4, 1.0, 13)
"""Of the point's own size."""


def concave_direction[Asked](
    times: Callable[[Vector], Generator[Asked, None, Vector]], penalty: Penalty, x: Vector, most_products: int
) -> Generator[Asked, None, Vector | None]:
    """By Lanczos's method, within the face of the constraints that x lies on. It may miss a faint one."""
    free = (x > penalty.lower) & (x < penalty.upper)

    def on_face(vector: Vector) -> Vector:
        vector, summed = free * vector, free & penalty.penalised
        return vector - summed * vector[summed].mean() if penalty.simplex and summed.any() else vector

    basis, images = np.zeros((0, len(x))), np.zeros((0, len(x)))
    residual = image = on_face(np.random.default_rng(0).standard_normal(len(x)))
    found = None
    while len(basis) < min(most_products, len(x)) and np.linalg.norm(residual) > _EXHAUSTED * np.linalg.norm(image):
        direction = residual / np.linalg.norm(residual)
        residual = image = on_face((yield from times(direction)))
        if not np.isfinite(image).all():
            break
        basis, images = np.vstack([basis, direction]), np.vstack([images, image])
        for _ in range(2):
            residual = residual - (basis @ residual) @ basis
        projected = basis @ images.T
        values, vectors = np.linalg.eigh(projected + projected.T)
        found = vectors[:, 0] @ basis if values[0] < -ROUNDING * abs(values[-1]) else None
        if values[0] < -_CLEARLY_NEGATIVE * abs(values[-1]):
            break
    return found


def feasible_lengths(penalty: Penalty, x: Vector, direction: Vector) -> Vector:
    """Short and long, in both senses. A function need only be convex where the constraints allow."""

    def is_feasible(point: Vector) -> bool:
        is_in_ball = penalty.ball is None or np.linalg.norm(point[penalty.penalised]) <= penalty.ball
        return bool(is_in_ball and (point >= penalty.lower).all() and (point <= penalty.upper).all())

    lengths = max(float(np.abs(x).max()), 1.0) * np.concatenate([_LENGTHS, -_LENGTHS])
    return np.array([length for length in lengths if is_feasible(x + length * direction)])


def is_under_tangent(value: float, rise: float, other_value: float, size: float) -> bool:
    """`rise` is the tangent's, from the point with `value` to the other. `size` is that of the function elsewhere,
    whose terms may cancel here."""
    return value + rise - other_value > ROUNDING * max(abs(value), abs(rise), abs(other_value), size)


def curves_downward(oracle: Oracle, penalty: Penalty, x: Vector, most_products: int) -> bool:
    """True only if the function's own values prove it."""
    times = oracle.hessian_times(x)

    def at_once(direction: Vector) -> Generator[None, None, Vector]:
        yield from ()
        return times(direction)

    try:
        next(concave_direction(at_once, penalty, x, most_products))
    except StopIteration as finished:
        direction: Vector | None = finished.value
    if direction is None:
        return False
    value, gradient = oracle.value_and_gradient(x)
    values = {length: oracle.value(x + length * direction) for length in feasible_lengths(penalty, x, direction)}
    size = max((abs(each) for each in values.values() if np.isfinite(each)), default=0.0)
    slope = float(gradient @ direction)
    return any(is_under_tangent(value, length * slope, each, size) for length, each in values.items())
