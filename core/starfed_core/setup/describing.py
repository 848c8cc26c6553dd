"""The one set-up of every fit, as far as the sites' descriptions."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from starfed_core.aggregation.base import Aggregation, Read
from starfed_core.base.errors import DATA_CHANGED, InputError, SiteError, listing
from starfed_core.design.harmonise import Site
from starfed_core.design.meaning.older_sites import check_older_sites
from starfed_core.design.meaning.sharing import labels_to_share
from starfed_core.design.pooled_constants import Constants, learn_constants
from starfed_core.design.rows_in_use import notes_on_rows
from starfed_core.design.site_warnings import warnings_about
from starfed_core.job.tables import Job
from starfed_core.maths.loss import Loss
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.progress import Progress
from starfed_core.runtime.sites import Sites
from starfed_core.setup.knots import as_written_in_r, learn_knots


@dataclass
class FitSetup:
    job: Job
    loss: Loss
    sums: Aggregation
    progress: Progress
    read: Read = Site.read
    fingerprints: Sequence[str] = ()
    """Of a run that resumes."""
    used_elsewhere: Sequence[str] = ()
    """The columns of a study's other analyses, which share some of this one's keys."""
    sites: list[Site] = field(default_factory=list)
    """With their figures, so under secure sums all as one."""

    def describe(self) -> Flow[list[Site]]:
        sums, calls = self.sums, self.job.data.roles.moment_calls

        def sites_with(constants: Constants) -> Sites:
            sums.amend(constants=sums.setup.constants | constants)
            sums.share()
            return sums.sites()

        sums.share()
        yield from sums.introduce()
        if any(call.text not in sums.setup.constants for call in calls):
            sites_with((yield from learn_constants(calls, sites_with)))
        yield from self.place_knots()
        return (yield from sums.descriptions(self.read, self._check_unchanged))

    def place_knots(self) -> Flow[None]:
        sums, calls = self.sums, self.job.data.roles.quantile_calls
        if all(call.text in sums.setup.constants for call in calls):
            return
        sums.amend(constants=sums.setup.constants | (yield from learn_knots(sums)))
        sums.share()
        for call in calls:
            self.progress.note(f"{call.text} stands for {as_written_in_r(call, sums.setup.constants)}")
        if any(
            call.kind == "cut" for call in calls
        ):  # the sites have named and counted their levels without its breaks
            yield from sums.introduce()

    def agree(self, sites: list[Site]) -> Flow[None]:
        """From the first descriptions to `sites`, with every doubt about them noted."""
        data, sums, progress = self.job.data, self.sums, self.progress
        if misspelt := set(data.exclude).difference(*(site.description.excluded for site in sites)):
            raise InputError(f"data.exclude: no site has a column {listing(sorted(misspelt))}")
        # A site that `where` left with no row may show its other columns only once it has the labels.
        while (found := labels_to_share(sites, data)).keys() - (shared := sums.setup.value_labels).keys():
            sums.amend(value_labels=shared | {name: found[name] for name in found if name not in shared})
            sites = yield from self.describe()
        if shared:
            progress.note(f"some sites have no value labels in {listing(shared)}, and take those of the others")
        sums.shared_setup.fingerprints = [site.description.fingerprint for site in sites]
        if guessed := [site.name for site in sites if site.description.guessed_encoding]:
            progress.note(f"not UTF-8, and read as Windows-1252 (see data.encoding): {listing(guessed)}")
        editions = {sums.names[at]: each.edition for at, each in sums.shared_setup.versions.by_agent.items()}
        of_older = check_older_sites(sites, editions, data, self.job.privacy.secure_sums)
        for warning in [*warnings_about(sites, data, self.used_elsewhere), *of_older]:
            progress.warn(warning)
        yield from self.pool(sites)
        for note in notes_on_rows(self.sites, data, not sums.shows_single_sites):
            progress.note(note)

    def pool(self, sites: list[Site]) -> Flow[None]:
        self.sites = yield from self.sums.pooled(sites, self.loss, self.progress)

    def _check_unchanged(self, agent: int, site: Site) -> Site:
        if self.fingerprints and site.description.fingerprint != self.fingerprints[agent]:
            raise SiteError(site.name, DATA_CHANGED)
        return site
