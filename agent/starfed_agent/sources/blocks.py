"""A site that holds a block A_i and its cost f_i, under a constraint that joins all blocks."""

import zlib
from collections.abc import Callable
from functools import cached_property

import numpy as np

from starfed_agent.privacy.policy import Policy
from starfed_agent.sources.base import Source
from starfed_core.base.arrays import Matrix
from starfed_core.maths.oracle import Oracle
from starfed_core.maths.penalties import Penalty
from starfed_core.protocol.documents import Description, Plan, ReleasedBlock, Setup
from starfed_core.protocol.operations.blocks.dual import Dual
from starfed_core.protocol.operations.blocks.holding import Block, Cost
from starfed_core.protocol.operations.describing import SiteDescription
from starfed_core.results.site_coefficients import SiteCoefficients


class BlockSource(Source):
    def __init__(self, name: str, load: Callable[[], dict[str, Matrix]], policy: Policy) -> None:
        super().__init__(name, policy)
        self._load = load
        self.own_solution: SiteCoefficients | None = None

    @cached_property
    def _arrays(self) -> dict[str, Matrix]:
        return self._load()

    def fingerprint(self, setup: Setup) -> str:
        content = b"".join(name.encode() + self._arrays[name].tobytes() for name in sorted(self._arrays))
        return f"{zlib.crc32(content):08x}"

    def exposure(self, setup: Setup) -> None:
        return None

    def describe(self, setup: Setup) -> SiteDescription:
        rows = len(self._arrays["A"])
        return SiteDescription(Description(kind="block", fingerprint=self.fingerprint(setup), width=rows))

    def prepare(self, setup: Setup, plan: Plan) -> Block | Oracle:
        matrix = self._arrays["A"]
        penalty = Penalty.of(setup.model, np.ones(matrix.shape[1], dtype=bool))
        block = Block(matrix, Cost(penalty, self._arrays.get("P"), self._arrays.get("q")), self._keep)
        return block if plan.target is None else Dual(block, np.array(plan.target))

    def _keep(self, solution: ReleasedBlock) -> None:
        self.own_solution = SiteCoefficients.of(solution)
