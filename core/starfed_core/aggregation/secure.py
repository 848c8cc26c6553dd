"""Secure sums: the sites give their names for things in the clear, and all their figures under masks."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from starfed_core.aggregation.base import Aggregation, Check, Read
from starfed_core.aggregation.masked import ALL_SITES, MaskedExchange, PooledSites
from starfed_core.base.errors import BadMessage, InputError, Overflow
from starfed_core.base.needs import Need
from starfed_core.design.description import united_names
from starfed_core.design.harmonise import Site, check_label_codes, common_kind, labels_of, unite_classes, unite_columns
from starfed_core.design.meaning.masked_doubts import doubts_in_words
from starfed_core.design.own_comparison import warnings_of
from starfed_core.design.planning import PooledSummary
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.loss import Loss
from starfed_core.protocol.documents import ColumnValues, Description, Plan, Units
from starfed_core.protocol.doubts import DoubtKind
from starfed_core.protocol.ledger import Layout
from starfed_core.protocol.message import Message
from starfed_core.protocol.moments import Moments
from starfed_core.protocol.operation import Operation
from starfed_core.protocol.operations.counting import AddCounts
from starfed_core.protocol.operations.findings import CompareWithPooled, CountDoubts
from starfed_core.protocol.operations.keys import FEWEST_SITES, ExchangeKeys
from starfed_core.protocol.operations.profile_sums import SumProfile, pooled_profile
from starfed_core.protocol.operations.profiling import Profile
from starfed_core.protocol.operations.table_sums import SumDesign, SumTable, moments_from, pooled_description
from starfed_core.runtime.flow import Flow, Phase, at_once
from starfed_core.runtime.progress import Progress
from starfed_core.runtime.sites import Sites


class SecureSums(Aggregation):
    offers = frozenset({Need.EXACT_SUMS})
    introducing = describing = (ExchangeKeys, AddCounts)
    profiling = (*introducing, SumProfile)
    designing = (SumTable, CompareWithPooled, CountDoubts, SumDesign)

    @cached_property
    def _exchange(self) -> MaskedExchange:
        return MaskedExchange(self.names, self.shared_setup)

    def share(self, plan: Plan | None = None, **fields: object) -> None:
        super().share(plan, **(fields if plan or fields else {"roster": self.names}))

    def share_problem(self, pooled: PooledSummary, settings: ModelSettings, loss: Loss | None) -> None:
        self.share(pooled.plan, model=settings, units=_units_of(pooled, loss))

    def sites(self, layout: Layout | None = None) -> Sites:
        one = Layout(1, layout.size if layout else 0)
        return PooledSites(one, [ALL_SITES], self.shared_setup, exchange=self._exchange)

    def total[Answer: Message](self, operation: Operation[Answer], phase: Phase = "setup") -> Flow[Answer]:
        return self._exchange.total(operation, phase)

    def introduce(self) -> Flow[None]:
        self._exchange.start_over()
        self.introduced = yield from self._exchange.introduce()

    def profiles(self) -> Flow[dict[str, Profile]]:
        found = {str(at): each.profile or Profile(rows=0) for at, each in enumerate(self.introduced)}
        agreed = Description(kind="table", columns=united_names(found, self.job.data.letter_case == "keep"))
        self.share(agreed=agreed)
        return {ALL_SITES: pooled_profile((yield from self.total(SumProfile())), agreed)}

    def descriptions(self, read: Read, check: Check) -> Flow[list[Site]]:
        sites = []
        for agent, (name, found) in enumerate(zip(self.names, self.introduced, strict=True)):
            if (own := found.description) is None or (own.kind == "table" and own.width != len(own.columns)):
                raise InputError(f"site {name!r} sent a key without the names of its columns")
            sites.append(check(agent, Site.bare(name, own)))
        return at_once(sites)

    def pooled(self, sites: list[Site], loss: Loss, progress: Progress) -> Flow[list[Site]]:
        data, kind = self.job.data, common_kind(sites)
        allows_matrices, keep_case = all(site.description.allows_matrices for site in sites), data.letter_case == "keep"
        if kind in ("function", "stream"):
            if len({site.description.width for site in sites}) > 1:
                raise InputError("the sites' functions work on vectors of different lengths")
            least_known = max(sites, key=lambda site: site.description.kind == "nonconvex")
            return [Site.bare(ALL_SITES, least_known.description)]
        check_label_codes(sites, data.label_name or "label", loss)
        agreed = Description(
            kind=sites[0].description.kind,
            columns=unite_columns(sites, keep_case)[0] if kind == "table" else [],
            width=max(site.description.width for site in sites),
            label=unite_classes(sites, keep_case) if sites[0].description.label else None,
            allows_matrices=allows_matrices,
        )
        self.share(agreed=agreed)
        try:
            sums = yield from self.total(SumTable())
            pooled, with_rows = pooled_description(sums, agreed, len(data.roles.words))
        except Overflow as error:
            raise InputError(str(error)) from None
        except BadMessage as error:
            raise InputError(f"the sites' sums cannot be used: {error}") from None
        if 0 < with_rows < FEWEST_SITES:
            raise InputError(f"secure sums need usable rows at {FEWEST_SITES} sites, and only {with_rows} have any")
        assert pooled.moments is not None
        more: dict[str, object] = {"values": _united_values(sites)}
        if kind == "table":
            self.share(agreed=pooled.description)
            findings = yield from self.total(CompareWithPooled(pooled.moments, self.sites().all_can(CountDoubts)))
            warnings = list(
                warnings_of(findings, [*(column.name for column in agreed.columns), data.label_name or "label"])
            )
            if findings.has_doubts:
                warnings += doubts_in_words((yield from self.total(CountDoubts(len(DoubtKind)))), agreed, data)
            for warning in warnings:
                progress.warn(warning)
            more["has_fractional_weights"] = bool(findings.has_fractional_weights)
        return [Site.read(ALL_SITES, replace(pooled, description=pooled.description.model_copy(update=more)).trimmed())]

    def design_moments(self, sites: list[Site], plan: Plan) -> Flow[Moments]:
        self.share(plan)
        sums = yield from self.total(SumDesign())
        return moments_from(sites[0].description.rows, sums.columns, sums.nonzero)


def _united_values(sites: list[Site]) -> list[ColumnValues]:
    kinds = {
        own.name: own.kind for site in sites for own in site.description.values if own.labels or own.kind == "dates"
    }
    return [ColumnValues(name=name, kind=kind, labels=labels_of(sites, name)) for name, kind in kinds.items()]


def _units_of(pooled: PooledSummary, loss: Loss | None) -> Units:
    def exponent(size: float) -> int:
        return int(np.clip(np.frexp(size)[1], -500, 500))

    plan, spread = pooled.plan, pooled.label_spread
    return Units(
        coordinates=[exponent(each) for each in np.sqrt(pooled.second_moments).tolist()],
        slope=exponent(loss.typical_slope(spread) if loss else 1.0),
        curvature=exponent(loss.typical_curvature(spread) if loss else 1.0),
        weight=exponent(plan.total_weight / (sum(pooled.rows) or 1)),
        total_weight=exponent(plan.total_weight),
    )
