"""A site's part in one run, however its messages travel."""

import time
from abc import ABC, abstractmethod
from collections import defaultdict, deque
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Protocol

from starfed_core.protocol.envelope import Reply
from starfed_proto import codec
from starfed_proto.study import Consents

_REQUESTS_KEPT = 3
"""Only the newest matter, so a site that stops reading costs no memory."""


class Listener(Protocol):
    def joined(self, seat: Seat) -> None: ...
    def left(self, name: str) -> None: ...
    def replied(self, name: str, reply: Reply, data: bytes) -> None: ...
    def progressed(self, name: str) -> None: ...
    def garbled(self, name: str, cause: str) -> None: ...


@dataclass(eq=False)
class OpenRun:
    job: str
    name: str
    """Requests are numbered anew in each run of a job, so a reply counts only under this name."""
    sites: Collection[str]
    listener: Listener
    waited: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    """By site: the seconds that count against the job's patience. An answer sets them back."""


class Seat:
    """It lasts until the site's stream breaks, its consent ends or the run does. The next one starts from nothing."""

    def __init__(self, run: OpenRun, contact: Contact) -> None:
        self.run, self.contact, self.site = run, contact, contact.hello.name
        self.requests: deque[bytes] = deque(maxlen=_REQUESTS_KEPT)
        self.is_awaited = False

    def ask(self, request: bytes) -> None:
        if self.contact.seats.get(self.run.job) is self:
            self.requests.append(request)
            self.is_awaited = True
            self.contact.post(self)

    def take_reply(self, reply: Reply, data: bytes) -> None:
        self.is_awaited, self.run.waited[self.site] = False, 0.0
        self.run.listener.replied(self.site, reply, data)

    def take_progress(self) -> None:
        self.run.waited[self.site] = 0.0
        self.run.listener.progressed(self.site)


class Contact(ABC):
    """The hub's end of the way to one site."""

    is_by_files = False

    def __init__(self, hello: codec.Hello) -> None:
        self.hello, self.consents = hello, Consents()
        self.seats: dict[str, Seat] = {}
        """By job."""
        self.heard_at: float | None = time.time()

    @abstractmethod
    def may_be_asked(self, job: str) -> bool: ...

    @abstractmethod
    def post(self, seat: Seat) -> None:
        """It has a new request."""

    @abstractmethod
    def show_jobs(self) -> None:
        """The jobs on offer have changed."""

    def why_away(self, job: str) -> str:
        """For the job's analyst."""
        return self.consents.delays.get(job, "")

    def is_queued(self, seat: Seat) -> bool:
        """Whether its request waits at the hub, behind another job's."""
        return False

    def seat(self, run: OpenRun) -> None:
        self.seats[run.job] = Seat(run, self)
        run.listener.joined(self.seats[run.job])

    def unseat(self, job: str) -> None:
        if seat := self.seats.pop(job, None):
            seat.requests.clear()
            seat.run.listener.left(seat.site)
