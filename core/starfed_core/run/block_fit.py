"""Fitting where agents hold blocks of variables: columns of the same rows, or blocks under a linear constraint."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from starfed_core.base.errors import InputError, listing
from starfed_core.certificate.by_blocks import BlockTotals
from starfed_core.certificate.verdict import Verdict
from starfed_core.job.spelling import name_key
from starfed_core.job.tables import Model
from starfed_core.maths.families import family_of
from starfed_core.maths.penalties import Penalty
from starfed_core.methods.driver.search import drive
from starfed_core.methods.driver.solver import BlockSolver
from starfed_core.problems.block_sum import BlockProblem
from starfed_core.problems.blocks import Constraint, Labels
from starfed_core.problems.dual import DualSolution
from starfed_core.problems.last_block import LastBlock, Predictions, Remainder
from starfed_core.protocol.documents import Design, Plan, ReleasedBlock
from starfed_core.protocol.ledger import Layout
from starfed_core.protocol.operations.describing import SiteDescription
from starfed_core.protocol.slots import sized
from starfed_core.results.model import FittedModel
from starfed_core.run.fit import Fit
from starfed_core.run.row_fit import RowFit
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import Ending, Status
from starfed_core.setup.harmonise import Site
from starfed_core.setup.planning import PooledSummary, summarise_functions

Solutions = list[ReleasedBlock | None]


def _released(names: list[str], solutions: Solutions) -> tuple[dict[str, ReleasedBlock], list[str]]:
    blocks = {name: solution for name, solution in zip(names, solutions, strict=True) if solution}
    return blocks, [name for name in names if name not in blocks]


def _block_model(status: Status, names: list[str], solutions: Solutions, **more: Any) -> FittedModel:
    released, withheld = _released(names, solutions)
    blocks = {name: block.values for name, block in released.items()}
    flat = {f"{name}[{index}]": value for name, values in blocks.items() for index, value in enumerate(values)}
    return FittedModel(status=status, kind="blocks", coefficients=flat, blocks=blocks, withheld=withheld, **more)


def _check_blocks(sites: list[Site], constraint: Constraint) -> None:
    for site in sites:
        if site.description.kind != "block" or site.description.width != len(constraint.target):
            raise InputError(
                f"site {site.name!r}: its A has {site.description.width} rows, but b has {len(constraint.target)}"
            )


@dataclass(kw_only=True)
class BlockFit(Fit):
    solver: BlockSolver
    _verdict: Verdict[BlockTotals] | None = None
    _complete: np.ndarray | None = None

    def read_site(self, agent: int, reply: SiteDescription) -> Site:
        site = super().read_site(agent, reply)
        if isinstance(self.server_data, Labels):
            complete = sized("the list of incomplete rows", reply.incomplete, len(self.server_data.ids)) == 0
            self._complete = complete & (
                np.isfinite(self.server_data.values) if self._complete is None else self._complete
            )
        return site

    def row_counts(self, sites: list[Site]) -> tuple[int, int]:
        return (0, 0) if self._complete is None else (int(self._complete.sum()), int((~self._complete).sum()))

    def run(self, sites: list[Site]) -> Flow[Ending]:
        job = self.job
        if isinstance(self.server_data, Labels):
            self.last: LastBlock = self._predictions(sites, self.server_data)
        else:
            assert self.server_data is not None
            _check_blocks(sites, self.server_data)
            self.last = Remainder(self.server_data, job.model)
            self.brief(Plan())
        penalty = Penalty.of(job.model, np.ones(1, dtype=bool))
        asked, follows_paper = self.sites(Layout(len(sites), self.last.size)), job.method.steps == "paper"
        problem = BlockProblem(self.last, penalty, asked, self.rng, self.progress, self.rule, follows_paper)
        verdict = self._verdict = yield from drive(self.solver.search(problem), self.rule, self.progress)
        return self.conclude(verdict)

    def _predictions(self, sites: list[Site], labels: Labels) -> Predictions:
        assert self._complete is not None
        data, keep_case = self.job.data, self.job.data.letter_case == "keep"
        holders = Counter(name_key(column.name, keep_case) for site in sites for column in site.description.columns)
        if shared := [name for name, count in holders.items() if count > 1]:
            raise InputError(f"more than one site holds the column {listing(shared)}; rename or exclude it")
        if absent := [name for name in data.features or [] if name_key(name, keep_case) not in holders]:
            raise InputError(f"no site holds the column {listing(absent)}")
        values = labels.values[self._complete]
        if len(np.unique(values)) < 2:
            raise InputError(f"the label {data.label!r} has only one value over the rows that are complete everywhere")
        self.brief(Plan(intercept=self.job.model.intercept, dropped_rows=np.flatnonzero(~self._complete).tolist()))
        return Predictions(family_of(self.job.model), values, self.job.model.intercept)

    def model(self, status: Status) -> FittedModel | None:
        if self._verdict is None:
            return None
        verdict, last = self._verdict, self.last
        solutions = [reply.solution for reply in verdict.totals.blocks]
        if isinstance(last, Remainder):
            return _block_model(status, self.names, solutions, last_block=last.solution(verdict.point).tolist())
        assert isinstance(last, Predictions) and isinstance(self.server_data, Labels)
        released, withheld = _released(self.names, solutions)
        terms = [term for block in released.values() for term in block.design.terms]
        design = Design(terms=terms, keep_case=self.job.data.letter_case == "keep")
        values = [value for block in released.values() for value in block.values]
        return FittedModel(
            status=status,
            loss=self.job.model.loss,
            label=self.job.data.label,
            classes=self.server_data.classes,
            intercept=last.intercept(verdict.point)
            - sum(reply.bound.centring for reply in verdict.totals.blocks if reply.bound),
            coefficients=dict(zip(design.names(), values, strict=False)),
            design=design,
            withheld=withheld,
        )


class DualFit(RowFit):
    """Strongly convex blocks, through their dual: a sum over agents in the constraint's multiplier."""

    _solutions: Solutions | None = None

    def _pool(self, sites: list[Site]) -> Flow[PooledSummary]:
        assert isinstance(self.server_data, Constraint)
        if self.server_data.matrix is not None:
            raise InputError('ssnm takes every block from an agent; a last block at the server needs name = "rapdual"')
        _check_blocks(sites, self.server_data)
        yield from ()
        return summarise_functions(self.job, sites, self.solver.needs_matrices, self.server_data.target)

    def _posed(self, model: Model) -> Model:
        """The job's penalty belongs to the blocks; the multiplier is free."""
        return Model()

    def run(self, sites: list[Site]) -> Flow[Ending]:
        ending = yield from super().run(sites)
        assert self.problem and self.objective is not None and self._answer is not None
        replies = yield from self.sites(self.problem.layout).each(DualSolution(self._answer), "certificate")
        self._solutions = [reply.solution for reply in replies]
        self.objective = -self.objective  # the dual's was minimised
        return ending

    def model(self, status: Status) -> FittedModel | None:
        return _block_model(status, self.names, self._solutions) if self._solutions else None
