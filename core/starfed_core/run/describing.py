"""The run behind `starfed describe`: one question to every site, and no model."""

from starfed_core.base.errors import InputError
from starfed_core.base.version import VERSION
from starfed_core.job.data_table import check_names
from starfed_core.job.editions import edition_for
from starfed_core.job.spelling import level_key
from starfed_core.job.tables import Job
from starfed_core.protocol.documents import Column, Description, Setup
from starfed_core.protocol.ledger import Layout
from starfed_core.protocol.operations.profile_sums import SumProfile, pooled_profile
from starfed_core.protocol.operations.profiling import Profile, ProfileColumns
from starfed_core.results.description import ColumnFigures, StudyDescription, describe_study
from starfed_core.runtime.costs import Counts
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import Ending, StopRule
from starfed_core.runtime.progress import Progress
from starfed_core.runtime.secure_sums import SecureSums
from starfed_core.runtime.shared_setup import SharedSetup
from starfed_core.runtime.sites import Sites


class Describing:
    def __init__(self, job: Job, names: list[str]) -> None:
        check_names(names, "agents")
        if job.data.partition == "blocks":
            raise InputError("blocks have no columns to describe")
        self.job, self.names = job, sorted(names)
        self.rule, self.progress = StopRule(job.method.tolerance, 2**62), Progress()
        if job.privacy.epsilon:
            raise InputError("`describe` gives exact figures, so its job cannot set privacy.epsilon")
        self._setup = Setup.of(job, "describe").model_copy(update={"roster": self.names * job.privacy.secure_sums})
        self.counts, self.shared_setup = (
            Counts.new(len(names)),
            SharedSetup(self._setup.text(), least_edition=edition_for(job)),
        )
        self._secure_sums = SecureSums(self.names, self.shared_setup) if job.privacy.secure_sums else None
        self.description: StudyDescription | None = None

    def flow(self) -> Flow[Ending]:
        data, sites = self.job.data, Sites(Layout(len(self.names), 0), self.names, self.shared_setup)
        keep_case = data.letter_case == "keep"
        if self._secure_sums:
            pooled = yield from self._pooled(self._secure_sums, keep_case)
            found = describe_study({"": pooled}, data.named_columns, keep_case).without_sites()
        else:
            replies = yield from sites.each(ProfileColumns(), "setup")
            profiles = {name: reply.profile for name, reply in zip(self.names, replies, strict=True)}
            found = describe_study(profiles, data.named_columns, keep_case)
        self.description = found.model_copy(update={"version": VERSION, "job": self.job.written()})
        return Ending("converged", "every site has answered")

    def _pooled(self, secure_sums: SecureSums, keep_case: bool) -> Flow[Profile]:
        found = yield from secure_sums.introduce()
        names = describe_study(
            {str(at): each.profile or Profile(rows=0) for at, each in enumerate(found)}, [], keep_case
        )
        columns = [
            Column(name=name, levels=dict.fromkeys(_all_levels(each, keep_case), 1) if _has_levels(each) else None)
            for name, each in names.columns.items()
        ]
        agreed = Description(kind="table", columns=columns)
        self.shared_setup.text = self._setup.model_copy(update={"agreed": agreed}).text()
        return pooled_profile((yield from secure_sums.total(SumProfile(), "setup")), agreed)


def _has_levels(column: ColumnFigures) -> bool:
    return any(own.kind == "levels" for own in column.sites.values())


def _all_levels(column: ColumnFigures, keep_case: bool) -> list[str]:
    return list(
        {level_key(level, keep_case): level for own in column.sites.values() for level in own.levels or ()}.values()
    )
