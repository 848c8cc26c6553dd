"""Fitting where sites hold different columns of the same rows, and the server their labels."""

import contextlib
import itertools
import zlib
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from starfed_core.analyses.columns.block_fit import BlockFit, split_released
from starfed_core.analyses.columns.model import in_model, shared_names, with_errors
from starfed_core.analyses.columns.reports import BlockLost, ColumnErrors, infer_by_columns, score_by_columns
from starfed_core.base.arrays import Mask
from starfed_core.base.errors import InputError, listing
from starfed_core.design.curvature_choice import allows_matrices
from starfed_core.design.harmonise import Site
from starfed_core.design.intersection import Blinder, held_by_each
from starfed_core.design.rank import note_aliased, note_collinear
from starfed_core.job.spelling import name_key
from starfed_core.maths.families import family_of
from starfed_core.maths.spectra import INVOLVED
from starfed_core.protocol.catalogue import ON_A_BLOCK, ON_A_SPAN
from starfed_core.protocol.documents import Design, Factor, Plan
from starfed_core.protocol.operation import Kinds
from starfed_core.protocol.operations.blocks.check import HeldOutPart
from starfed_core.protocol.operations.blocks.spans import ColumnsFound
from starfed_core.protocol.operations.describing import SiteDescription
from starfed_core.protocol.operations.matching import MatchIds
from starfed_core.protocol.slots import sized
from starfed_core.results.inference import WITHOUT_MATRICES
from starfed_core.results.model import ColumnSplit, FittedModel, reading_of
from starfed_core.results.separating_terms import with_names
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import CERTIFIED, Ending, Status
from starfed_core.runtime.sites import Sites
from starfed_core.solvers.certificate.by_blocks import BlockTotals, minimise_on_span
from starfed_core.solvers.certificate.separation import SEPARATED
from starfed_core.solvers.problems.block_sum import BlockProblem
from starfed_core.solvers.problems.last_block import Predictions
from starfed_core.solvers.problems.server_data import Labels
from starfed_core.solvers.problems.span import Span, find_columns, learn_span


