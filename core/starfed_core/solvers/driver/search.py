"""The one loop that decides when a method stops."""

from collections.abc import Generator
from dataclasses import dataclass, replace

from starfed_core.base.errors import Overflow
from starfed_core.runtime.flow import Flow, Sweep
from starfed_core.runtime.outcome import STALLED, StopRule
from starfed_core.runtime.progress import Progress
from starfed_core.solvers.certificate.stall import StallDetector
from starfed_core.solvers.certificate.verdict import Measured, Verdict

type Steps[Found: Measured] = Generator[Sweep | Verdict[Found]]
"""A method at work. It yields sweeps to be served and, whenever it has one, a verdict. It ends only when it has
nothing more to try: whether a verdict ends the run is not its concern."""


@dataclass(frozen=True)
class Search[Found: Measured]:
    variant: str
    """Which form of the method this is, in words for the user."""
    steps: Steps[Found]
    stall_limit: int = 12
    """How many verdicts in a row may show no progress. It is higher for a method that checks often."""


def drive[Found: Measured](search: Search[Found], rule: StopRule, progress: Progress) -> Flow[Verdict[Found]]:
    """Run to the first verdict that has an ending: its own, a stall, or the rule's for an exhausted method."""
    detector, last, progress.variant = StallDetector(), None, search.variant
    event = next(search.steps, None)
    while event is not None:
        if isinstance(event, Verdict):
            if event.ending:
                return event
            detector.record(event.objective, event.gap)
            is_setback = last is not None and event.objective > last.objective + abs(last.objective)
            last, progress.is_improving = last if last and is_setback else event, not detector.fruitless
            if detector.fruitless >= search.stall_limit:
                return replace(last, ending=STALLED)
            event = next(search.steps, None)
            continue
        try:
            yield event
        except Overflow as overflow:  # the method may take a shorter step
            event = _thrown(search.steps, overflow)
        else:
            event = next(search.steps, None)
    assert last is not None
    return replace(last, ending=rule.when_exhausted)


def _thrown[Found: Measured](steps: Steps[Found], overflow: Overflow) -> Sweep | Verdict[Found] | None:
    try:
        return steps.throw(overflow)
    except StopIteration:
        return None
