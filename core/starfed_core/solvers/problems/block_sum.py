"""The server's view of `F = sum of f_i(x_i) + last(sum of A_i x_i)`, where site i holds A_i, f_i and x_i."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.maths.penalties import Penalty
from starfed_core.protocol.ledger import Ledger
from starfed_core.runtime.outcome import StopRule
from starfed_core.runtime.progress import Progress
from starfed_core.runtime.sites import Sites
from starfed_core.solvers.problems.last_block import LastBlock, Predictions
from starfed_core.solvers.problems.measurements import Measurements
from starfed_core.solvers.problems.span import Span


@dataclass(frozen=True)
class BlockProblem:
    last: LastBlock
    penalty: Penalty
    """The job's on one coordinate, which tells its kind."""
    sites: Sites
    rng: np.random.Generator
    progress: Progress
    rule: StopRule
    follows_paper: bool
    columns: int = 0
    """How many the sites described; a factor counts once."""
    span: Span | None = None
    """Known only for an unpenalised split by columns."""
    minimiser: Vector | None = None
    """With the span: the best predictor's coordinates in its basis."""
    measurements: Measurements = field(default_factory=Measurements)

    @cached_property
    def ledger(self) -> Ledger:
        """Each site's A_i x_i."""
        return Ledger(self.sites.layout)

    @property
    def curvature_bound(self) -> float:
        """Of the last block's term, as a function of the sum."""
        return self.last.lipschitz * self.last.inverse_norm**2

    @property
    def typical_curvature(self) -> float:
        """Likewise. It is finite where the bound is not."""
        last = self.last
        return last.typical_curvature / last.size if isinstance(last, Predictions) else self.curvature_bound

    @property
    def image(self) -> Vector:
        """The sum of A_i x_i, with the same rounding whatever order the replies came in."""
        return self.ledger.layout.total(self.ledger.mirror)
