"""All that can happen to a run, as events. The same events in the same order make the same requests, bit for bit."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from starfed_core.base.errors import SiteError
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.protocol.versions import ProtocolVersion
from starfed_core.runtime.scheduler import Scheduler
from starfed_core.study.study import JobRun
from starfed_proto import codec

_JITTER_SECONDS = 0.5
Kind = Literal[
    "time", "joined", "joined by files", "left", "replied", "progressed", "garbled", "refused", "stayed away"
]


@dataclass(slots=True)
class Event:
    kind: Kind
    site: str = ""
    now: float = 0.0
    data: bytes = b""
    """On the wire: a site's Hello, or its reply."""
    cause: str = ""
    """Of a garbled reply or a refusal; for an absence, the seconds of patience."""
    reply: Reply | None = None
    """If `data` has been decoded already."""


class Stepper:
    def __init__(self, run: JobRun, patience: float | None) -> None:
        self.scheduler = Scheduler(run, self._send, jitter=_JITTER_SECONDS, patience=patience)
        self.present: dict[str, Event] = {}
        """By site: its joining."""
        self.in_files: dict[str, tuple[int, bytes]] = {}
        """By site: the id and the bytes of the request that is travelling as a file."""
        self._names, self._index = list(run.names), {name: agent for agent, name in enumerate(run.names)}
        self._sent: list[tuple[str, bytes]] = []

    @np.errstate(all="ignore")
    def apply(self, event: Event) -> list[tuple[str, bytes]]:
        """Returns the requests that follow from it, each with its site."""
        self._sent = []
        if event.kind != "time":
            self._tell(event, self._index[event.site])
        self.scheduler.advance(event.now)
        for name, _ in self._sent:
            if name in self.in_files:  # a file takes as long as it takes, and asking again would only cost a trip
                self.scheduler.note_progress(self._index[name], math.inf)
        return self._sent

    def _tell(self, event: Event, agent: int) -> None:
        scheduler, name, now = self.scheduler, event.site, event.now
        match event.kind:
            case "joined" | "joined by files":
                self.present[name] = event
                self.in_files.pop(name, None)
                scheduler.connect(agent, _speaks(event), now)
            case "left":
                self.present.pop(name, None)
                self.in_files.pop(name, None)
                scheduler.disconnect(agent, now)
            case "replied":
                reply = event.reply or codec.decode_from_agent(event.data)
                reply = reply.message if isinstance(reply, codec.InRun) else reply
                assert isinstance(reply, Reply)
                scheduler.receive(agent, reply, len(event.data), now)
                if name in self.in_files and self.in_files[name][0] == reply.id and not scheduler.ending:
                    del self.in_files[name]
                    scheduler.connect(agent, _speaks(self.present[name]), now)  # a new process answers each file
            case "progressed":
                scheduler.note_progress(agent, now)
            case "garbled":
                scheduler.reject(agent, event.cause, now)
            case "refused":
                scheduler.leave_out(agent, SiteError(name, event.cause), now)
            case "stayed away":
                scheduler.leave_out(agent, float(event.cause), now)

    def _send(self, agent: int, request: Request) -> int:
        name, data = self._names[agent], codec.encode_request(request)
        self._sent.append((name, data))
        if self.present[name].kind == "joined by files":
            self.in_files[name] = request.id, data
        return len(data)


def _speaks(joining: Event) -> ProtocolVersion:
    hello = codec.decode_from_agent(joining.data)
    assert isinstance(hello, codec.Hello)
    return hello.speaks
