"""RapDual's agent half: it holds A_i and x_i, and returns A_i times its change."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Vector
from starfed_core.maths.prox import DenseMetric, DiagonalMetric
from starfed_core.protocol.ledger import State
from starfed_core.protocol.message import Group, Message
from starfed_core.protocol.operation import Local, Update
from starfed_core.protocol.operations.blocks.holding import Block, recall_block
from starfed_core.protocol.operations.blocks.products import BlockContribution
from starfed_core.protocol.slots import MAIN, Array, Number, Recovery


@dataclass(frozen=True)
class ProximalCentre(Message):
    mu: Annotated[float, Number("mu")]
    outer: Annotated[float, Number("outer")]
    """The outer iteration's number. When it changes, the block where it stands becomes the centre."""


@dataclass(frozen=True)
class BlockStep(Update[BlockContribution]):
    """Step (3.9) if there is a centre. Otherwise the same step with distance measured by `|A_i change|`."""

    wire_name = "block_step"
    reply = BlockContribution
    dual: Annotated[Vector, Array(MAIN)]
    eta: Annotated[float, Number("eta")]
    centre: Annotated[ProximalCentre | None, Group(ProximalCentre)]
    recovery: Annotated[Vector | None, Recovery("recovery")]

    def advance(self, local: Local, state: State) -> tuple[BlockContribution, State]:
        block, eta = local.holds(Block), self.eta
        x, pull = recall_block(block, state, self.recovery), block.transposed @ self.dual
        if self.centre is None:
            x = _step_in_own_metric(block, x, pull, eta)
            return BlockContribution(vector=block.matrix @ x), {"block": x}
        outer, mu = np.array([self.centre.outer]), self.centre.mu
        centre = state["centre"] if "outer" in state and state["outer"][0] == outer[0] else x
        x = _proximal_point(block, x, pull - 2 * mu * centre - eta * x, 2 * mu + eta)
        return BlockContribution(vector=block.matrix @ x), {"block": x, "centre": centre, "outer": outer}


def _dense_metric(block: Block, eta: float, own: bool) -> DenseMetric:
    if eta not in block.metrics:
        matrix = eta * (block.gram if own else np.eye(block.width))
        quadratic = block.cost.quadratic
        block.metrics = {eta: DenseMetric(matrix if quadratic is None else matrix + quadratic, 1e-10 if own else 0.0)}
    return block.metrics[eta]


def _step_in_own_metric(block: Block, x: Vector, pull: Vector, eta: float) -> Vector:
    penalty, slope = block.cost.penalty.majorant(x)
    gradient = pull + slope + block.cost.slope(x)
    if 1 < block.width <= limits.NARROW:
        return _dense_metric(block, eta, own=True).step(penalty, gradient, x, 1.0)
    return DiagonalMetric(eta * block.diagonal_bound + block.cost.spectrum[1]).step(penalty, gradient, x, 1.0)


def _proximal_point(block: Block, x: Vector, pull: Vector, weight: float) -> Vector:
    """Minimise `f_i(z) + <pull, z> + weight |z|^2 / 2`, which is strongly convex, from x."""
    cost, folded = block.cost, block.cost.penalty.folded
    if cost.quadratic is None and folded and folded.smoothing and not cost.penalty.has_bounds:
        return _smooth_separable_point(block, x, pull, weight)
    metric = DiagonalMetric(np.full(len(x), weight)) if cost.quadratic is None else _dense_metric(block, weight, False)
    for _ in range(500 if folded else 1):
        penalty, slope = cost.penalty.majorant(x)
        x, before = metric.step(penalty, pull + weight * x + slope + cost.slope(x), x, 1.0), x
        if np.abs(x - before).max() <= 1e-14 * np.abs(x).max():
            break
    return x


def _smooth_separable_point(block: Block, x: Vector, pull: Vector, weight: float) -> Vector:
    """Newton's method by coordinate, stopping at 0 where a step would cross the smoothed kink."""
    cost, folded = block.cost, block.cost.penalty.folded
    assert folded is not None
    weights, pull = weight + cost.penalty.l2, pull + cost.slope(x)
    for _ in range(200):
        slope, curvature = folded.smoothed_derivatives(x)
        step = (weights * x + pull + slope) / (weights + curvature)
        x = np.where((x - step) * x < 0, 0.0, x - step)
        if np.abs(step).max() <= 1e-11 * (1e-3 + np.abs(x).max()):
            break
    return x
