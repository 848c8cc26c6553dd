"""The scheduler and the counts, under faults."""

import numpy as np
import pytest

import reference
from benchmarks.fault_sweep import Outcome, complaints, method_and_kind, trial
from starfed_core.answering.responder import Responder
from starfed_core.runtime.scheduler import Scheduler
from starfed_proto import codec
from support import fit, make_data, weights_of

X, Y = make_data()
POOLED = reference.logistic(X, Y)


def test_half_unanswered_and_a_tenth_lost_give_the_same_answer_in_no_more_rounds():
    clean = fit(X, Y, sites=8)
    faulty = fit(X, Y, sites=8, faults={"response_probability": 0.5, "lost_reply_probability": 0.1})
    assert weights_of(faulty) == pytest.approx(POOLED, abs=1e-7)
    assert faulty.result.rounds <= 1.2 * clean.result.rounds
    assert faulty.result.signals / faulty.result.rounds == pytest.approx(1 / 0.45, rel=0.25)


def test_rarely_available_agents_cost_signals_and_not_rounds():
    faults = {"response_probability": [0.1, 0.1] + [1.0] * 6}
    result = fit(X, Y, sites=8, faults=faults, network={"in_flight": 1}).result
    rounds = [agent.rounds for agent in result.agents.values()]
    assert result.status == "converged" and len(set(rounds)) == 1
    assert result.agents["s000"].signals > 4 * result.agents["s007"].signals


@pytest.mark.parametrize("in_flight", [1, "auto"])
def test_an_agent_that_leaves_is_named_and_the_others_lead_is_bounded(in_flight):
    def leave(world):
        if world.run.counts.total.rounds == 9:
            world.scheduler.disconnect(1, world.now)

    result = fit(X, Y, observe=leave, network={"patience": 100, "in_flight": in_flight}).result
    assert result.status == "incomplete" and "'s001'" in result.reason
    assert result.rounds <= 9 + 6 and result.seconds == pytest.approx(100, abs=1)


