"""One site's stream, and the order in which its jobs' messages go."""

import asyncio
import math
import time
from collections.abc import Callable

import grpc

from starfed_proto import codec
from starfed_proto.parts import in_parts
from starfed_proto.study import Consents, OfferedJobs
from starfed_server.pulse import Pulse
from starfed_server.seats import Contact, Seat

Context = grpc.aio.ServicerContext[bytes, bytes]
_IDLE_SECONDS, _PING_SECONDS = 5.0, 20.0


class Link(Contact):
    """An agent's, or that of a standing site which answers several jobs at once."""

    def __init__(self, hello: codec.Hello, offered: Callable[[], OfferedJobs]) -> None:
        super().__init__(hello)
        self.heard, self.pulse, self._offered = asyncio.Event(), Pulse(), offered
        self._notices: dict[str, bytes] = {}
        """Only the newest of each kind."""
        self._due: dict[Seat, None] = {}
        self._is_closing, self._has_ended, self._loop = False, asyncio.Event(), asyncio.get_running_loop()
        self._context: Context | None = None
        self._writer: asyncio.Task[None] | None = None
        self._receipts_due = 0

    def may_be_asked(self, job: str) -> bool:
        consent = self.consents.by_job.get(job)
        return not self.hello.standing or (consent is not None and consent.state == "accepted")

    def post(self, seat: Seat) -> None:
        self._due[seat] = None
        self._start_writing(at_once=True)  # the whole run may be waiting for this request

    def show_jobs(self) -> None:
        if self.hello.standing:
            self.tell("agenda", codec.encode_offered_jobs(self._offered()))

    def take_consents(self, consents: Consents) -> None:
        self.consents = consents

    def seat_for(self, run: str) -> Seat | None:
        """That of a reply which names this run, or none."""
        if not self.hello.names_runs:
            return next(iter(self.seats.values()), None)
        seat = self.seats.get(codec.job_of_run(run))
        return seat if seat and seat.run.name == run else None

    def awaited_seats(self) -> list[Seat]:
        return [seat for seat in self.seats.values() if seat.is_awaited]

    def take_receipt(self) -> bool:
        """Whether one was due. Others must not keep a request alive."""
        self._receipts_due, was_due = max(self._receipts_due - 1, 0), self._receipts_due > 0
        return was_due

    def tell(self, kind: str, notice: bytes) -> None:
        """It goes before any request."""
        self._notices[kind] = notice
        self._start_writing()

    def close(self) -> None:
        self._is_closing = True
        self._start_writing()

    async def deliver(self, context: Context) -> None:
        """Until the link is closed and its notices have gone. Raises what a write raises."""
        self._context = context
        self._start_writing()
        assert self._writer is not None
        try:
            await self._has_ended.wait()
            await self._writer
        finally:
            self._has_ended.set()
            self._writer.cancel()

    def _start_writing(self, at_once: bool = False) -> None:
        if self._context and not self._has_ended.is_set() and (self._writer is None or self._writer.done()):
            self._writer = asyncio.Task(self._write_all(self._context), loop=self._loop, eager_start=at_once)

    async def _write_all(self, context: Context) -> None:
        may_go_on = False
        try:
            while message := self._next_message():
                for number, piece in enumerate(in_parts(message, self.hello.takes_parts)):
                    self._receipts_due += number > 0
                    await context.write(piece)
            may_go_on = not self._is_closing
        finally:
            if not may_go_on:
                self._has_ended.set()

    def _next_message(self) -> bytes | None:
        if self._notices:
            return self._notices.pop(next(iter(self._notices)))
        return None if self._is_closing else self._next_request()

    def _next_request(self) -> bytes | None:
        """The jobs take turns."""
        while self._due:
            del self._due[seat := next(iter(self._due))]
            if seat.requests:
                request = seat.requests.popleft()
                if seat.requests:
                    self._due[seat] = None
                return codec.in_run(request, seat.run.name) if self.hello.names_runs else request
        return None


class OneJobLink(Link):
    """A site of the second release, which forgets a job when it is told that another has its turn.

    The oldest job with a request has the site. A younger one gets it only once that has been idle for a while, or else
    two jobs could keep undoing each other's secure sums."""

    _holder: Seat | None = None
    _used_at = _pinged_at = -math.inf

    def post(self, seat: Seat) -> None:
        self.review_turn()
        self._start_writing()

    def show_jobs(self) -> None:
        turn = {"running": self._holder.run.job, "turn": self._holder.run.name} if self._holder else {}
        self.tell("agenda", codec.encode_offered_jobs(self._offered().model_copy(update=turn)))

    def take_consents(self, consents: Consents) -> None:
        self.consents = consents
        self._start_writing()

    def seat_for(self, run: str) -> Seat | None:
        """Its replies name no run, so they count only once it has repeated the turn's name."""
        return self._holder if self._holder and self.consents.turn == self._holder.run.name else None

    def is_queued(self, seat: Seat) -> bool:
        return seat is not self._holder

    def unseat(self, job: str) -> None:
        super().unseat(job)
        if self._holder and self._holder.run.job == job:
            self._holder = None
            self.show_jobs()

    def ping_if_quiet(self) -> None:
        """It has no heartbeat, and `status` should still tell one that is idle from one that is frozen."""
        if time.time() > max(self.heard_at or 0.0, self._pinged_at) + _PING_SECONDS:
            self._pinged_at = time.time()
            self.tell("ping", codec.PING)

    def review_turn(self) -> None:
        holder, now = self._holder, time.monotonic()
        if holder and holder.is_awaited:
            self._used_at = now
        if not (asking := self.awaited_seats()) or (first := min(asking, key=_age)) is holder:
            return
        if holder is None or _age(first) < _age(holder) or now > self._used_at + _IDLE_SECONDS:
            self._holder, self._used_at = first, now
            self.show_jobs()
            if holder:  # so that its next request brings the set-up
                self.unseat(holder.run.job)
                self.seat(holder.run)

    def _next_request(self) -> bytes | None:
        if (seat := self.seat_for("")) is None or not seat.requests:
            return None
        newest = seat.requests.pop()
        seat.requests.clear()
        return newest


def _age(seat: Seat) -> int:
    return int(seat.run.job.partition("-")[0])
