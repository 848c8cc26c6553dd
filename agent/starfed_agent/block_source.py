"""A site that holds a block A_i and its cost f_i, under a constraint that joins all blocks."""

import zlib
from collections.abc import Callable
from functools import cached_property

import numpy as np

from starfed_agent.policy import Policy
from starfed_core.arrays import Matrix, Vector
from starfed_core.blocks import Block, Cost
from starfed_core.errors import BadMessage, InputError
from starfed_core.messages import Reply
from starfed_core.model import ReleasedBlock
from starfed_core.oracle import Oracle
from starfed_core.penalties import Penalty
from starfed_core.schema import Description, Plan, Setup


class BlockSource:
    def __init__(self, load: Callable[[], dict[str, Matrix]], policy: Policy) -> None:
        self._load, self._policy = load, policy
        self.own_solution: ReleasedBlock | None = None

    @cached_property
    def _arrays(self) -> dict[str, Matrix]:
        return self._load()

    def fingerprint(self, setup: Setup) -> str:
        content = b"".join(name.encode() + self._arrays[name].tobytes() for name in sorted(self._arrays))
        return f"{zlib.crc32(content):08x}"

    def describe(self, setup: Setup) -> Reply:
        description = Description(
            kind="block",
            fingerprint=self.fingerprint(setup),
            width=len(self._arrays["A"]),
            allows_matrices=self._policy.matrices,
        )
        return Reply(document=description.text())

    def prepare(self, setup: Setup, plan: Plan) -> Block | Oracle:
        matrix = self._arrays["A"]
        penalty = Penalty.of(setup.model, np.ones(matrix.shape[1], dtype=bool))
        block = Block(matrix, Cost(penalty, self._arrays.get("P"), self._arrays.get("q")), self._solution)
        return block if plan.target is None else Dual(block, np.array(plan.target), self._policy.matrices)

    def _solution(self, x: Vector) -> tuple[str | None, float]:
        self.own_solution = ReleasedBlock(values=x.tolist())
        return self.own_solution.text() if self._policy.release else None, 0.0


class Dual(Oracle):
    """`conjugate of f_i at A_i' y`, less `<y, b / m>`, for a strongly convex quadratic f_i."""

    def __init__(self, block: Block, share: Vector, matrices: bool) -> None:
        cost = block.cost
        if len(share) != len(block.matrix):
            raise BadMessage("its right-hand side does not fit this block")
        curvature = np.diag(cost.penalty.l2) + (0 if cost.quadratic is None else cost.quadratic)
        spectrum = np.linalg.eigvalsh(curvature)
        if spectrum[0] <= 1e-12 * spectrum[-1]:
            raise InputError('ssnm needs every block strongly convex: give P or model.l2, or use name = "rapdual"')
        self._block, self._share, self._matrices, self.size = block, share, matrices, len(share)
        self._inverse, self._linear = np.linalg.inv(curvature), cost.slope(np.zeros(block.size))
        self._hessian = block.matrix @ self._inverse @ block.transposed
        self._spectrum = np.linalg.eigvalsh(self._hessian)
        self.convexity = float(self._spectrum[0]) if self._spectrum[0] > 1e-10 * self._spectrum[-1] else 0.0

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        pull = self._block.transposed @ x - self._linear
        primal = self._inverse @ pull
        return float(0.5 * pull @ primal - x @ self._share), self._block.matrix @ primal - self._share

    def hessian(self, x: Vector) -> Matrix:
        if not self._matrices:
            raise InputError("the server asks for a curvature matrix, which this site forbids (--no-curvature)")
        return np.asarray(self._hessian)

    def diagonal(self, x: Vector) -> Vector:
        return np.asarray(self._hessian.diagonal().copy())

    def lipschitz(self) -> float:
        return float(self._spectrum[-1])

    def report(self, kind: str, x: Vector) -> Reply:
        document, _ = self._block.solution(self._inverse @ (self._block.transposed @ x - self._linear))
        return Reply(document=document or "")