class ColumnFit(BlockFit):
    _complete: Mask | None = None
    _held_out: Mask | None = None
    _shared: Collection[str] = ()
    _errors: ColumnErrors | None = None
    _plan = Plan()
    _collinear: Sequence[str] = ()
    _rows_key: int = 0

    @property
    def _labels(self) -> Labels:
        assert isinstance(self.server_data, Labels)
        return self.server_data

    def operations(self, has_held_out_rows: bool) -> Kinds:
        more = (HeldOutPart,) * has_held_out_rows + (MatchIds,) * (self.job.data.ids == "intersect")
        return ON_A_BLOCK + ON_A_SPAN * self.job.model.is_unpenalised + more

    def run(self) -> Flow[Ending]:
        if blinder := self._labels.blinder:
            yield from self._match_rows(blinder)
        self.sums.amend(ids=self._labels.ids, salt=self._labels.salt)
        return (yield from super().run())

    def _match_rows(self, blinder: Blinder) -> Flow[None]:
        self.sums.share()
        by_site = yield from held_by_each(self.sums.sites(), self._labels.ids, blinder)
        common = np.asarray(np.all(by_site, axis=0))
        held = ", ".join(f"{name!r} {each.sum():,}" for name, each in zip(self.names[:30], by_site, strict=False))
        counts = f"{common.sum():,} of the labels file's {len(common):,} ids are at every site (by site: {held})"
        if not common.any():
            raise InputError(f"{counts}; ids must be spelt alike, letter case included")
        self.progress.note(counts)
        self.server_data = self._labels.salted(common, blinder.salt)

    def read_site(self, name: str, reply: SiteDescription) -> Site:
        site, labels = super().read_site(name, reply), self._labels
        complete = sized("the list of incomplete rows", reply.incomplete, len(labels.ids)) == 0
        self._complete = complete & (np.isfinite(labels.values) if self._complete is None else self._complete)
        return site

    def row_counts(self) -> tuple[int, int]:
        if self._complete is None:
            return 0, 0
        held_out = 0 if self._held_out is None else int(self._held_out.sum())
        return int(self._complete.sum()) - held_out, int((~self._complete).sum())

    def fit(self, sites: list[Site]) -> Flow[Ending]:
        yield from self.setup.agree(sites)
        model = self.job.model
        self._name_columns(sites)
        problem = self.pose(self._predictions(), columns=sum(len(site.description.columns) for site in sites))
        if model.is_unpenalised and allows_matrices(self.job, sites):
            problem = replace(problem, span=(yield from self._span_without_aliases(problem.sites, sites)))
        if span := problem.span:
            x, separated = yield from minimise_on_span(problem)
            if separated:
                # Under complete separation every column has some weight, and only the large ones are named.
                direction = span.mixing.T @ x / np.linalg.norm(x) * (3 * INVOLVED if separated is SEPARATED else 0.1)
                return with_names(
                    separated, self._named((yield from find_columns(problem.sites, span, direction)), sites)
                )
            problem = replace(problem, minimiser=x)
        while (ending := (yield from self.solve(problem))) is CERTIFIED:
            with contextlib.suppress(BlockLost):
                yield from self._report(problem)
                break
        return ending

    def _name_columns(self, sites: list[Site]) -> None:
        data, keep_case = self.job.data, self.job.data.letter_case == "keep"
        columns = {site.name: [column.name for column in site.description.columns] for site in sites}
        held = {name_key(name, keep_case) for names in columns.values() for name in names}
        if absent := [name for name in data.features or [] if name_key(name, keep_case) not in held]:
            raise InputError(f"no site holds the column {listing(absent)}")
        self._shared = shared_names(columns, keep_case)
        if self._shared:
            self.progress.note(
                f"several sites have a column {listing(sorted(self._shared))}; "
                "each is a term of its own, with its site's name in front"
            )

    def _predictions(self) -> Predictions:
        assert self._complete is not None
        data, model, labels = self.job.data, self.job.model, self._labels
        order = np.random.default_rng(self.job.method.seed).permutation(np.flatnonzero(self._complete))
        held_out = np.sort(order[: round(data.holdout * len(order))])
        self._held_out = np.isin(np.arange(len(labels.ids)), held_out)
        used = self._complete & ~self._held_out
        if len(np.unique(labels.values[used])) < 2:
            raise InputError(f"the label {data.label!r} has only one value over the rows that are complete everywhere")
        dropped = np.flatnonzero(~used).tolist()
        self._rows_key = zlib.crc32(np.packbits(used).tobytes())
        self._plan = Plan(intercept=model.intercept, dropped_rows=dropped, held_out_rows=held_out.tolist())
        self.sums.share(self._plan)
        offsets = None if labels.offsets is None else labels.offsets[used]
        return Predictions(family_of(model), labels.values[used], model.intercept, offsets)

    def _report(self, problem: BlockProblem) -> Flow[None]:
        assert self.verdict is not None and self._held_out is not None
        model, totals, labels, held_out = self.job.model, self.verdict.totals, self._labels, self._held_out
        if held_out.any():
            offsets = np.zeros(len(held_out)) if labels.offsets is None else labels.offsets
            scores = score_by_columns(problem, totals, labels.values[held_out], offsets[held_out])
            self.reported["evaluation"] = yield from scores
        if problem.span is None:
            if model.is_unpenalised:
                self.progress.note(WITHOUT_MATRICES)
            return
        if problem.span.cancelling is not None:
            note_collinear(self.progress, list(self._collinear))
        elif self._collinear:
            note_aliased(self.progress, self._collinear, self._aliased_terms(totals, withheld_too=True))
        if model.inference:
            found = yield from infer_by_columns(problem, totals)
            more = {"collinear": list(self._collinear) or None, "rows_key": self._rows_key}
            summary = found.summary.model_copy(update=more | {"errors": model.errors.replace("auto", "model")})
            self._errors = replace(found, summary=summary)

    def _span_without_aliases(self, asked: Sites, sites: list[Site]) -> Flow[Span | None]:
        """As in R, a column goes if those before it span it; the sites come in the order of their names."""
        learn = partial(learn_span, asked, self.job.model.intercept, self.rng.spawn(1)[0])
        if (span := (yield from learn())) is None or span.cancelling is None:
            return span
        found = yield from find_columns(asked, span, span.cancelling)
        in_intercept = self.job.model.intercept and abs(span.cancelling[0]) > INVOLVED
        self._collinear = ["intercept"] * bool(in_intercept) + self._named(found, sites)
        aliased = {name: np.flatnonzero(each.aliased).tolist() for name, each in zip(self.names, found, strict=True)}
        self._plan = self._plan.model_copy(update={"aliased": aliased})
        self.sums.share(self._plan)
        return (yield from learn())

    def _named(self, found: list[ColumnsFound], sites: list[Site]) -> list[str]:
        """A site that keeps its coefficients also keeps its levels, and has only its columns named."""
        names: list[str] = []
        for site, own in zip(sites, found, strict=True):
            terms = [[Factor(column=column.name)] for column in site.description.columns]
            design, involved = Design(terms=terms, keep_case=self.job.data.letter_case == "keep"), own.columns
            if own.design and own.terms is not None:
                design, involved = own.design, own.terms
            names += itertools.compress(in_model(design, site.name, self._shared).names(), involved)
        return names

    def _aliased_terms(self, totals: BlockTotals, withheld_too: bool = False) -> list[str]:
        names = []
        for site, block in zip(self.names, totals.blocks, strict=True):
            if block.solution:
                own = enumerate(in_model(block.solution.design, site, self._shared).names())
                names += [name for at, name in own if at in block.solution.aliased]
            elif withheld_too and (dropped := self._plan.aliased.get(site)):
                names.append(f"{len(dropped)} at site {site}")
        return names

    def model(self, status: Status) -> FittedModel | None:
        if self.verdict is None:
            return None
        assert isinstance(self.last, Predictions)
        data, totals, last = self.job.data, self.verdict.totals, self.last
        released, withheld = split_released(self.names, [block.solution for block in totals.blocks])
        by_site = {name: in_model(block.design, name, self._shared).terms for name, block in released.items()}
        design = Design(terms=list(itertools.chain(*by_site.values())), keep_case=data.letter_case == "keep")
        values = [value for block in released.values() for value in block.values]
        centring = sum(block.bound.centring for block in totals.blocks if block.bound)
        model = FittedModel(
            status=status,
            loss=self.job.model.loss,
            label=data.label,
            classes=self._labels.classes,
            intercept=last.label_center + last.intercept(totals.point) - centring,
            coefficients=dict(zip(design.names(), values, strict=False)),
            aliased=self._aliased_terms(totals),
            design=design,
            offset=Factor(column=data.offset) if data.offset else None,
            **reading_of(data.model_copy(update={"columns": None})),
            positive=data.positive,
            withheld=withheld,
            split=ColumnSplit(id=data.id or "", fit=totals.fit, terms={n: len(each) for n, each in by_site.items()}),
        )
        return with_errors(model, last.has_intercept, self._errors) if self._errors else model
