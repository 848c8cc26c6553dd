"""A job on one state of a site's data: what it would get, by itself and beside the site's earlier jobs."""

from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache

from starfed_agent.consent.assessment import Assessment, assess, refusal_of_all, review_of
from starfed_agent.consent.concerns import Concern, concerns_in
from starfed_agent.consent.differences import Summing, concerns_beside, could_show_rows
from starfed_agent.consent.history import History
from starfed_agent.consent.records import Case
from starfed_agent.consent.row_sets import row_sets
from starfed_agent.guards.exposure import Exposure
from starfed_agent.privacy.safeguards import Safeguards
from starfed_agent.sources.site_file import SiteFile
from starfed_agent.sources.store import Snapshot
from starfed_core.base.errors import InputError, passing_over_faults
from starfed_core.job.tables import Job
from starfed_core.protocol.documents import Purpose, Setup
from starfed_core.study.planning import analyses_of
from starfed_proto.study import Offer, job_from_text


class Prepared:
    def __init__(
        self, offer: Offer, job: Job, site: SiteFile, snapshots: list[Snapshot], safeguards: Safeguards
    ) -> None:
        self.offer, self.job, self.snapshots, self._site = offer, job, snapshots, site
        self.source = site.source(snapshots)
        self.assessments = assess(self.source, job, offer.proposal.kind, safeguards, offer.proposal.sites)
        self.refusal = refusal_of_all(self.assessments)
        self.review = review_of(job, self.assessments, site.policy)
        self._compared: tuple[object, list[Concern]] = None, []

    @property
    def taken(self) -> dict[str, Assessment]:
        return {name: each for name, each in self.assessments.items() if not each.refusal}

    @cached_property
    def summings(self) -> dict[str, Summing]:
        return {name: found for name, each in self.taken.items() if (found := self.summing_of(each))}

    def summing_of(self, assessment: Assessment) -> Summing | None:
        return self._summing(assessment.permit.setup, assessment.exposure, assessment.leans_on_total)

    @cached_property
    def own_concerns(self) -> list[Concern]:
        return concerns_in(self.assessments, self._site.policy)

    def concerns_beside(self, history: History, earlier: list[Case]) -> list[Concern]:
        site, least = self._site.settings.name, self._site.policy.min_cell
        known = [(case.offer.id, case.recorded, len(case.predictors)) for case in earlier]
        if self._compared[0] != known and least > 1:
            self._compared = known, concerns_beside(self.summings, history, self._analyses_of(earlier), site, least)
        return self._compared[1]

    def concerns_of_one(self, name: str, assessment: Assessment, history: History, cases: list[Case]) -> list[Concern]:
        """Of one analysis of a job that has begun, and so is among `cases`."""
        site, least = self._site.settings.name, self._site.policy.min_cell
        if least < 2 or (summing := self.summing_of(assessment)) is None:
            return []
        return concerns_beside({name: summing}, history, self._analyses_of(cases), site, least)

    def _analyses_of(self, cases: Iterable[Case]) -> Iterator[tuple[str, Summing]]:
        """Their columns are worked out again, so that the site need keep no second copy of its data."""
        own, seen = [each.setup.selection for each in self.summings.values()], set[str]()
        for case in cases:
            refused = {each.name for each in case.review.analyses if each.refusal} if case.review else set()
            for name, setup in _setups_in(case):
                if name in refused or (key := repr((setup.selection, setup.purpose, setup.seed))) in seen:
                    continue
                seen.add(key)
                site = self._site.settings.name
                if setup.purpose == "table" or any(could_show_rows(each, setup.selection, site) for each in own):
                    with passing_over_faults():  # the data no longer has what that job used
                        found = self._summing(setup, self.source.for_analysis().exposure(setup))
                        yield from [(case.offer.id, found)] if found else ()

    def _summing(self, setup: Setup, exposure: Exposure | None, leans_on_total: bool = False) -> Summing | None:
        if exposure is None or exposure.is_private:
            return None
        sets = row_sets(exposure, setup.selection, self._site.settings.name, self._site.policy, self.snapshots)
        return Summing(setup, exposure, list(sets), leans_on_total)


def _setups_in(case: Case) -> Iterator[tuple[str, Setup]]:
    """By analysis: as it was reviewed, and with all the coefficients for `fitted()` that it has run with."""
    yield from (setups := _setups_of(case.offer.proposal.job, case.offer.proposal.kind)).items()
    for each in case.predictors:
        if not each.refusal and (setup := setups.get(each.analysis)):
            yield each.analysis, setup.model_copy(update={"selection": setup.selection.with_predictors(each.by_fit)})


@lru_cache(maxsize=1000)
def _setups_of(text: str, kind: Purpose) -> dict[str, Setup]:
    try:
        manifests = {
            name: each.manifest(False) for name, each in analyses_of(job_from_text(text), purpose=kind).items()
        }
    except InputError:
        return {}
    return {name: each.setup for name, each in manifests.items() if each.operations}
