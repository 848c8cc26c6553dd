"""The note that suggests the relay."""

import pytest

from starfed_agent.offline.local_job import LocalJob
from starfed_core.runtime.scheduler import Scheduler
from starfed_core.study.study import run_of
from starfed_simulation.world import World
from support import fit, make_data, sources

X, Y = make_data()
SLOW, DAILY = {"latency": [0.05, 0.05, 5.0]}, {"online_seconds": 3600, "every_seconds": 86400}


def suggestions(outputs):
    return [note for note in outputs.result.remarks if 'method.name = "relay"' in note]


@pytest.mark.parametrize("faults", [SLOW, DAILY, {"latency": 600}])
def test_it_is_suggested_once_with_what_it_shows(faults):
    (note,) = suggestions(fit(X, Y, faults=faults))
    assert "shows each site the sums of the others" in note


def test_a_study_suggests_it_once():
    assert len(suggestions(fit(X, Y, faults=SLOW, analyses={"a": {}, "b": {"model": {"l2": 0.1}}}))) == 1


@pytest.mark.parametrize(
    "tables",
    [
        {"faults": {}},
        {"faults": {"latency": 3.0}},
        {"faults": {"leaves_after": {"s001": 2}}},
        {"method": {"name": "relay"}},
        {"method": {"name": "lbfgs"}},
        {"method": {"curvature": "none"}},
        {"path": {"l2": [0.1, 0.01]}, "data": {"label": "label", "holdout": 0.3}},
        {"privacy": {"secure_sums": True}},
        {"model": {"loss": "hinge", "l2": 0.1}},
        {"model": {"l1": 0.02, "penalty": "scad"}},
        {"model": {"objective": "worst_site", "l2": 0.1}},
    ],
)
def test_it_is_not_suggested_where_it_would_not_help_or_cannot_serve(tables):
    assert not suggestions(fit(X, Y, **{"faults": SLOW} | tables))


def test_a_real_run_says_so_while_it_still_waits(monkeypatch):
    logged = []
    monkeypatch.setattr("starfed_core.runtime.slow_sites.log.info", lambda *parts: logged.append(parts[-1]))
    job = LocalJob.load({"data": {"label": "label"}, "faults": {"leaves_after": {"s001": 2}}}).job
    world, said_at = World(run_of(job, ["s000", "s001", "s002"]), sources(X, Y)), []
    world.scheduler = Scheduler(world.run, world._send)
    world.play(lambda _: said_at.extend([world.now] * bool(world.scheduler.advice)))
    assert said_at[0] == pytest.approx(60, abs=1) and logged == [world.scheduler.advice]
