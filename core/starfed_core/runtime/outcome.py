"""How a run ends."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

Status = Literal["converged", "private", "complete", "partial", "incomplete", "failed", "refused"]
SUCCESSES = ("converged", "private", "complete", "partial")
REFUSED = "refused: "
"""Begins the reason for which a site was left out, unless that was its absence."""


@dataclass(frozen=True)
class Ending:
    status: Status
    reason: str
    resumable: bool = False
    """The cause lies outside the job, so agents should stay and wait for the server."""
    of_the_rest: Status | None = None
    """With `partial`: how the run ended on the sites that remained."""

    @property
    def for_sites(self) -> str:
        """The reason for a failure can name another site's level or reply."""
        return "the server's log has the cause" if self.status == "failed" else self.reason

    def told_to(self, site: str, left_out: Mapping[str, str]) -> tuple[Status, str]:
        """A site hears of its own part only, and in words that released agents know."""
        if site in left_out:
            status: Status = "refused" if left_out[site].startswith(REFUSED) else "incomplete"
            return status, f"the job went on without this site: {left_out[site].removeprefix(REFUSED)}"
        return self.of_the_rest or self.status, self.for_sites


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