def test_an_agent_that_never_answers_ends_the_run_after_patience():
    result = fit(X, Y, faults={"response_probability": [1.0, 1.0, 0.0]}).result
    assert (result.status, result.signals) == ("incomplete", 2 + 600 // 30) and "'s002'" in result.reason


def test_a_late_reply_does_not_stretch_the_timeout_for_good():
    faults = {"late_reply_probability": 0.3, "response_probability": 0.7}
    result = fit(X, Y, method={"steps": "paper", "max_rounds": 300}, faults=faults, network={"timeout": 1}).result
    assert result.seconds < 5 * result.signals


def test_an_agent_slower_than_the_timeout_is_given_longer():
    outputs = fit(X, Y, faults={"latency": [0.001, 0.001, 5.0]}, network={"timeout": 2})
    assert weights_of(outputs) == pytest.approx(POOLED, abs=1e-7)


@pytest.mark.parametrize("curvature", ["auto", "none"])
@pytest.mark.parametrize("in_flight", [2, 6, 50, "auto"])
def test_any_number_in_flight_is_stable(in_flight, curvature):
    order = np.argsort(Y)
    faults = {"latency": 0.05, "latency_spread": 1.0, "straggler_probability": 0.1, "straggler_tail": 1.5}
    outputs = fit(X[order], Y[order], {}, {"curvature": curvature}, 10, faults=faults, network={"in_flight": in_flight})
    assert weights_of(outputs) == pytest.approx(POOLED, abs=1e-6)


def test_all_other_work_hides_behind_that_of_an_agent_that_is_always_slow():
    result = fit(X, Y, sites=8, faults={"latency": [0.2] * 7 + [1.0]}).result
    assert result.status == "converged" and result.rounds == fit(X, Y, sites=8).result.rounds
    assert result.seconds == pytest.approx(result.agents["s007"].rounds * 1.0)


def test_counts_are_the_encoded_messages_and_add_up(monkeypatch):
    sizes = {"encode_request": [], "encode_reply": []}
    for name, seen in sizes.items():
        encode = getattr(codec, name)
        monkeypatch.setattr(codec, name, lambda m, e=encode, s=seen: (s.append(len(e(m))), e(m))[1])
    faults = {"response_probability": 0.7, "latency": 0.0, "bandwidth": 1000}
    result = fit(X, Y, faults=faults, network={"in_flight": 1}).result
    assert (result.signals, result.bytes_down) == (len(sizes["encode_request"]), sum(sizes["encode_request"]))
    assert (result.rounds, result.bytes_up) == (len(sizes["encode_reply"]), sum(sizes["encode_reply"]))
    assert result.seconds > 30 * (result.signals - result.rounds) + result.bytes_up / 1000
    for key in ("rounds", "signals", "bytes_up", "bytes_down"):
        for parts in (result.phases, result.agents):
            assert sum(getattr(part, key) for part in parts.values()) == getattr(result, key)


def test_a_seed_replays_a_run():
    faults = {"outage_probability": 0.1, "crash_probability": 0.05, "latency_spread": 1.0}
    first, again, other = (fit(X, Y, method={"seed": seed}, faults=faults).result for seed in (1, 1, 2))
    assert first == again != other
    assert any(agent.outages for agent in first.agents.values())


@pytest.mark.parametrize("always", [False, True])
@pytest.mark.parametrize(
    "spoil", [lambda v: v * np.nan, lambda v: v[:-1], lambda v: None], ids=["nan", "short", "none"]
)
def test_a_bad_reply_is_never_applied_and_its_agent_is_named(monkeypatch, spoil, always):
    answer, spoiled = Responder.answer, []

    def spoiling(self, request):
        reply = answer(self, request)
        if self.name == "s001" and request.operation == "curve" and (always or len(spoiled) < 2):
            reply.vector = spoil(reply.vector)
            spoiled.append(request.id)
        return reply

    monkeypatch.setattr(Responder, "answer", spoiling)
    outputs = fit(X, Y)
    if always:
        assert outputs.result.status == "failed" and "'s001'" in outputs.result.reason
    else:
        assert len(spoiled) == 2 and weights_of(outputs) == pytest.approx(POOLED, abs=1e-7)


def test_a_late_reply_is_a_round_and_a_repeated_one_is_only_bytes(monkeypatch):
    heard, receive = [], Scheduler.receive

    def noting(self, agent, reply, size, now):
        heard.extend([(reply.id, size)] * (self.ending is None))
        receive(self, agent, reply, size, now)

    monkeypatch.setattr(Scheduler, "receive", noting)
    faults = {"late_reply_probability": 0.3, "repeated_reply_probability": 0.3}
    result, clean = (fit(X, Y, faults=each, network={"in_flight": 1}).result for each in (faults, {}))
    heard = heard[: -clean.rounds]
    assert clean.rounds < result.rounds == len(set(heard)) < len(heard)
    assert result.bytes_up == sum(size for _, size in heard)


@pytest.mark.one_in(4, rest="slow")
@pytest.mark.parametrize("seed", range(35))
def test_random_problems_and_faults_give_no_wrong_ending(seed):
    assert not [complaint for complaint in complaints([trial(seed)]) if not complaint.startswith("too few")]


def test_the_sweep_gives_every_method_every_kind_of_problem():
    methods, kinds = map(set, zip(*(pairs := {method_and_kind(seed) for seed in range(200)}), strict=True))
    assert len(pairs) == len(methods) * len(kinds) > 50


def test_the_sweep_fails_if_too_few_converge_or_one_does_so_wrongly():
    good, slow = (Outcome(0, "gem", "unpenalised", False, status, 0.5) for status in ("converged", "incomplete"))
    assert not list(complaints([good] * 9 + [slow]))
    for bad, says in [
        ([good, slow], "too few"),
        ([good._replace(error=1.1)], "wrongly"),
        ([good] * 9 + [slow._replace(must_succeed=True)], "should have converged"),
        ([good] * 9 + [slow._replace(status="failed")], "should have converged"),
    ]:
        assert [says in complaint for complaint in complaints(bad)] == [True]
