"""The site's half of RapDual with remembered differences.

The site keeps the directions Z in which it has proposed to move x_i, and the server keeps their images A_i Z. The
server sends weights for them; it never sees Z or x_i. The face is the set of coefficients that no kink or bound holds,
with those that would now leave one. On it the site's cost is a quadratic.
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Mask, Matrix, Vector, pack
from starfed_core.base.errors import BadMessage
from starfed_core.maths.packed import PackedMatrix
from starfed_core.maths.penalties import Penalty
from starfed_core.maths.prox import DenseMetric, DiagonalMetric
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.ledger import State
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import Local, Update
from starfed_core.protocol.operations.blocks.check import CostedBlock, block_bound
from starfed_core.protocol.operations.blocks.holding import Block, block_origin, recall_block
from starfed_core.protocol.slots import MAIN, Array, Flag, Length, Number, Recovery, Triangle, sized

_NEW_PART = 1e-8
"""A direction with less than this outside the remembered ones adds nothing."""
_COEFFICIENT_SHARE = 1e-8
"""Of the coefficients' own length in a direction's, for those that A_i maps to nearly 0."""
MOST_DIRECTIONS = 128


@dataclass(frozen=True, kw_only=True)
class ProposedDirection(CostedBlock):
    gap: Annotated[float, Number("gap", Disclosure.BLOCK_SUMMARY)]
    """What a certificate would say at this dual point."""
    room: Annotated[float, Number("room", Disclosure.BLOCK_SUMMARY)]
    """How many directions the site can hold."""
    has_forgotten: Annotated[bool, Flag("forgotten", Disclosure.BLOCK_SUMMARY)]
    """It has restarted, so it has not moved, and remembers no earlier direction."""
    is_clipped: Annotated[bool, Flag("clipped", Disclosure.BLOCK_SUMMARY)]
    """A coefficient stopped at a kink or a bound."""
    new_image: Annotated[Vector | None, Array("direction", Disclosure.ROW_VALUES)]
    own_step: Annotated[Vector, Array("own_step", Disclosure.BLOCK_SUMMARY, Length.ANY)]
    """The weights of the site's own prox step."""
    own_change: Annotated[float, Number("own_change", Disclosure.BLOCK_SUMMARY)]
    """What that step adds to its cost."""
    face: Annotated[Vector | None, Array("face", Disclosure.BLOCK_SUMMARY, Length.ANY)]
    """Orthonormal rows of weights that keep to the face; None if all do."""
    slope: Annotated[Vector, Array("slope", Disclosure.BLOCK_SUMMARY, Length.ANY)]
    """Of the cost, along each of those."""
    bending: Annotated[PackedMatrix | None, Triangle("bending", Disclosure.BLOCK_SUMMARY, Length.ANY)]
    """Its second derivatives."""


@dataclass(frozen=True)
class Move(Message):
    """At most one of the three."""

    weights: Annotated[Vector | None, Array("weights", length=Length.ANY)] = None
    own_share: Annotated[float | None, Number("share")] = None
    """Of the site's last prox step."""
    goes_back: Annotated[bool, Flag("back")] = False
    """To the best point so far."""


