"""A site that answers by files. To a run it is always there, and slow."""

import asyncio
import contextlib
import logging
import math
import time
from collections import deque
from collections.abc import Callable
from weakref import WeakKeyDictionary

from starfed_core.base.errors import BadMessage, InputError
from starfed_core.protocol.envelope import Reply
from starfed_proto import codec
from starfed_proto.exchange.letters import Answer, Question, ToHub
from starfed_proto.study import OfferedJobs
from starfed_proto.threads import in_thread
from starfed_server.exchange.post import Post
from starfed_server.seats import Contact, Seat

log = logging.getLogger("starfed")
_LOOK_SECONDS = 0.2
_OFFER_SECONDS = 5.0
"""An offer waits so long for its first request. Together they take one trip."""
_LATE_ANSWERS_COUNTED = 8


class Mailbox(Contact):
    is_by_files = True

    def __init__(self, post: Post, offered: Callable[[], OfferedJobs], on_change: Callable[[], None]) -> None:
        super().__init__(codec.Hello.of_this_release(post.site))
        self._post, self._offered, self._on_change = post, offered, on_change
        self._questions = WeakKeyDictionary[Seat, tuple[str, Question]]()
        """The one that is open, with its digest."""
        self._superseded = WeakKeyDictionary[Seat, deque[str]]()
        self._answers: dict[str, Answer] = {}
        """Of the newest letter, those that no run has taken. A run that is being replayed may yet ask for them."""
        self._has_news, self._offers_since = asyncio.Event(), math.inf
        self._is_answered = self._is_out_of_order = False
        self._follow_state()

    def may_be_asked(self, job: str) -> bool:
        """Before it has consented too: the site answers nothing until it has, and no trip is spent on asking."""
        return True

    def post(self, seat: Seat) -> None:
        if seat in self._questions:
            self._superseded.setdefault(seat, deque(maxlen=_LATE_ANSWERS_COUNTED)).append(self._questions[seat][0])
        question = Question.of(seat.run.name, seat.requests.pop())
        self._questions[seat] = question.digest, question
        self._hand_over(seat)
        self._has_news.set()

    def show_jobs(self) -> None:
        self._has_news.set()

    def why_away(self, job: str) -> str:
        if self._is_out_of_order:
            return "the hub cannot use its folder"
        if self._post.has_bad_file:
            return "a file in its folder cannot be used; the hub's log has the cause"
        return super().why_away(job) or "by files"

    async def tend(self) -> None:
        while True:
            self._has_news.clear()
            try:
                for letter in await in_thread(self._post.collect):
                    self._take(letter)
                await self._write()
                self._is_out_of_order = False
            except Exception as error:  # whatever is in a folder, the hub goes on
                if not self._is_out_of_order:
                    cause = str(error) if isinstance(error, InputError) else repr(error)
                    log.error("the jobs of site %r wait until this is mended: %s", self.hello.name, cause)
                self._is_out_of_order = True
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LOOK_SECONDS):
                    await self._has_news.wait()

    def _follow_state(self) -> None:
        state, before = self._post.state, self.hello.speaks
        self.consents, self.heard_at = state.consents, state.heard_at
        self.hello = state.release.hello(self.hello.name) if state.release else self.hello
        for run in [seat.run for seat in self.seats.values()] if self.hello.speaks != before else ():
            self.seat(run)

    def _take(self, letter: ToHub) -> None:
        self._answers = {each.question: each for each in letter.answers}
        for seat in list(self.seats.values()):
            self._hand_over(seat)
        self._follow_state()
        self._on_change()

    def _hand_over(self, seat: Seat) -> None:
        """A late answer is not applied, but it was a visit."""
        for digest in [*self._superseded.get(seat, ())]:
            if late := self._answers.pop(digest, None):
                self._deliver(seat, late, seat.run.listener.replied)
        if seat in self._questions and (answer := self._answers.pop(self._questions[seat][0], None)):
            del self._questions[seat]
            self._is_answered = True
            self._deliver(seat, answer, lambda _, reply, data: seat.take_reply(reply, data))

    def _deliver(self, seat: Seat, answer: Answer, take: Callable[[str, Reply, bytes], None]) -> None:
        try:
            reply = codec.decode_from_agent(data := codec.encode_reply(answer.figures.reply()))
        except (BadMessage, InputError, ValueError) as error:
            return seat.run.listener.garbled(seat.site, str(error))
        assert isinstance(reply, Reply)
        take(seat.site, reply, data)

    async def _write(self) -> None:
        jobs, open = self._offered(), [self._questions[seat] for seat in self.seats.values() if seat in self._questions]
        offered = {each.id for each in jobs.offers}  # a job that has left the site out asks it nothing
        open = [each for each in open if codec.job_of_run(each[1].run) in offered]
        news, now = self._post.news_in(jobs, [digest for digest, _ in open]), time.monotonic()
        asked = {codec.job_of_run(question.run) for _, question in open}
        is_early = any(f"offer {each.id}" in news and each.id not in asked for each in jobs.offers)
        self._offers_since = min(self._offers_since, now) if is_early else math.inf
        if news and not (is_early and now < self._offers_since + _OFFER_SECONDS):
            self._is_answered = False
            await in_thread(self._post.send, jobs, [question for _, question in open])
        elif self._is_answered and not open and all(each.id in self.consents.by_job for each in jobs.offers):
            self._is_answered = False
            await in_thread(self._post.withdraw)
