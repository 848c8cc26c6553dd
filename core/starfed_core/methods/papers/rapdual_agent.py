"""RapDual's agent half: it holds A_i and x_i, and returns A_i times its change."""

from dataclasses import replace

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage
from starfed_core.certificate.gap import bound_without_matrix
from starfed_core.maths.prox import DenseMetric, DiagonalMetric, project
from starfed_core.problems.blocks import Block
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.protocol.ledger import State
from starfed_core.protocol.operations import Local, query, update


def _block(local: Local) -> Block:
    if not isinstance(local.holding, Block):
        raise BadMessage("this agent holds no block")
    return local.holding


def _origin(block: Block) -> Vector:
    return project(block.cost.penalty, np.zeros(block.size))


def _recall(block: Block, request: Request, state: State) -> Vector:
    """The block, or after a restart the nearest one that gives the contribution which the server holds."""
    x = state["block"] if "block" in state and len(state["block"]) == block.size else _origin(block)
    if "recovery" not in request.vectors:
        return x
    image = request.array("recovery", block.matrix.shape[0])
    noise, lengths = 1e-12 * np.linalg.norm(image), np.sqrt(block.column_squares)
    if np.linalg.norm(lost := image - block.matrix @ x) <= noise:
        return x
    from scipy.sparse.linalg import lsqr  # slow to import, and needed only here

    x = x + lsqr(block.matrix * (1 / lengths), lost, atol=1e-15, btol=1e-15, iter_lim=4 * block.size + 50)[0] / lengths
    return project(block.cost.penalty, np.where(np.abs(x) * lengths > noise, x, 0.0))


@update
def block_step(local: Local, request: Request, state: State) -> tuple[Reply, State]:
    """Step (3.9) if the request holds mu. Otherwise the same step with distance measured by `|A_i change|`."""
    block = _block(local)
    x, eta = _recall(block, request, state), request.number("eta")
    pull = block.transposed @ request.main(block.matrix.shape[0])
    if "mu" not in request.numbers:
        x = _step_in_own_metric(block, x, pull, eta)
        return Reply(block.matrix @ x), {"block": x}
    # The block has not moved since the outer iteration began, so it is still that iteration's centre.
    outer, mu = np.array([request.number("outer")]), request.numbers["mu"]
    centre = state["centre"] if "outer" in state and state["outer"][0] == outer[0] else x
    x = _proximal_point(block, x, pull - 2 * mu * centre - eta * x, 2 * mu + eta)
    return Reply(block.matrix @ x), {"block": x, "centre": centre, "outer": outer}


def _dense_metric(block: Block, eta: float, own: bool) -> DenseMetric:
    if eta not in block.metrics:
        matrix = eta * (block.gram if own else np.eye(block.size))
        quadratic = block.cost.quadratic
        block.metrics = {eta: DenseMetric(matrix if quadratic is None else matrix + quadratic, 1e-10 if own else 0.0)}
    return block.metrics[eta]


def _step_in_own_metric(block: Block, x: Vector, pull: Vector, eta: float) -> Vector:
    penalty, slope = block.cost.penalty.majorant(x)
    gradient = pull + slope + block.cost.slope(x)
    if 1 < block.size <= limits.NARROW:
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
        step = (weights * x + pull + folded.gradient(x)) / (weights + folded.convex_curvature(x))
        x = np.where((x - step) * x < 0, 0.0, x - step)
        if np.abs(step).max() <= 1e-11 * (1e-3 + np.abs(x).max()):
            break
    return x


@update
def block_check(local: Local, request: Request, state: State) -> tuple[Reply, State]:
    """Leave the block as it is, and say how far it is from optimal. What is released is this very point."""
    block = _block(local)
    x, cost = _recall(block, request, state), block.cost
    reply = Reply(block.matrix @ x, {"value": cost.value(x), "at_origin": cost.value(_origin(block))})
    if request.vector is not None:
        gradient = block.transposed @ request.main(block.matrix.shape[0]) + cost.smooth_gradient(x)
        diagonal = request.number("curvature") * block.column_squares
        convexity = cost.spectrum[0]
        penalty = replace(cost.penalty, l2=cost.penalty.l2 + convexity)
        reply.numbers["gap"], kind = bound_without_matrix(penalty, gradient - convexity * x, x, diagonal)
        reply.numbers["proven"] = float(kind == "strong convexity")
        document, reply.numbers["centring"] = block.solution(x)
        reply.document = document or ""
    return reply, state | {"block": x}


@query
def block_norm(local: Local, request: Request) -> Reply:
    """The squared norm of A_i and, for the norm of all blocks together, A_i A_i' times a vector."""
    block = _block(local)
    if request.vector is None:
        return Reply(numbers={"norm": block.norm_squared})
    return Reply(block.matrix @ (block.transposed @ request.main(block.matrix.shape[0])))
