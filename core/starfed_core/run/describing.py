"""The run behind `starfed describe`: one question to every site, and no model."""

from starfed_core.base.errors import InputError
from starfed_core.job.tables import Job, check_names
from starfed_core.protocol.documents import Setup
from starfed_core.protocol.ledger import Layout
from starfed_core.protocol.operations.profiling import ProfileColumns
from starfed_core.results.description import StudyDescription, describe_study
from starfed_core.runtime.costs import Counts
from starfed_core.runtime.flow import Briefing, Flow
from starfed_core.runtime.outcome import Ending, StopRule
from starfed_core.runtime.progress import Progress
from starfed_core.runtime.sites import Sites


class Describing:
    def __init__(self, job: Job, names: list[str]) -> None:
        check_names(names, "agents")
        if job.data.partition == "blocks":
            raise InputError("blocks have no columns to describe")
        self.job, self.names = job, sorted(names)
        self.rule, self.progress = StopRule(job.method.tolerance, 2**62), Progress()
        self.counts, self.briefing = Counts.new(len(names)), Briefing(Setup.of(job, "describe").text())
        self.description: StudyDescription | None = None

    def flow(self) -> Flow[Ending]:
        data, sites = self.job.data, Sites(Layout(len(self.names), 0), self.names, self.briefing)
        replies = yield from sites.each(ProfileColumns(), "setup")
        profiles = {name: reply.profile for name, reply in zip(self.names, replies, strict=True)}
        self.description = describe_study(profiles, data.named_columns, data.letter_case == "keep")
        return Ending("converged", "every site has answered")
