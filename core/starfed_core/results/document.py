"""How a run went: the contents of result.json."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, is_dataclass
from functools import cache
from typing import Any, Literal

from pydantic import TypeAdapter

from starfed_core.base.version import VERSION
from starfed_core.protocol.documents import Document
from starfed_core.results.comparison import Comparison
from starfed_core.results.findings import Findings
from starfed_core.results.holdout import HeldOutScores
from starfed_core.results.path import Choice, CrossValidation, PathPoint
from starfed_core.runtime.costs import Counts
from starfed_core.runtime.outcome import Ending, Status
from starfed_core.runtime.progress import WARNING, Progress

RESULT_FORMAT = 1


@dataclass(frozen=True)
class Costs:
    rounds: int
    signals: int
    bytes_up: int
    bytes_down: int
    samples: int
    seconds: float


@dataclass(frozen=True)
class AgentReport(Costs):
    outages: tuple[tuple[float, float], ...]
    rows: int | None = None
    """None, like the next two, until the site has described its data."""
    rows_dropped: int | None = None
    rows_held_out: int | None = None


@dataclass(frozen=True)
class Certificate:
    kind: str
    gap: float
    tolerance: float
    standard_errors_within: float | None = None
    """Where they rest on stale replies: the share by which the standard errors can be off."""


@dataclass(frozen=True)
class PrivacyReport:
    secure_sums: bool
    epsilon: float | None = None
    """With `delta`: the most that this run has spent at each site."""
    delta: float | None = None
    rho: float | None = None
    """The same, as zero-concentrated differential privacy."""


@dataclass(frozen=True, kw_only=True)
class RunResult(Costs):
    status: Status
    reason: str
    method: str
    variant: str | None = None
    """None if the run ended before training began."""
    steps: str = "auto"
    clock: Literal["virtual"] | None = None
    """Set where the seconds are a simulation's."""
    objective: float | None = None
    certificate: Certificate | None = None
    rows: int | None = None
    """None, like the next, where there is no one set of rows."""
    rows_dropped: int | None = None
    effective_rows: float | None = None
    """Kish's effective sample size, of a fit with weights from `fitted()`."""
    phases: Mapping[str, Costs]
    agents: Mapping[str, AgentReport]
    notes: tuple[str, ...]
    path: tuple[PathPoint, ...] | None = None
    chosen: Choice | None = None
    cross_validation: CrossValidation | None = None
    evaluation: HeldOutScores | None = None
    privacy: PrivacyReport | None = None
    comparison: Comparison | None = None
    findings: Findings | None = None
    analyses: Mapping[str, Status] | None = None
    left_out: Mapping[str, str] | None = None
    """The sites that the job went on without, and why."""
    version: str | None = None
    """Of the Starfed that ran the job. The first two releases record neither it nor the job."""
    job: dict[str, Any] | None = None
    """The keys that were set, by table."""

    @classmethod
    def of(
        cls, ending: Ending, method: str, names: list[str], counts: Counts, progress: Progress, job: dict[str, Any]
    ) -> RunResult:
        by_agent = zip(names, counts.agents, counts.outages, strict=True)
        return cls(
            **asdict(counts.total),
            status=ending.status,
            reason=ending.reason,
            method=method,
            variant=progress.variant,
            phases={phase: Costs(**asdict(tally)) for phase, tally in counts.phases.items()},
            agents={name: AgentReport(**asdict(tally), outages=tuple(spans)) for name, tally, spans in by_agent},
            notes=tuple(progress.notes),
            version=VERSION,
            job=job,
        )

    @property
    def visits(self) -> int:
        """To the site that answered most often."""
        return max((each.rounds for each in self.agents.values()), default=0)

    @property
    def warnings(self) -> list[str]:
        return [note.removeprefix(WARNING) for note in self.notes if note.startswith(WARNING)]

    @property
    def remarks(self) -> list[str]:
        """The other notes."""
        return [note for note in self.notes if not note.startswith(WARNING)]

    def document(self) -> dict[str, Any]:
        first: dict[str, Any] = {"format": RESULT_FORMAT, "status": self.status, "reason": self.reason}
        first |= {"visits": self.visits} | dict.fromkeys(["variant", "objective", "certificate"])
        found: dict[str, Any] = first | _plain(self)
        return found | {"agents": {name: {"visits": own["rounds"]} | own for name, own in found["agents"].items()}}


def _plain(value: Any) -> Any:
    """As JSON has it. A field that is None is left out."""
    if isinstance(value, Document):
        return value.model_dump(mode="json")
    if is_dataclass(value):
        value = {name: each for name, each in vars(value).items() if each is not None}
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    return [_plain(each) for each in value] if isinstance(value, tuple) else value


@cache
def result_reader() -> TypeAdapter[RunResult]:
    return TypeAdapter(RunResult)
