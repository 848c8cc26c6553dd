"""A site that holds a block A_i and its cost f_i, under a constraint that joins all blocks."""

import zlib
from collections.abc import Callable
from functools import cached_property

import numpy as np

from starfed_agent.oracles.dual import Dual
from starfed_agent.privacy.policy import Policy
from starfed_core.base.arrays import Matrix, Vector
from starfed_core.maths.oracle import Oracle
from starfed_core.maths.penalties import Penalty
from starfed_core.problems.blocks import Block, Cost
from starfed_core.protocol.documents import Description, Plan, ReleasedBlock, Setup
from starfed_core.protocol.envelope import Reply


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
