"""The relay on a real network, and beside the rest of a run: consent, checkpoints, lost sites and changing data."""

import numpy as np
import pytest
from wards import DAILY, RELAY, TERMS, assert_as_pooled, cohort, dealt

import reference
import starfed
from processes import over_grpc
from releases import federate
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.permit import Permit
from starfed_agent.privacy.policy import Policy
from starfed_core.analyses.registry import analysis_of
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.operations.relaying import SolveWithOthers
from starfed_core.study.study import run_of
from starfed_simulation.world import World
from study import three_sites
from support import converged, fit, flat, frame_of, make_data, sources, weights_of, write_sites

FRAME, FORMULA = cohort(600), f"y ~ {TERMS}"
JOB = {"data": {"formula": FORMULA}, "method": RELAY}


def test_at_a_hub_review_and_the_audit_log_say_that_other_sites_see_the_sums(make_study):
    study = make_study(three_sites(FRAME), approve="ask").start()
    with study.analyst() as hub:
        plain = hub.submit({"data": JOB["data"]})
        assert "OTHER SITES ARE SHOWN" not in study.review("east", plain)
        hub.cancel(plain)
        id = hub.submit(JOB)
        assert "OTHER SITES ARE SHOWN" in study.review("east", id)
        study.approve(id)
        result = hub.result(id)
    assert result.details["certificate"]["kind"] == "stale replies"
    assert_as_pooled(result.model, FORMULA, "logistic", FRAME)
    relayed = [each for each in study.audit("east") if each.get("operation") == "relay"]
    assert relayed and all("relayed" in each["sent"] for each in relayed)


def test_a_site_that_agreed_to_another_method_does_not_answer_the_relay():
    permit = Permit.of(analysis_of(LocalJob.load({"data": JOB["data"]}).job), Policy.of_site(), False)
    with pytest.raises(starfed.InputError, match="no part of the job"):
        permit.check_reply(object.__new__(SolveWithOthers), {Disclosure.GRADIENT})
    assert Disclosure.RELAYED not in permit.disclosures


def test_a_site_that_forbids_matrices_is_named_and_sends_none(make_study):
    study = make_study(three_sites(FRAME))
    study.configure("north", {"curvature": False}, approve="rules")
    with (
        study.start().analyst() as hub,
        pytest.raises(starfed.InputError, match=r"'north'.*forbids|forbids.*'north'|'north' forbids"),
    ):
        hub.result(hub.submit(JOB))
    assert not any(each.get("operation") == "relay" for each in study.audit("north"))


def test_agents_that_ignore_half_the_signals(tmp_path):
    X, y = make_data(raw=True)
    job = LocalJob.load({"data": {"label": "label"}, "method": RELAY, "network": {"timeout": 0.05}}).job
    outputs = over_grpc(job, sources(X, y), tmp_path, ignore_probability=0.5)
    assert weights_of(outputs) == pytest.approx(weights_of(fit(X, y)), rel=1e-4)


@pytest.mark.slow
def test_an_older_agent_is_asked_to_upgrade(tmp_path, today, release):
    write_sites(tmp_path, frame_of(*make_data()), 2)
    served, _ = federate(
        tmp_path, {"data": {"label": "y"}, "method": RELAY}, today, {"a": today, "b": release}, awaits_agents=False
    )
    assert served.code and "site 'b'" in served.err and "upgrade it" in served.err


def test_a_run_that_resumes_keeps_what_its_point_is_worth():
    X, y = make_data(rows=900, raw=True)
    order = np.argsort(y)
    job = LocalJob.load({"data": {"label": "label"}, "method": RELAY, "faults": DAILY}).job

    def world():
        return World(run_of(job, list(found := sources(X[order], y[order], 8))), found)

    first = world()
    first.play(lambda _: first.run.counts.total.rounds < 22 or first.scheduler.stop(first.run.rule.when_exhausted))
    state, resumed = first.run.snapshot(), run_of(job, first.run.names)
    resumed.resume(state)
    outputs = resumed.outputs(World(resumed, sources(X[order], y[order], 8)).play())
    assert state.point is not None and outputs.result.rounds <= 22 + 3 * 8
    assert weights_of(outputs) == pytest.approx(weights_of(fit(X, y)), rel=1e-4)


@pytest.mark.parametrize("replies", [0, 1, 2])
def test_nothing_of_a_lost_site_stays_in_the_answer(tmp_path, replies):
    files, rows = dealt(tmp_path, FRAME, 8)
    faults, network = DAILY | {"leaves_after": {"s007": replies}}, {"min_agents": 7}
    result = starfed.simulate(JOB | {"data": JOB["data"] | {"files": files}, "faults": faults, "network": network})
    assert result.status == "partial" and list(result.details["left_out"]) == ["s007"]
    assert_as_pooled(result.model, FORMULA, "logistic", FRAME.sort_values("ward", kind="stable")[: -rows[-1]])


def test_replies_from_two_versions_of_a_sites_data_are_never_added():
    X, y = make_data()
    job, found = LocalJob.load({"data": {"label": "label"}, "method": RELAY, "faults": DAILY}).job, sources(X, y)
    world, changed = World(run_of(job, list(found)), found), sources(X, 1 - y)["s001"]

    def replace_data(_):
        if world.run.counts.agents[1].rounds == 2 and world.agents[1].source is not changed:
            world.agents[1] = type(world.agents[1])("s001", changed, type(world.agents[1].gate)(changed))

    with pytest.raises(starfed.InputError, match="data has changed"):
        world.play(replace_data)


def test_functions_of_ones_own():
    X, y = make_data()

    def share(rows):
        def value_and_gradient(x):
            eta = X[rows] @ x
            loss, slopes = np.logaddexp(0, eta) - y[rows] * eta, 1 / (1 + np.exp(-eta)) - y[rows]
            return loss.sum() / len(y), slopes @ X[rows] / len(y)

        return starfed.LocalFunction(X.shape[1], value_and_gradient)

    functions = {f"s{at}": share(rows) for at, rows in enumerate(np.array_split(np.argsort(y), 4))}
    result = starfed.simulate({"model": {"l2": 0.01}, "method": RELAY, "faults": DAILY}, functions=functions)
    expected = reference.logistic(X, y, l2=0.01, intercept=False)[-X.shape[1] :]
    assert list(result.model["coefficients"].values()) == pytest.approx(expected, abs=1e-5)
    assert result.converged and result.details["visits"] <= 6


def test_a_path_and_held_out_scores(tmp_path):
    data = JOB["data"] | {"files": dealt(tmp_path, FRAME, 4, "age")[0], "holdout": 0.3}
    job = {"data": data, "model": {"standardize": True}, "path": {"l2": [0.01, 0.1, 1.0]}}
    relayed, expected = converged(job | {"method": RELAY}), converged(job)
    assert relayed.details["chosen"] == expected.details["chosen"]
    assert flat(relayed.model) == pytest.approx(flat(expected.model), rel=1e-4)
