"""What a run has cost, and how it has gone."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from starfed_core.protocol.envelope import Reply
from starfed_core.runtime.progress import Progress

_TRACE_ROWS = 2_000
_OUTAGES_KEPT = 50


@dataclass(slots=True)
class Tally:
    rounds: int = 0
    signals: int = 0
    bytes_up: int = 0
    bytes_down: int = 0
    samples: int = 0
    seconds: float = 0.0
    """For an agent: the time spent waiting for it."""


class TraceRow(NamedTuple):
    rounds: int
    signals: int
    bytes_up: int
    bytes_down: int
    samples: int
    seconds: float
    phase: str
    objective: float | None
    gap: float | None


def _samples_in(reply: Reply) -> int:
    parts = reply.bundle.values() if reply.bundle else (reply,)
    samples = sum([part.numbers.get("samples", 0) for part in parts])
    return int(samples) if 0 < samples < 2**63 else 0


@dataclass
class Counts:
    """Totals, by phase and by agent. Its size is bounded however long the run is."""

    agents: list[Tally]
    outages: list[list[tuple[float, float]]]
    total: Tally = field(default_factory=Tally)
    phases: dict[str, Tally] = field(default_factory=dict)
    trace: list[TraceRow] = field(default_factory=list)
    trace_spacing: int = 1
    left_out: dict[str, str] = field(default_factory=dict)
    """The sites that the run has gone on without, and why."""
    has_given_up: bool = False
    """It has lost more sites than it can spare."""

    @classmethod
    def new(cls, agents: int) -> Counts:
        return cls([Tally() for _ in range(agents)], [[] for _ in range(agents)])

    def among(self, agents: Sequence[int]) -> Counts:
        """A view of the same tallies, for a run on some of the agents."""
        return Counts([self.agents[at] for at in agents], [self.outages[at] for at in agents], self.total, self.phases)

    def phase(self, name: str) -> Tally:
        if name not in self.phases:
            self.phases[name] = Tally()
        return self.phases[name]

    def count_signal(self, agent: int, phase: str, size: int) -> None:
        for tally in (self.total, self.phase(phase), self.agents[agent]):
            tally.signals += 1
            tally.bytes_down += size

    def count_round(self, agent: int, phase: str, reply: Reply, size: int) -> None:
        samples = _samples_in(reply) if reply.numbers or reply.bundle else 0
        for tally in (self.total, self.phase(phase), self.agents[agent]):
            tally.rounds += 1
            tally.bytes_up += size
            if samples:
                tally.samples += samples

    def count_repeat(self, agent: int, phase: str, size: int) -> None:
        for tally in (self.total, self.phase(phase), self.agents[agent]):
            tally.bytes_up += size

    def record_outage(self, agent: int, start: float, end: float) -> None:
        spans = self.outages[agent]
        if spans and start <= spans[-1][1]:
            start = spans.pop()[0]
        spans.append((start, end))
        del spans[:-_OUTAGES_KEPT]

    def record_progress(self, phase: str, progress: Progress, last: bool = False) -> None:
        total = self.total
        if self.trace and total.rounds == self.trace[-1].rounds:
            self.trace.pop()
        elif self.trace and not last and total.rounds < self.trace[-1].rounds + self.trace_spacing:
            return
        costs = (total.rounds, total.signals, total.bytes_up, total.bytes_down, total.samples, total.seconds)
        self.trace.append(TraceRow(*costs, phase, progress.objective, progress.gap))
        if len(self.trace) > _TRACE_ROWS:
            self.trace = self.trace[::2]
            self.trace_spacing = 2 * total.rounds // _TRACE_ROWS
