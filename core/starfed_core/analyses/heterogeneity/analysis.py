"""Asking each site for its own estimate. That takes two visits, which are the pooled fit's first two."""

from collections.abc import Collection, Mapping
from typing import Any, cast

from starfed_core.analyses.base import Analysis, Manifest
from starfed_core.analyses.exact_input import exact_input
from starfed_core.analyses.heterogeneity.reasons import reason_for
from starfed_core.analyses.heterogeneity.report import SiteEstimate, Subject, findings_of
from starfed_core.analyses.named_terms import check_term, find_term
from starfed_core.base import limits
from starfed_core.base.errors import InputError, blamed_on, listing
from starfed_core.design.planning import draft_plan
from starfed_core.display.estimates import estimates_of
from starfed_core.job.analysis_tables import AnalysisKeys
from starfed_core.protocol.coordinates import term_names
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import Plan
from starfed_core.protocol.operations.describing import SumPowers
from starfed_core.protocol.operations.outcomes import OutcomesByCell
from starfed_core.protocol.operations.own_estimate import EstimateAlone, Obstacle
from starfed_core.results.findings import Findings
from starfed_core.results.outputs import Outputs
from starfed_core.runtime.flow import Flow, at_once
from starfed_core.runtime.outcome import Ending
from starfed_core.runtime.progress import Progress
from starfed_core.setup.describing import FitSetup
from starfed_core.setup.knots import operations_for_knots
from starfed_core.setup.separated_levels import leave_out_separated_levels

_FEW_CLUSTERS = 30
_MOST_NAMED = 12


class HeterogeneityKeys(AnalysisKeys):
    term: str


class Heterogeneity(Analysis):
    tables = ()
    Keys = HeterogeneityKeys
    keys: HeterogeneityKeys
    _findings: Findings | None = None
    _rows: int | None = None

    @classmethod
    def own_job(cls, keys: AnalysisKeys, tables: dict[str, Any], inputs: Mapping[str, Analysis]) -> dict[str, Any]:
        fit = exact_input(inputs)
        if not fit.sums.shows_single_sites:
            raise InputError(
                "heterogeneity shows each site's own estimate, which secure sums hide (privacy.secure_sums)"
            )
        term = cast(HeterogeneityKeys, keys).term
        with blamed_on("term"):
            check_term(fit.job, fit.match.model.loss, term, may_be_threshold=False)
        return fit.written

    def join_study(self, inputs: Mapping[str, Analysis], others: Collection[Analysis]) -> None:
        """`own_job` has made the checks."""

    def manifest(self, has_test_data: bool) -> Manifest:
        operations = (
            *self.sums.describing,
            *[SumPowers] * bool(self.job.data.roles.moment_calls),
            *operations_for_knots(self.sums),
            *[OutcomesByCell] * (self.job.model.separation == "drop"),
            EstimateAlone,
        )
        return Manifest(self.sums.setup, operations, frozenset({Disclosure.INCOMPLETE_ROWS}))

    def prepare(self) -> Flow[None]:
        model, settings = self.match.model, self.job.model
        setup = FitSetup(self.job, model.loss, self.sums, Progress())  # the fit itself reports any doubts
        yield from setup.agree((yield from setup.describe()))
        if settings.separation == "drop":
            yield from leave_out_separated_levels(setup)
        plan = draft_plan(self.job, model.loss, setup.sites)[0]
        if plan.size > limits.MATRIX_WIDTH:
            raise InputError(f"the model has {plan.size:,} coefficients; a site can fit {limits.MATRIX_WIDTH:,} alone")
        coordinate, self._term = self._place_in(plan)
        self._column = coordinate // plan.outputs - plan.intercept
        is_robust = model.prefers_robust_errors(setup) if settings.errors == "auto" else settings.errors == "robust"
        self.sums.share(plan)
        replies = yield from self.sums.sites().each(EstimateAlone(coordinate, is_robust), "evaluation")
        self._sites = [
            SiteEstimate(site.name, site.description.rows, own.estimate, own.error)
            if own.obstacle is None
            else SiteEstimate(
                site.name,
                site.description.rows,
                reason=reason_for(Obstacle(int(own.obstacle)), site.description, plan, self._column),
            )
            for site, own in zip(setup.sites, replies, strict=True)
        ]
        clusters = {site.name: site.description.clusters * is_robust for site in setup.sites}
        if few := [each.name for each in self._sites if each.error and 0 < clusters[each.name] < _FEW_CLUSTERS]:
            self.progress.warn(
                f"with under {_FEW_CLUSTERS} clusters at {listing(few)}, robust errors tend to be too small there, "
                "and the sites to look more different than they are"
            )

    def _place_in(self, plan: Plan) -> tuple[int, str]:
        """The term's coordinate, and its name as the fit spells it."""
        model = self.match.model
        prefixes = [f"{label}: " for label in plan.classes[1:]] if model.loss.is_by_class else [""]
        hidden = int(plan.intercept and not model.shows_intercept)
        names = [prefix + name for name in term_names(plan)[hidden:] for prefix in prefixes]
        labels = [each for each in [""] * plan.intercept + plan.design.labels() for _ in prefixes][hidden:]
        with blamed_on("term"):
            at = find_term(self.keys.term, names, labels)
        return at + hidden, names[at]

    def run(self) -> Flow[Ending]:
        ((of, fit),) = self.inputs.items()
        assert fit.model is not None
        pooled = (own for own in estimates_of(fit.model) if self._term in (own.term, f"{own.group}: {own.term}"))
        ratio = self.match.model.loss.ratio if self._column >= 0 else None
        sites = [*self._sites, *(SiteEstimate(name, reason=why) for name, why in self.left_out.items())]
        self._findings = findings_of(Subject(self._term, of, ratio, next(pooled, None), fit.result.rows), sites)
        able, lacking = [each for each in sites if each.error], [each for each in sites if not each.error]
        for each in lacking[:_MOST_NAMED]:
            self.progress.warn(f"site {each.name!r} has no estimate, and is in neither summary: {each.reason}")
        if lacking[_MOST_NAMED:]:
            self.progress.warn(f"{len(lacking) - _MOST_NAMED:,} more sites have no estimate; the table says why")
        if not able:
            return Ending("failed", f"no site can estimate {self._term!r} from its own rows")
        if len(able) == 1:
            self.progress.warn("only one site has an estimate, so nothing shows how far the sites differ")
        self._rows = sum(each.rows or 0 for each in able)
        return (yield from at_once(Ending("complete", f"{len(able)} of {len(sites)} sites have an estimate")))

    def outputs(self, ending: Ending) -> Outputs:
        return self._with_findings(ending, self._findings, self._rows)
