"""A strongly convex block seen through its dual, as a function of the constraint's multiplier."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.maths.oracle import Oracle
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import ReleasedBlock
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import Local, Query
from starfed_core.protocol.operations.blocks.holding import Block
from starfed_core.protocol.slots import Array, Json


class Dual(Oracle):
    """`conjugate of f_i at A_i' y`, less `<y, b / m>`, for a strongly convex quadratic f_i."""

    def __init__(self, block: Block, share: Vector) -> None:
        cost = block.cost
        if len(share) != len(block.matrix):
            raise BadMessage("its right-hand side does not fit this block")
        curvature = np.diag(cost.penalty.l2) + (0 if cost.quadratic is None else cost.quadratic)
        spectrum = np.linalg.eigvalsh(curvature)
        if spectrum[0] <= 1e-12 * spectrum[-1]:
            raise InputError('ssnm needs every block strongly convex: give P or model.l2, or use name = "rapdual"')
        self._block, self._share, self.size = block, share, len(share)
        self._inverse, self._linear = np.linalg.inv(curvature), cost.slope(np.zeros(block.width))
        self._hessian = block.matrix @ self._inverse @ block.transposed
        self._spectrum = np.linalg.eigvalsh(self._hessian)
        self.convexity = float(self._spectrum[0]) if self._spectrum[0] > 1e-10 * self._spectrum[-1] else 0.0

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        pull = self._block.transposed @ x - self._linear
        primal = self._inverse @ pull
        return float(0.5 * pull @ primal - x @ self._share), self._block.matrix @ primal - self._share

    def hessian(self, x: Vector) -> Matrix:

        return np.asarray(self._hessian)

    def diagonal(self, x: Vector) -> Vector:
        return np.asarray(self._hessian.diagonal().copy())

    def lipschitz(self) -> float:
        return float(self._spectrum[-1])

    def solution(self, multiplier: Vector) -> ReleasedBlock:
        return self._block.solution(self._inverse @ (self._block.transposed @ multiplier - self._linear))


@dataclass(frozen=True)
class SolutionReply(Message):
    solution: Annotated[ReleasedBlock | None, Json("document", Disclosure.COEFFICIENTS, ReleasedBlock)]


@dataclass(frozen=True)
class DualSolution(Query[SolutionReply]):
    """The block that goes with a multiplier."""

    wire_name, selected_by = "report", "solution"
    reply = SolutionReply
    multiplier: Annotated[Vector, Array("solution")]

    def answer(self, local: Local) -> SolutionReply:
        return SolutionReply(local.holds(Dual).solution(self.multiplier))
