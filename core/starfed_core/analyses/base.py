"""What every kind of analysis owns. One by itself is a whole run, which the scheduler can serve."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

from starfed_core.analyses.matching import Match
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import InputError
from starfed_core.job.analysis_tables import OWN_TABLES, AnalysisKeys
from starfed_core.job.tables import Job
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import Plan, Purpose, Setup
from starfed_core.protocol.operation import Kinds
from starfed_core.results.document import RunResult
from starfed_core.results.findings import Findings
from starfed_core.results.outputs import Outputs
from starfed_core.results.path import PathPoint
from starfed_core.runtime.costs import Counts
from starfed_core.runtime.flow import Flow, at_once
from starfed_core.runtime.outcome import Ending, StopRule
from starfed_core.runtime.progress import Progress
from starfed_core.solvers.problems.server_data import Constraint, Labels

ServerData = Labels | Constraint | None
"""The server's own part of a problem that is split by columns or blocks."""


class FixedModel(NamedTuple):
    plan: Plan
    point: Vector


@dataclass(frozen=True)
class Manifest:
    """All that an analysis may get from a site. The permit, the review and the audit log rest on it."""

    setup: Setup
    """Which rows and columns."""
    operations: Kinds
    never_asked: frozenset[Disclosure] = frozenset()
    """Optional parts of those operations' replies."""
    has_batches: bool = False
    fixed: FixedModel | None = None
    """Where the job holds the model itself, no other may be asked about."""

    @property
    def disclosures(self) -> set[Disclosure]:
        return {Disclosure.ERROR}.union(*(kind.reply.may_disclose() for kind in self.operations)) - self.never_asked


@dataclass
class RunState:
    """All that a resumed run needs. No method's state is in it: the method starts again from `point`."""

    identity: str
    counts: Counts
    fingerprints: list[str] = field(default_factory=list)
    point: Vector | None = None
    tuning: dict[str, float] = field(default_factory=dict)
    path: list[PathPoint] = field(default_factory=list)
    best_point: Vector | None = None
    analyses: dict[str, RunState] = field(default_factory=dict)
    outputs: Outputs | None = None
    """Of a study's analysis that has ended well."""
    starts: dict[int, list[Vector]] = field(default_factory=dict)
    """Of a path's fits, by fold."""


class Analysis(ABC):
    purpose: ClassVar[Purpose] = "fit"
    tables: ClassVar[tuple[str, ...]] = OWN_TABLES
    """Those of a job that it reads."""
    Keys: ClassVar[type[AnalysisKeys]] = AnalysisKeys
    keys: AnalysisKeys
    """In a study: its own, of that class. They are set before `join_study`."""

    def __init__(self, job: Job, found: Match, names: Sequence[str], server_data: ServerData = None) -> None:
        self._as_written, self.job, self.match, self.server_data = job.written(), found.job, found, server_data
        self.names, self.rule = sorted(names), StopRule(found.job.method.tolerance, job.method.max_rounds)
        self.identity = job.identity(self.names + ([server_data.digest()] if server_data else []))
        self.counts, self.progress = Counts.new(len(names)), Progress()
        self.sums = found.aggregation(found.job, self.names, self.purpose)
        self.sums.least_edition = max(self.sums.least_edition, found.model.loss.edition)
        self.shared_setup = self.sums.shared_setup
        self.rests_on: list[str] = []
        self.inputs: dict[str, Outputs] = {}
        """In a study: what the analyses that it rests on have found. It runs only once they have all ended well."""
        self.left_out: Mapping[str, str] = {}
        """The sites that its study goes on without, and why."""
        self.is_over = False
        """Set where the stored run has converged: all that is left is to see that the data is still the same."""

    @classmethod
    def own_job(cls, keys: AnalysisKeys, tables: dict[str, Any], inputs: Mapping[str, Analysis]) -> dict[str, Any]:
        """The job that it stands for in a study, which says which rows and columns a site reads and judges."""
        return tables

    @property
    def written(self) -> dict[str, Any]:
        """Its job's tables, with the keys that were set."""
        return self._as_written

    def keys_in_review(self) -> dict[str, Any]:
        """In a study: those of its own that were set, as a site shows them."""
        return self.keys.model_dump(mode="json", exclude_defaults=True, exclude={"kind"})

    @abstractmethod
    def manifest(self, has_test_data: bool) -> Manifest:
        """At a site that has a file of held-out rows, or has none."""

    def prepare(self) -> Flow[None]:
        """In a study: what it can ask before `run`, on the visits of the analyses that it rests on."""
        return at_once(None)

    @abstractmethod
    def run(self) -> Flow[Ending]: ...

    @abstractmethod
    def outputs(self, ending: Ending) -> Outputs: ...

    @property
    def needs_test_data(self) -> bool:
        """Whether it can run only if some site has a file of held-out rows."""
        return False

    def join_study(self, inputs: Mapping[str, Analysis], others: Collection[Analysis]) -> None:
        """Raises `InputError` if it cannot rest on the analyses of its `of`."""
        if inputs:
            raise InputError("an analysis of this kind rests on no other, so it takes no `of`")

    def name_run(self, name: str) -> None:
        """Sites charge a private run once under its name, however often it resumes."""
        self.sums.amend(run=name if self.job.privacy.epsilon else "")

    def snapshot(self) -> RunState:
        """One without fingerprints is not worth storing."""
        return RunState(self.identity, self.counts)

    def resume(self, state: RunState) -> None:
        self.counts = state.counts

    def _result(self, ending: Ending, method: str) -> RunResult:
        return RunResult.of(ending, method, self.names, self.counts, self.progress, self._as_written)

    def _with_findings(self, ending: Ending, findings: Findings | None, rows: int | None = None) -> Outputs:
        return Outputs(replace(self._result(ending, self.keys.kind), findings=findings, rows=rows))
