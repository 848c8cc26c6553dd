"""What a table asks of the sites: one reply each or, under secure sums, their names, their sums and their counts."""

import sys
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from starfed_core.aggregation.secure import SecureSums
from starfed_core.analyses.base import Analysis, Manifest, ServerData
from starfed_core.analyses.matching import Match
from starfed_core.analyses.table.figures import Figures, figures_of
from starfed_core.analyses.table.printing import findings_of
from starfed_core.base.errors import BadMessage, InputError, Overflow, blamed_on
from starfed_core.design.coding import in_job_order
from starfed_core.job.analysis_tables import AnalysisKeys
from starfed_core.job.arguments import row_nodes
from starfed_core.job.formula import parse_formula
from starfed_core.job.functions import BASES
from starfed_core.job.table_columns import steps_of, table_formula
from starfed_core.job.tables import Job
from starfed_core.protocol.documents import Column, Description
from starfed_core.protocol.histograms import moments_of
from starfed_core.protocol.operations.counting import AddCounts, united_columns
from starfed_core.protocol.operations.keys import ExchangeKeys
from starfed_core.protocol.operations.quantiles import CountUpTo
from starfed_core.protocol.operations.tabulating import SumTabulation, Tabulate
from starfed_core.protocol.tabulation import LIKELY, Arranged, PooledTable
from starfed_core.results.outputs import Outputs
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import Ending
from starfed_core.setup.quantiles import Distributions

_OF_MODELS = ("formula", "label", "features", "positive", "offset", "trials", "cluster", "holdout", "bounds")
"""Keys of [data] that a table passes over."""


class TableKeys(AnalysisKeys):
    columns: Annotated[list[str], Field(min_length=1)] | None = None
    by: str | None = None


class Tabulating(Analysis):
    purpose, tables, Keys = "table", ("data",), TableKeys
    keys: TableKeys
    _figures: Figures | None = None

    def __init__(self, job: Job, found: Match, names: Sequence[str], server_data: ServerData = None) -> None:
        super().__init__(job, found, names)
        self.rule = replace(self.rule, max_rounds=sys.maxsize)  # the job's limit is for its fits
        self._steps, self._keep_case = steps_of(job.data.roles), job.data.letter_case == "keep"

    @classmethod
    def own_job(cls, keys: AnalysisKeys, tables: dict[str, Any], inputs: Mapping[str, Analysis]) -> dict[str, Any]:
        assert isinstance(keys, TableKeys)
        if tables.get("privacy", {}).get("epsilon"):
            raise InputError("a table gives exact figures, so its study cannot set privacy.epsilon")
        data = tables["data"]
        features = [each for each in data.get("features") or () if each != keys.by]
        formula = table_formula(keys.columns or features, keys.by)
        return tables | {"data": {key: data[key] for key in data if key not in _OF_MODELS} | {"formula": formula}}

    def join_study(self, inputs: Mapping[str, Analysis], others: Collection[Analysis]) -> None:
        super().join_study(inputs, others)
        roles, formula = self.job.data.roles, parse_formula(self.job.data.formula or "")
        has_basis = any(node.kind in BASES for each in roles.expressions for node in row_nodes(each))
        if (
            has_basis
            or roles.moment_calls
            or roles.quantile_calls
            or formula.offsets
            or formula.strata
            or formula.cluster
        ):
            raise InputError(
                "scale(), poly(), splines, quantiles and the like belong to models, and cannot stand in a table"
            )
        if formula.times or formula.trials:
            raise InputError("`by` takes one column or expression")
        if self.job.data.without_fits().roles.names_the_site and not self.sums.shows_single_sites:
            raise InputError("site() would give figures of single sites, which secure sums hide")

    def manifest(self, has_test_data: bool) -> Manifest:
        masked = (ExchangeKeys, AddCounts, SumTabulation, CountUpTo)
        return Manifest(self.sums.setup, (Tabulate,) if self.sums.shows_single_sites else masked)

    def run(self) -> Flow[Ending]:
        self.sums.share()
        try:
            table, distributions = (
                yield from self._masked(self.sums) if isinstance(self.sums, SecureSums) else self._plain()
            )
            if not table.sizes[LIKELY, 0]:
                raise InputError("no site has rows for the table, or enough of them for its rules; check data.where")
            self._figures = yield from figures_of(table, distributions, bool(self.job.data.weights), len(self.names))
        except (BadMessage, Overflow) as error:
            raise InputError(f"the sites' counts cannot be used: {error}") from None
        if table.withheld_rows:
            self.progress.warn(
                f"the table lacks up to {table.withheld_rows:,.0f} rows of sites that have too few for their rules"
            )
        return Ending("complete", "every site has answered")

    def _plain(self) -> Flow[tuple[PooledTable, Distributions]]:
        parts = [each.tabulation for each in (yield from self.sums.sites().each(Tabulate(), "setup"))]
        agreed, arranged = self._agreed([each.names() for each in parts]), []
        for name, part in zip(self.names, parts, strict=True):
            with blamed_on(f"site {name!r}"):
                arranged.append(Arranged(part, agreed, self._keep_case))
        counts = np.sum([each.counts() for each in arranged], axis=0)
        powers = [sum(own, Fraction()) for own in zip(*(each.powers() for each in arranged), strict=True)]
        table = PooledTable.of(counts, powers, agreed, len(self._steps))
        return table, Distributions.of_sites([each.histograms() for each in arranged])

    def _masked(self, sums: SecureSums) -> Flow[tuple[PooledTable, Distributions]]:
        yield from sums.introduce()
        sums.share(agreed=(agreed := self._agreed([each.description for each in sums.introduced if each.description])))
        found = yield from sums.total(SumTabulation())
        visits = 1 if any(each.wants_counts for each in sums.introduced) else 2  # which makes four in all
        table = PooledTable.of(found.counts, found.powers, agreed, len(self._steps))
        return table, Distributions.under_masks(sums, moments_of(found.of_histograms), visits)

    def _agreed(self, names: list[Description]) -> Description:
        data = self.job.data

        def in_order(column: Column, name: str) -> Column:
            # Where no site names the reference, it is no fault of the table's.
            selection = data.model_copy(update={"reference": {}})
            try:
                return Column(name=column.name, levels=in_job_order(name, column.levels, data))
            except InputError:
                return Column(name=column.name, levels=in_job_order(name, column.levels, selection))

        columns = united_columns([(own.name, own.levels) for each in names for own in each.columns], self._keep_case)
        (arms,) = united_columns([("by", each.label.levels) for each in names if each.label], self._keep_case)
        label = in_order(arms, data.label_name or "")
        return Description(kind="table", columns=[in_order(each, each.name) for each in columns], label=label)

    def outputs(self, ending: Ending) -> Outputs:
        if self._figures is None:
            return self._with_findings(ending, None)
        findings = findings_of(self._figures, self._steps, self.keys.by, self.job.data.weights)
        return self._with_findings(ending, findings, round(self._figures.flow[-1].value or 0))
