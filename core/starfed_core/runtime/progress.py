"""What a method knows while it runs."""

from collections.abc import Callable
from dataclasses import dataclass, field

from starfed_core.base.arrays import Vector

WARNING = "warning: "
"""Begins a note that casts doubt on the result."""


@dataclass
class Progress:
    """What the method knows now. The gap is an estimate until the run is certified."""

    point: Callable[[], Vector] | None = None
    objective: float | None = None
    gap: float | None = None
    variant: str | None = None
    is_improving: bool = True
    """Whether the last verdict was better than those before it, as the driver sees it."""
    infeasibility: Callable[[], float] | None = None
    """For benchmarks of a method that meets its constraint only in the limit."""
    tuning: dict[str, float] = field(default_factory=dict)
    """What the method has learnt about its steps, kept across a resume."""
    notes: list[str] = field(default_factory=list)
    """For the user."""
    advice_on_slow_sites: Callable[[], str] = str
    """A note for when the run is waiting for them; empty if nothing would help."""

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        self.note(WARNING + text)
