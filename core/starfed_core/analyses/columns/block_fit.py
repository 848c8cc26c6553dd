"""Fitting where agents hold blocks of variables under a linear constraint."""

from typing import Any, cast

import numpy as np

from starfed_core.analyses.fit import Fit
from starfed_core.analyses.sum_fit import SumFit
from starfed_core.base.errors import InputError
from starfed_core.design.harmonise import Site
from starfed_core.design.planning import PooledSummary, summarise_functions
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.penalties import Penalty
from starfed_core.protocol.catalogue import ON_A_BLOCK
from starfed_core.protocol.documents import Plan, ReleasedBlock
from starfed_core.protocol.ledger import Layout
from starfed_core.protocol.operation import Kinds
from starfed_core.protocol.operations.blocks.dual import DualSolution
from starfed_core.results.model import FittedModel
from starfed_core.runtime.flow import Flow, at_once
from starfed_core.runtime.outcome import Ending, Status
from starfed_core.solvers.certificate.by_blocks import BlockTotals
from starfed_core.solvers.certificate.verdict import Verdict
from starfed_core.solvers.driver.search import drive
from starfed_core.solvers.driver.solver import BlockSolver
from starfed_core.solvers.problems.block_sum import BlockProblem
from starfed_core.solvers.problems.last_block import LastBlock, Remainder
from starfed_core.solvers.problems.server_data import Constraint

Solutions = list[ReleasedBlock | None]


def split_released(names: list[str], solutions: Solutions) -> tuple[dict[str, ReleasedBlock], list[str]]:
    blocks = {name: solution for name, solution in zip(names, solutions, strict=True) if solution}
    return blocks, [name for name in names if name not in blocks]


def _block_model(status: Status, names: list[str], solutions: Solutions, **more: Any) -> FittedModel:
    released, withheld = split_released(names, solutions)
    blocks = {name: block.values for name, block in released.items()}
    flat = {f"{name}[{index}]": value for name, values in blocks.items() for index, value in enumerate(values)}
    return FittedModel(status=status, kind="blocks", coefficients=flat, blocks=blocks, withheld=withheld, **more)


def _check_blocks(sites: list[Site], constraint: Constraint) -> None:
    for site in sites:
        if site.description.kind != "block" or site.description.width != len(constraint.target):
            raise InputError(
                f"site {site.name!r}: its A has {site.description.width} rows, but b has {len(constraint.target)}"
            )


class BlockFit(Fit):
    verdict: Verdict[BlockTotals] | None = None

    def operations(self, has_held_out_rows: bool) -> Kinds:
        return ON_A_BLOCK

    def pose(self, last: LastBlock, columns: int = 0) -> BlockProblem:
        self.last, penalty = last, Penalty.of(self.job.model, np.ones(1, dtype=bool))
        sites, follows_paper = self.sums.sites(Layout(len(self.names), last.size)), self.job.method.steps == "paper"
        return BlockProblem(last, penalty, sites, self.rng, self.progress, self.rule, follows_paper, columns)

    def solve(self, problem: BlockProblem) -> Flow[Ending]:
        self.verdict = yield from drive(cast(BlockSolver, self.match.solver).search(problem), self.rule, self.progress)
        return self.conclude(self.verdict)

    def fit(self, sites: list[Site]) -> Flow[Ending]:
        assert isinstance(self.server_data, Constraint)
        yield from self.setup.agree(sites)
        _check_blocks(sites, self.server_data)
        problem = self.pose(Remainder(self.server_data, self.job.model))
        self.sums.share(Plan())
        return (yield from self.solve(problem))

    def model(self, status: Status) -> FittedModel | None:
        if self.verdict is None:
            return None
        assert isinstance(self.last, Remainder)
        solutions = [block.solution for block in self.verdict.totals.blocks]
        return _block_model(status, self.names, solutions, last_block=self.last.solution(self.verdict.point).tolist())


class DualFit(SumFit):
    """Strongly convex blocks, through their dual: a sum over agents in the constraint's multiplier."""

    _solutions: Solutions | None = None

    def operations(self, has_held_out_rows: bool) -> Kinds:
        return (*self._of_method(), DualSolution)

    def _summarise(self, needs_matrices: bool, may_compact: bool) -> Flow[PooledSummary]:
        assert isinstance(self.server_data, Constraint)
        if self.server_data.matrix is not None:
            raise InputError('ssnm takes every block from an agent; a last block at the server needs name = "rapdual"')
        _check_blocks(self.setup.sites, self.server_data)
        return at_once(summarise_functions(self.job, self.setup.sites, needs_matrices, self.server_data.target))

    def fit(self, sites: list[Site]) -> Flow[Ending]:
        yield from self._set_up(sites)
        ending = yield from self._fit_and_report(ModelSettings())  # the penalty is the blocks'; the multiplier is free
        assert self.problem and self._answer is not None
        replies = yield from self.sums.sites(self.problem.layout).each(DualSolution(self._answer), "certificate")
        self._solutions = [reply.solution for reply in replies]
        self.reported["objective"] *= -1  # the dual's was minimised
        return ending

    def model(self, status: Status) -> FittedModel | None:
        return _block_model(status, self.names, self._solutions) if self._solutions else None
