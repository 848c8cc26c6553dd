"""The scheduler, told of each event by hand, against counts and times worked out by hand."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from starfed_core.base.errors import Overflow
from starfed_core.job.tables import Network
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.protocol.versions import ProtocolVersion
from starfed_core.runtime.costs import Counts, Tally
from starfed_core.runtime.flow import Sweep
from starfed_core.runtime.lateness import Lateness
from starfed_core.runtime.outcome import CERTIFIED, OUT_OF_ROUNDS, StopRule
from starfed_core.runtime.progress import Progress
from starfed_core.runtime.scheduler import Scheduler
from starfed_core.runtime.shared_setup import SharedSetup

DOWN, UP = 100, 7
"""Bytes in each request and each reply."""


class Script:
    """A run of the given sweeps over agents a, b and c. The timeout is 10 s."""

    def __init__(self, *sweeps, patience=1000, max_rounds=1000, grace=None, survives_overflow=False, **network):
        self.names, self.rule, self.progress = list("abc"), StopRule(1e-6, max_rounds), Progress()
        self.job = SimpleNamespace(network=Network(timeout=10, patience=patience, **network))
        self.shared_setup, self.counts = SharedSetup("the set-up", ["A", "B", "C"]), Counts.new(3)
        self.sweeps, self.survives_overflow = sweeps, survives_overflow
        self.asked, self.last, self.applied, self.sweep = "", {}, "", None
        self.scheduler = Scheduler(self, self._send, grace)
        for name in self.names:
            self.scheduler.connect(self.names.index(name), ProtocolVersion.of_agent((), 3), 0)
        self.scheduler.advance(0)

    def run(self):
        for at, keys in enumerate(self.sweeps):
            self.sweep = at
            turns = [self.names.index(name) for name in keys["turns"]]
            try:
                yield Sweep(**{"ask": lambda _: Request(), "accept": self._accept} | keys | {"turns": turns})
            except Overflow:
                if not self.survives_overflow:
                    raise
        return CERTIFIED

    def _send(self, agent, request):
        self.asked += self.names[agent]
        self.last[self.names[agent]] = request
        return DOWN

    def _accept(self, agent, reply):
        self.applied += self.names[agent]

    def answer(self, names, now, to=None, **fields):
        for name in names:
            self.scheduler.receive(self.names.index(name), Reply(id=(to or self.last[name]).id, **fields), UP, now)
            self.scheduler.advance(now)

    def leave(self, name, now):
        self.scheduler.disconnect(self.names.index(name), now)
        self.scheduler.advance(now)

    def join(self, name, now):
        self.scheduler.connect(self.names.index(name), ProtocolVersion.of_agent((), 3), now)
        self.scheduler.advance(now)

    def wait(self):
        now = self.scheduler.wake_time()
        self.scheduler.advance(now)
        return now

    def wait_for_the_end(self):
        while not self.scheduler.ending:
            self.wait()
        return self.counts.total.seconds


def sweep(turns, **keys):
    return {"turns": turns, **keys}


def in_turn(turns):
    return sweep(turns, sequential=True)


def test_every_cost_goes_to_its_agent_and_to_the_phase_that_asked():
    run = Script(sweep("ab", phase="setup"), sweep("ab"), sweep("a", phase="certificate"))
    run.answer("ab", 2)
    run.answer("a", 3, numbers={"samples": 1000})
    late = run.last["b"]
    assert run.wait() == 12
    run.answer("b", 15, numbers={"samples": 1})
    run.answer("a", 16, to=late)  # under another's id, so only bytes
    run.answer("bb", 16, to=late, numbers={"samples": 20})  # a late reply, and its repetition
    run.answer("a", 19)
    assert (run.asked, run.applied, run.scheduler.ending) == ("ababba", "ababa", CERTIFIED)
    assert run.counts.total == Tally(6, 6, 8 * UP, 6 * DOWN, 1021, 19)
    assert run.counts.phases == {
        "setup": Tally(2, 2, 2 * UP, 2 * DOWN, 0, 2),
        "training": Tally(3, 3, 3 * UP, 3 * DOWN, 1021, 13),
        "certificate": Tally(1, 1, 3 * UP, DOWN, 0, 4),
    }
    assert run.counts.agents == [
        Tally(3, 3, 4 * UP, 3 * DOWN, 1000, 2 + 1 + 4),
        Tally(3, 3, 4 * UP, 3 * DOWN, 21, 2 + 10 + 3),
        Tally(),
    ]
    assert run.counts.outages == [[], [(2, 12)], []]
    assert [(row.rounds, row.phase) for row in run.counts.trace] == [(2, "setup"), (4, "training"), (6, "certificate")]


@pytest.mark.parametrize("samples", [-0.5, -5, 2.0**63, math.inf, math.nan])
def test_an_impossible_count_of_samples_is_not_added(samples):
    run = Script(sweep("a"))
    run.answer("a", 1, numbers={"samples": samples})
    assert (run.counts.total.rounds, run.counts.total.samples) == (1, 0)


def test_no_more_is_asked_than_the_rounds_left_and_nothing_counts_after_the_end():
    run = Script(sweep("abc"), sweep("abc"), max_rounds=4)
    run.counts.trace_spacing = 100
    run.answer("abca", 1)
    run.answer("a", 2)
    assert (run.asked, run.scheduler.ending) == ("abca", OUT_OF_ROUNDS)
    assert run.counts.total == Tally(4, 4, 4 * UP, 4 * DOWN, 0, 1) and run.counts.trace[-1].rounds == 4


def test_an_absent_agent_is_sent_nothing_and_then_serves_exactly_the_turns_that_it_owes():
    run = Script(in_turn("abbca"), in_turn("c"))
    run.leave("b", 1)
    run.join("c", 1)
    run.answer("aca", 2)
    assert (run.asked, run.scheduler.awaited()) == ("aca", ["b"])
    run.join("b", 5)
    run.answer("bb", 6)
    run.leave("a", 7)
    run.answer("c", 9)
    assert run.asked == run.applied == "acabbc"
    assert run.counts.outages[:2] == [[(7, 9)], [(1, 5)]]


def test_an_agent_that_returns_gets_no_extra_turn_while_another_is_awaited():
    run = Script(in_turn("abc"))
    run.leave("b", 1)
    run.leave("c", 1)
    run.answer("a", 2)
    run.join("b", 3)
    run.answer("b", 4)
    assert run.asked == "ab"


def test_an_agent_that_may_have_restarted_is_set_up_and_recovered_until_it_answers_with_state():
    def stateful(_):
        return Request(base=77, recovery=np.ones(1), keeps_state=True)

    def told():
        request = run.last["a"]
        return request.setup, request.fingerprint, request.base, "recovery" in request.vectors

    run = Script(sweep("a"), *[sweep("a", ask=stateful)] * 9)
    run.answer("a", 1)
    assert told() == ("", "", 0, True)
    for restart in (lambda: run.join("a", 1), lambda: run.answer("a", 1, needs_setup=True)):
        run.answer("a", 1)
        assert told() == ("", "", 77, False)
        restart()
        assert told() == ("the set-up", "A", 0, True)
    assert run.applied == "aaa"


def test_the_fifth_bad_reply_in_a_row_ends_the_run():
    run, bad = Script(in_turn("aaa")), np.array([math.nan])
    run.answer("aaaa", 1, vector=bad)
    run.answer("a", 1)
    run.answer("aaaa", 1, vector=bad)
    assert not run.scheduler.ending
    run.answer("a", 1, vector=bad)
    assert (run.scheduler.ending.status, run.applied, run.counts.total.rounds) == ("failed", "a", 10)


@pytest.mark.parametrize(("patience", "grace", "end"), [(30, None, 35), (30.5, None, 45), (30, [4, 0, 0], 55)])
def test_patience_runs_from_the_last_answer_and_outlasts_the_misses_that_chance_explains(patience, grace, end):
    run = Script(in_turn("aa"), patience=patience, grace=grace)
    run.answer("a", 5)
    assert run.wait_for_the_end() == end
    assert run.scheduler.ending.status == "incomplete" and run.scheduler.ending.resumable


def test_time_away_counts_against_patience():
    run = Script(sweep("a"), patience=30)
    run.leave("a", 8)
    run.join("a", 17)
    assert run.wait_for_the_end() == 37


@pytest.mark.parametrize(("patience", "end"), [(48, 10 + 2 * 24), (48.5, 10 + 3 * 24)])
def test_a_late_reply_renews_patience_and_earns_twice_the_time_that_it_took(patience, end):
    run = Script(sweep("a"), patience=patience)
    late = run.last["a"]
    run.wait()
    run.answer("a", 12, to=late)
    assert run.wait_for_the_end() == end and not run.applied


def overflowing(_):
    raise Overflow("too far")


def test_an_overflow_that_the_method_does_not_handle_fails_the_run():
    in_asking, in_replying = Script(sweep("a", ask=overflowing)), Script(sweep("a"))
    in_replying.answer("a", 1, overflow=True)
    assert in_asking.scheduler.ending.status == in_replying.scheduler.ending.status == "failed"
    assert not in_replying.applied


def test_after_an_overflow_nothing_that_was_asked_or_queued_before_it_is_applied():
    run = Script(sweep("abc", stream="s"), sweep("b", stream="s"), survives_overflow=True, in_flight=2)
    stale = run.last["b"]
    run.answer("a", 1, overflow=True)
    run.answer("b", 2, to=stale)
    assert (run.asked, run.applied) == ("abb", "")


def wave(stream="s", **keys):
    return sweep("abc", stream=stream, quorum=2, **keys)


def after_steady_waves(*sweeps):
    """At 3 s, when every reply has taken 1 s. One is late after three times that."""
    run = Script(wave(), wave(), wave(), *sweeps)
    for now in (1, 2, 3):
        run.answer("abc", now)
    run.asked, run.applied = run.asked[9:], ""
    return run


@pytest.mark.parametrize(("stream", "asked", "applied"), [("s", "ab", "c"), ("other", "abc", ""), (None, "abc", "")])
def test_a_wave_goes_on_without_a_late_agent_whose_reply_only_the_same_stream_takes(stream, asked, applied):
    run = after_steady_waves(wave(), sweep("abc", stream=stream))
    late = run.last["c"]
    run.answer("ab", 4)
    assert (run.sweep, run.wait(), run.sweep) == (3, 6, 4)
    run.answer("c", 7, to=late)
    assert (run.asked, run.applied, run.counts.total.rounds) == ("abc" + asked, "ab" + applied, 12)


@pytest.mark.parametrize(("answering", "required"), [("a", ()), ("ab", [2])])
def test_a_wave_waits_for_its_quorum_and_for_the_agents_that_it_requires(answering, required):
    run = after_steady_waves(wave(required=required), wave())
    run.answer(answering, 4)
    assert (run.wait(), run.sweep) == (13, 3)


def test_a_turn_that_a_wave_went_on_without_is_not_served_later():
    run = after_steady_waves(wave(), sweep("ab"))
    run.leave("c", 3.5)
    run.answer("ab", 4)
    run.join("c", 4)
    run.answer("ab", 5)
    assert (run.asked, run.scheduler.ending) == ("abcab", CERTIFIED)


def test_a_reply_is_late_at_four_and_a_half_deviations_of_log_normal_times():
    lateness, spread = Lateness(2, jitter=0.25), 0.5
    quartile = 0.6745 * math.sqrt(2) * spread  # the median size of the difference of two normal draws
    for at in range(7):
        lateness.review()
        assert lateness.allowance(0) == math.inf
        lateness.record(0, 0.01 * math.exp(at * quartile))
    lateness.review()
    assert lateness.allowance(0) == pytest.approx(0.25 + math.exp(4.5 * spread) * 0.01 * math.exp(4 * quartile))
    assert lateness.allowance(1) == math.inf
    for seconds in (1, 0, 0, 1):  # a clock too coarse to see a reply's time
        lateness.record(1, seconds)


def test_an_open_sweep_asks_whom_it_chooses_and_ends_at_the_first_reply():
    seen, stream = [], object()

    def choosing(wanted):
        def choose(attendance):
            seen.append((list(attendance.free), set(attendance.busy), [attendance.pace(at) for at in range(3)]))
            return [at for at in attendance.free if "abc"[at] in wanted]

        return {"turns": "", "stream": stream, "choose": choose}

    run = Script(choosing("ab"), choosing("c"), choosing("c"))
    run.leave("c", 1)
    run.answer("b", 2)
    assert (run.sweep, run.asked, seen[-1]) == (1, "ab", ([1], {0}, [0, 2, 0]))
    run.join("c", 3)
    assert run.asked == "abc"
    run.answer("a", 4)  # asked in the first sweep
    assert (run.sweep, run.applied, run.asked) == (2, "ba", "abc")
    assert run.wait() == 13
    assert (run.asked, seen[-1]) == ("abcc", ([0, 1, 2], set(), [4, 2, math.inf]))
    run.answer("c", 14)
    assert run.scheduler.ending is CERTIFIED
