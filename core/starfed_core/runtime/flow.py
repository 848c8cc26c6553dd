"""How a method asks for replies: it is a generator of sweeps, and the scheduler serves each in turn."""

from collections.abc import Callable, Collection, Generator, Sequence
from dataclasses import dataclass
from typing import Literal

from starfed_core.protocol.envelope import Reply, Request

Phase = Literal["setup", "training", "certificate", "evaluation"]


@dataclass(frozen=True, slots=True)
class Attendance:
    """Who could be asked now."""

    free: Sequence[int]
    """They are there, and have no request to answer."""
    busy: Collection[int]
    pace: Callable[[int], float]
    """The seconds that an agent's replies take: 0 before its first, and infinite after a signal that it missed."""


@dataclass(slots=True)
class Sweep:
    """Turns that agents owe. One that goes unanswered moves to the back, and the sweep ends when all are served."""

    turns: Sequence[int]
    ask: Callable[[int], Request | None]
    """Must change nothing: the signal may go unanswered, and the next agent then sees the same iterate.
    None lets the agent off its turn."""
    accept: Callable[[int, Reply], None]
    """Must read all of the reply before it changes anything: a `BadMessage` means that nothing was applied."""
    phase: Phase = "training"
    sequential: bool = False
    """Each request depends on the last reply, so only one may be outstanding."""
    stream: object | None = None
    """Set by methods that tolerate stale replies. Requests then outlive the sweep if the next has the same stream."""
    quorum: int | None = None
    """With a stream: once so many agents have answered, the sweep ends without those that are late or away."""
    required: Collection[int] = ()
    """Agents that it waits for all the same."""
    on_sent: Callable[[int, Request], None] | None = None
    choose: Callable[[Attendance], Sequence[int]] | None = None
    """Makes the sweep open: nobody owes a turn, this names whom to ask whenever the attendance changes, and the first
    reply ends it. So does a chosen agent for whom there is no request after all. It needs a stream."""


type Flow[Result] = Generator[Sweep, None, Result]


def at_once[Result](result: Result) -> Flow[Result]:
    """A flow that needs nothing of any site."""
    yield from ()
    return result
