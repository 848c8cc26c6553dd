"""How a run ends."""

from dataclasses import dataclass
from typing import Literal

Status = Literal["converged", "private", "complete", "incomplete", "failed", "refused"]
SUCCESSES = ("converged", "private", "complete")


@dataclass(frozen=True)
class Ending:
    status: Status
    reason: str
    resumable: bool = False
    """The cause lies outside the job, so agents should stay and wait for the server."""

    @property
    def for_sites(self) -> str:
        """The reason for a failure can name another site's level or reply."""
        return "the server's log has the cause" if self.status == "failed" else self.reason


CERTIFIED = Ending("converged", "certified")
STALLED = Ending("incomplete", "the method stopped making progress before it reached the tolerance")
OUT_OF_ROUNDS = Ending("incomplete", "max_rounds was reached before a certificate")


@dataclass(frozen=True)
class StopRule:
    tolerance: float
    """On the relative gap."""
    max_rounds: int
    """It may run out between any two requests, so the scheduler watches it."""
    when_exhausted: Ending = STALLED
    """For a method that has nothing more to try."""


def after_bad_replies(name: str, cause: str) -> Ending:
    return Ending("failed", f"agent {name!r} keeps sending replies that cannot be used: {cause}")