@dataclass(frozen=True, kw_only=True)
class ProposeDirection(Move, Update[ProposedDirection]):
    """Move x_i as told, then propose a prox step from there and remember its direction."""

    wire_name = "block_propose"
    reply = ProposedDirection
    dual: Annotated[Vector, Array(MAIN)]
    """Where the move is expected to lead."""
    curvature: Annotated[float, Number("curvature")]
    stated_curvature: Annotated[float, Number("stated")]
    step: Annotated[float, Number("step")]
    """Its number. A site whose memory is not of the step before starts anew."""
    is_at_best: Annotated[bool, Flag("best")]
    """The point before the move is the best so far. Otherwise no coefficient may leave a kink or a bound."""
    kept: Annotated[Vector | None, Array("kept", length=Length.ANY)]
    """Rows of weights: after the move, only these combinations are remembered."""
    recovery: Annotated[Vector | None, Recovery("recovery")]

    def advance(self, local: Local, state: State) -> tuple[ProposedDirection, State]:
        block = local.holds(Block)
        x, penalty = recall_block(block, state, self.recovery), block.cost.penalty
        remembers = "step" in state and state["step"][0] == self.step - 1 and x is state["block"]
        directions: Matrix = np.zeros((0, block.width))
        best, held = x, np.zeros(block.width, dtype=bool)
        if remembers:
            directions, best = state["directions"].reshape(-1, block.width), x if self.is_at_best else state["best"]
            x, held = self._moved(state, directions, best)
            directions = self._compressed(directions)
        is_clipped, pull = bool(held.any()), block.transposed @ self.dual
        if remembers and self.weights is not None and not self.is_at_best:
            held = ~penalty.free_coordinates(x)
        target = _prox_step(block, x, pull, self.curvature, held)
        directions, new_image, own_step = _remember(block, directions, target - x)
        is_on_face, side = penalty.free_coordinates(x) | (target != x), np.sign(np.where(x != 0, x, target))
        face = _keeping_to(is_on_face, directions * np.sqrt(block.column_squares))
        along = directions if face is None else face @ directions
        convex, concave_slope = penalty.majorant(x)
        reply = ProposedDirection(
            vector=block.matrix @ x,
            cost=block.cost.value(x),
            cost_at_origin=block.cost.value(block_origin(block)),
            gap=min(block_bound(block, x, pull, self.stated_curvature).gap, 1e300),
            room=min(max(2**24 // block.width, 4), MOST_DIRECTIONS),
            has_forgotten=not remembers,
            is_clipped=is_clipped,
            new_image=new_image,
            own_step=own_step,
            own_change=convex.change(x, target - x) + float(concave_slope @ (target - x)),
            face=None if face is None else face.ravel(),
            slope=along @ (is_on_face * (convex.l1 * side + convex.l2 * x + concave_slope)),
            bending=PackedMatrix(pack((along * convex.l2) @ along.T)) if convex.l2.any() else None,
        )
        floor, ceiling = _walls(penalty, x, is_on_face, side)
        remembered = {"directions": directions.ravel(), "step": np.array([self.step]), "best": best}
        return reply, remembered | {"block": x, "target": target, "floor": floor, "ceiling": ceiling}

    def _moved(self, state: State, directions: Matrix, best: Vector) -> tuple[Vector, Mask]:
        """x_i, and the coefficients that a wall has stopped."""
        x, floor, ceiling = state["block"], state["floor"], state["ceiling"]
        if self.weights is not None:
            wanted = x + sized("the weights", self.weights, len(directions)) @ directions
            x = np.clip(wanted, floor, ceiling)
            return x, (x != wanted) & (floor < ceiling)
        if self.own_share is not None:
            target, share = state["target"], min(max(self.own_share, 0.0), 1.0)
            x = target if share == 1 else x + share * (target - x)
        return best if self.goes_back else x, np.zeros(len(x), dtype=bool)

    def _compressed(self, directions: Matrix) -> Matrix:
        if self.kept is not None:
            if not len(directions) or len(self.kept) % len(directions) or len(self.kept) > len(directions) ** 2:
                raise BadMessage("the combinations to keep do not fit the remembered directions")
            directions = self.kept.reshape(-1, len(directions)) @ directions
        if len(directions) >= MOST_DIRECTIONS:
            raise BadMessage(f"more than {MOST_DIRECTIONS} directions to remember")
        return directions


def _prox_step(block: Block, x: Vector, pull: Vector, curvature: float, held: Mask) -> Vector:
    penalty, slope = block.cost.penalty.majorant(x)
    if held.any():
        penalty = replace(penalty, lower=np.where(held, x, penalty.lower), upper=np.where(held, x, penalty.upper))
    if 1 < block.width <= limits.NARROW:
        return DenseMetric(block.gram, 1e-10).step(penalty, pull + slope, x, curvature)
    return DiagonalMetric(block.column_squares).step(penalty, pull + slope, x, curvature)


def _remember(block: Block, directions: Matrix, step: Vector) -> tuple[Matrix, Vector | None, Vector]:
    """The directions, with the step's new part if it has one; that part's image; and the step's weights.
    They are orthonormal in the length of their images, which keeps the server's system well conditioned."""

    def weighed(direction: Vector) -> Vector:
        images = block.transposed @ (block.matrix @ direction)
        return np.asarray(images + _COEFFICIENT_SHARE * block.column_squares * direction)

    weights, pull = np.zeros(len(directions)), weighed(step)
    whole = math.sqrt(max(float(step @ pull), 0.0))
    for _ in range(2):  # the second time removes the first's rounding
        weights = weights + (known := directions @ pull)
        pull = weighed(step := step - known @ directions)
    length = math.sqrt(max(float(step @ pull), 0.0))
    if length <= _NEW_PART * whole or len(directions) == block.width:
        return directions, None, weights
    return np.vstack([directions, step / length]), block.matrix @ (step / length), np.append(weights, length)


def _keeping_to(is_on_face: Mask, directions: Matrix) -> Matrix | None:
    outside = directions[:, ~is_on_face & directions.any(axis=0)]
    if not outside.size:
        return None
    _, sizes, combinations = np.linalg.svd(np.linalg.qr(outside.T, mode="r"))
    return np.asarray(combinations[np.count_nonzero(sizes > 1e-10 * max(sizes[0], 1.0)) :])


def _walls(penalty: Penalty, x: Vector, is_on_face: Mask, side: Vector) -> tuple[Vector, Vector]:
    floor = np.where((penalty.l1 > 0) & (side > 0), np.maximum(penalty.lower, 0), penalty.lower)
    ceiling = np.where((penalty.l1 > 0) & (side < 0), np.minimum(penalty.upper, 0), penalty.upper)
    return np.where(is_on_face, floor, x), np.where(is_on_face, ceiling, x)
