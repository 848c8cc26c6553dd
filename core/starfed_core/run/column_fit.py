"""Fitting where sites hold different columns of the same rows, and the server their labels."""

import itertools
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from starfed_core.base.arrays import Mask
from starfed_core.base.errors import InputError, listing
from starfed_core.certificate.by_blocks import minimise_on_span
from starfed_core.job.spelling import name_key
from starfed_core.maths.families import family_of
from starfed_core.problems.block_operations import CollinearParts, FindCollinear
from starfed_core.problems.block_sum import BlockProblem
from starfed_core.problems.blocks import Labels
from starfed_core.problems.last_block import Predictions
from starfed_core.problems.span import Span, learn_span
from starfed_core.protocol.documents import Design, Plan
from starfed_core.protocol.operations.describing import SiteDescription
from starfed_core.protocol.slots import sized
from starfed_core.results.model import FittedModel, Inference
from starfed_core.run.block_fit import BlockFit, split_released
from starfed_core.run.fit import WITHOUT_MATRICES
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import CERTIFIED, Ending, Status
from starfed_core.setup.curvature_choice import allows_matrices
from starfed_core.setup.harmonise import Site


@dataclass(kw_only=True)
class ColumnFit(BlockFit):
    _complete: Mask | None = None
    _collinear: list[str] | None = None

    @property
    def _labels(self) -> Labels:
        assert isinstance(self.server_data, Labels)
        return self.server_data

    def read_site(self, agent: int, reply: SiteDescription) -> Site:
        site, labels = super().read_site(agent, reply), self._labels
        complete = sized("the list of incomplete rows", reply.incomplete, len(labels.ids)) == 0
        self._complete = complete & (np.isfinite(labels.values) if self._complete is None else self._complete)
        return site

    def row_counts(self, sites: list[Site]) -> tuple[int, int]:
        return (0, 0) if self._complete is None else (int(self._complete.sum()), int((~self._complete).sum()))

    def run(self, sites: list[Site]) -> Flow[Ending]:
        model = self.job.model
        problem = self.pose(self._predictions(sites), columns=sum(len(site.description.columns) for site in sites))
        if model.is_unpenalised and allows_matrices(self.job, sites):
            problem = replace(
                problem, span=(yield from learn_span(problem.sites, model.intercept, self.rng.spawn(1)[0]))
            )
        if problem.span:
            if isinstance(found := (yield from minimise_on_span(problem)), Ending):
                return found
            problem = replace(problem, minimiser=found)
        ending = yield from self.solve(problem)
        if ending is CERTIFIED and model.is_unpenalised:
            if problem.span is None:
                self.progress.note(WITHOUT_MATRICES)
            elif problem.span.cancelling:
                self._collinear = yield from self._collinear_terms(problem, problem.span, sites)
                self.note_collinear(self._collinear)
        return ending

    def _predictions(self, sites: list[Site]) -> Predictions:
        assert self._complete is not None
        data, model, keep_case = self.job.data, self.job.model, self.job.data.letter_case == "keep"
        holders = Counter(name_key(column.name, keep_case) for site in sites for column in site.description.columns)
        if shared := [name for name, count in holders.items() if count > 1]:
            raise InputError(f"more than one site holds the column {listing(shared)}; rename or exclude it")
        if absent := [name for name in data.features or [] if name_key(name, keep_case) not in holders]:
            raise InputError(f"no site holds the column {listing(absent)}")
        values = self._labels.values[self._complete]
        if len(np.unique(values)) < 2:
            raise InputError(f"the label {data.label!r} has only one value over the rows that are complete everywhere")
        self.brief(Plan(intercept=model.intercept, dropped_rows=np.flatnonzero(~self._complete).tolist()))
        return Predictions(family_of(model), values, model.intercept)

    def _collinear_terms(self, problem: BlockProblem, span: Span, sites: list[Site]) -> Flow[list[str]]:
        """A site that keeps its coefficients also keeps its levels, and has only its columns named."""
        verdict, cancelling = self.verdict, span.cancelling
        assert verdict is not None and cancelling is not None

        def read(agent: int, reply: CollinearParts) -> list[str]:
            names, involved = [column.name for column in sites[agent].description.columns], reply.columns
            if (solution := verdict.totals.blocks[agent].solution) and reply.coefficients is not None:
                names, involved = solution.design.names(), reply.coefficients
            return list(itertools.compress(names, involved))

        by_site = yield from problem.sites.each_read(lambda at: FindCollinear(cancelling[at]), read, "certificate")
        return ["intercept"] * span.has_collinear_intercept + [name for names in by_site for name in names]

    def model(self, status: Status) -> FittedModel | None:
        if self.verdict is None:
            return None
        assert isinstance(self.last, Predictions)
        blocks = self.verdict.totals.blocks
        released, withheld = split_released(self.names, [block.solution for block in blocks])
        terms = [term for block in released.values() for term in block.design.terms]
        design = Design(terms=terms, keep_case=self.job.data.letter_case == "keep")
        values = [value for block in released.values() for value in block.values]
        return FittedModel(
            status=status,
            loss=self.job.model.loss,
            label=self.job.data.label,
            classes=self._labels.classes,
            intercept=self.last.label_center
            + self.last.intercept(self.verdict.point)
            - sum(b.bound.centring for b in blocks if b.bound),
            coefficients=dict(zip(design.names(), values, strict=False)),
            inference=Inference(collinear=self._collinear) if self._collinear else None,
            design=design,
            withheld=withheld,
        )
