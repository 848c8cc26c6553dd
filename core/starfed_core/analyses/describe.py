"""`describe`: one question to every site, and no model."""

import sys
from collections.abc import Sequence
from dataclasses import replace

from starfed_core.analyses.base import Analysis, Manifest, ServerData
from starfed_core.analyses.matching import Match
from starfed_core.base.version import VERSION
from starfed_core.design.description import StudyDescription, describe_study
from starfed_core.job.tables import Job
from starfed_core.results.outputs import Outputs
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import Ending


class Describing(Analysis):
    purpose, tables = "describe", ("data",)
    _description: StudyDescription | None = None

    def __init__(self, job: Job, found: Match, names: Sequence[str], server_data: ServerData = None) -> None:
        super().__init__(job, found, names)
        self.rule = replace(self.rule, max_rounds=sys.maxsize)  # the job's limit is for its fit

    def manifest(self, has_test_data: bool) -> Manifest:
        return Manifest(self.sums.setup, self.sums.profiling)

    def run(self) -> Flow[Ending]:
        self.sums.share()
        yield from self.sums.introduce()
        profiles, data = (yield from self.sums.profiles()), self.job.data
        found = describe_study(profiles, data.named_columns, data.letter_case == "keep")
        found = found if self.sums.shows_single_sites else found.without_sites()
        self._description = found.model_copy(update={"version": VERSION, "job": self._as_written})
        return Ending("complete", "every site has answered")

    def outputs(self, ending: Ending) -> Outputs:
        rows = self._description.pooled.rows if self._description else None
        return Outputs(replace(self._result(ending, "describe"), rows=rows), description=self._description)
