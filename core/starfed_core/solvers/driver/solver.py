"""What a method declares: its own keys of [method] as fields, what it can handle, and what it needs of sites."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar, Literal

from starfed_core.base.arrays import Vector
from starfed_core.base.needs import Need
from starfed_core.job.settings import Positive, Settings
from starfed_core.job.tables import Job
from starfed_core.maths.loss import Loss
from starfed_core.protocol.operation import Kinds
from starfed_core.solvers.certificate.by_blocks import BlockTotals
from starfed_core.solvers.driver.search import Search
from starfed_core.solvers.problems.block_sum import BlockProblem
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals

Sampling = Literal["uniform", "weighted"] | None
"""None leaves the choice to the method."""
InnerSteps = Positive | Literal["tuned"] | None
"""A fraction of the theorem's count."""
PAPER_STEPS = "the paper's steps"
PROXIMAL = frozenset({Need.ROWS, Need.L1, Need.BOX, Need.SET, Need.UNBOUNDED_CURVATURE})
CONVEX = PROXIMAL | {Need.NONSMOOTH}


class Solver(Settings):
    """A key that two methods share has one type and one default."""

    name: ClassVar[str]
    handles: ClassVar[frozenset[Need]]
    own_operations: ClassVar[Kinds] = ()
    """Beyond those that any method of its kind may ask for."""

    @property
    def title(self) -> str:
        """The result's `method`."""
        return self.name

    def check_at_server(self) -> None:
        """Raises `InputError` if it cannot run on this machine. Sites, which read the job too, do not call this."""

    def refusals(self, job: Job, loss: Loss) -> Iterator[str]:
        """Why these options do not go with this job, if they do not."""
        return iter(())


class SumSolver(Solver):
    """For a sum of the sites' functions."""

    works_on_own_columns: ClassVar[bool] = True
    """An agent needs neither the penalty nor the coordinates of columns that it lacks."""

    @property
    def needs_matrices(self) -> bool:
        return False

    @property
    def needs_single_sites(self) -> bool:
        """False if the method asks only for sums over all sites."""
        return True

    @property
    def draws_samples(self) -> bool:
        return False

    @property
    def takes_first_guess(self) -> bool:
        """Whether it starts from the sites' first replies, where there are matrices. Its first pass is then exact."""
        return False

    @abstractmethod
    def search(self, problem: Problem, start: Vector) -> Search[Totals]: ...


class BlockSolver(Solver):
    """For sites that hold blocks of the variables."""

    @abstractmethod
    def search(self, problem: BlockProblem) -> Search[BlockTotals]: ...
