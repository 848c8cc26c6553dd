"""How a run ends."""

from dataclasses import dataclass
from typing import Literal

Status = Literal["converged", "incomplete", "failed"]


@dataclass(frozen=True)
class Ending:
    status: Status
    reason: str
    resumable: bool = False
    """The cause lies outside the job, so agents should stay and wait for the server."""


CERTIFIED = Ending("converged", "certified")
