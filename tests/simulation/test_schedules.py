"""Sites that are online only now and then, are slow, or leave."""

import itertools

import numpy as np
import pytest

import reference
from starfed_core.base.errors import InputError
from starfed_core.job.tables import Faults
from starfed_simulation.schedules import habits_of
from support import fit, make_data, weights_of

X, Y = make_data()
POOLED = reference.logistic(X, Y)
HOUR, DAY = 3600, 86400
DAILY = {"online_seconds": HOUR, "every_seconds": DAY}


def windows(name, seed, count, **faults):
    return np.array(list(itertools.islice(habits_of(Faults(**faults), [name])[name].windows(seed), count)))


def test_a_site_answers_only_within_its_windows_and_the_default_patience_waits_for_them():
    heard = []

    def observe(world):
        if (rounds := world.run.counts.agents[1].rounds) > len(heard):
            heard.extend([world.now] * (rounds - len(heard)))

    outputs = fit(X, Y, faults=DAILY, observe=observe)
    assert weights_of(outputs) == pytest.approx(POOLED, abs=1e-7) and outputs.result.seconds > DAY
    opens, closes = windows("s001", 0, 30, **DAILY).T
    assert np.diff(opens) == pytest.approx(DAY) and closes - opens == pytest.approx(HOUR)
    assert heard and all(((opens <= time) & (time <= closes)).any() for time in heard)


def test_an_explicit_patience_holds_between_windows():
    faults = {"online_seconds": [DAY, DAY, 1], "every_seconds": DAY, "latency": 0.9}
    result = fit(X, Y, faults=faults, network={"patience": 600}).result
    assert result.status == "incomplete" and "'s002'" in result.reason and result.seconds < 610


@pytest.mark.parametrize("kind", ["regular", "random"])
def test_sites_are_online_for_the_share_that_is_set_from_the_very_start(kind):
    faults = {"online_seconds": HOUR, "every_seconds": 10 * HOUR, "windows": kind}
    spells = np.array([windows(f"site{at}", 3, 4, **faults) for at in range(2000)])
    for time in (0, 5 * HOUR):
        assert ((spells[..., 0] <= time) & (time < spells[..., 1])).sum() == pytest.approx(200, abs=45)
    lengths = np.diff(spells).ravel()
    assert [lengths.mean(), lengths.std()] == pytest.approx([HOUR, HOUR * (kind == "random")], abs=0.05 * HOUR)


@pytest.mark.parametrize("kind", ["regular", "random"])
def test_a_reply_that_its_window_cuts_off_is_asked_for_again_and_is_no_visit(kind):
    faults = DAILY | {"latency": 2500, "windows": kind}
    outputs, clean = (fit(X, Y, method={"name": "newton"}, faults=each) for each in (faults, {}))
    assert weights_of(outputs) == pytest.approx(POOLED, abs=1e-7)
    assert outputs.result.signals > outputs.result.rounds == clean.result.rounds


def test_windows_and_other_faults_together_replay_by_seed():
    faults = DAILY | {"windows": "random", "crash_probability": 0.1, "lost_reply_probability": 0.2}
    first, again, other = (fit(X, Y, method={"seed": seed}, faults=faults) for seed in (1, 1, 2))
    assert first.result == again.result and first.result.seconds != other.result.seconds
    assert weights_of(first) == pytest.approx(POOLED, abs=1e-7)


@pytest.mark.parametrize("replies", [0, 2])
@pytest.mark.parametrize("schedule", [{}, DAILY])
def test_a_site_that_has_left_runs_out_patience_and_is_the_only_one_named(replies, schedule):
    result = fit(X, Y, faults=schedule | {"leaves_after": {"s001": replies}, "repeated_reply_probability": 1.0}).result
    assert (result.status, result.agents["s001"].rounds) == ("incomplete", replies)
    assert result.reason == "no answer from 's001' for 600 s (network.patience)"


def test_a_site_that_leaves_after_its_last_reply_is_not_waited_for():
    visits = fit(X, Y, method={"name": "newton"}).result.visits
    faults = {"leaves_after": {"s000": visits}, "latency": [1, 1, HOUR]}
    assert fit(X, Y, method={"name": "newton"}, faults=faults).result.status == "converged"


def test_a_site_slower_than_the_default_timeout_is_asked_once_for_each_visit():
    result, clean = (fit(X, Y, faults=each).result for each in ({"latency": [0.1, 0.1, HOUR]}, {}))
    slow = result.agents["s002"]
    assert result.status == "converged" and slow.signals == slow.rounds == clean.visits
    hurried = fit(X, Y, faults={"latency": [0.1, 0.1, HOUR]}, network={"patience": 900}).result
    assert (hurried.status, hurried.seconds) == ("incomplete", 900)


def test_the_result_counts_the_visits_to_each_site():
    document = fit(X, Y, method={"steps": "paper", "max_rounds": 50}).result.document()
    visits = [own["visits"] for own in document["agents"].values()]
    assert sum(visits) == 50 and document["visits"] == max(visits)


@pytest.mark.parametrize(
    ("faults", "says"),
    [
        ({"online_seconds": HOUR}, "go together"),
        ({"windows": "random"}, "windows goes with"),
        (DAILY | {"online_seconds": [1, 2]}, "online_seconds has 2 numbers, but there are 3 agents"),
        (DAILY | {"every_seconds": 60}, "above its every_seconds"),
        (DAILY | {"online_seconds": 0}, "faults.online_seconds"),
        (DAILY | {"latency": HOUR}, "too short for a reply"),
        ({"leaves_after": {"s01": 1}}, "not one of the agents; did you mean 's001'"),
        ({"leaves_after": {"s001": -1}}, "faults.leaves_after"),
    ],
)
def test_a_schedule_that_cannot_be_kept_is_refused(faults, says):
    with pytest.raises(InputError, match=says):
        fit(X, Y, faults=faults)
