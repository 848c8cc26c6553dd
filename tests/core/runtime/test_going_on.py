"""Going on without a site, and naming all that refuse."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import starfed
from processes import over_grpc
from starfed.api import simulate_job
from starfed_agent.offline.local_job import LocalJob
from starfed_core.base.errors import InputError
from starfed_core.runtime.outcome import Ending
from starfed_core.study.study import run_of
from starfed_server import checkpoint
from starfed_simulation.world import World
from support import cli, flat, write_blocks, write_job

NAMES = ["east", "north", "south", "west"]
FORMULA = "y ~ age + dose + ward"
METHODS = ["rgem", pytest.param("relay", marks=pytest.mark.slow)]
DAILY = {"online_seconds": 3600, "every_seconds": 86400}


def site_frame(at):
    """North differs in every way that could linger: its scales, a level of its own, and missing values."""
    rng, rows, is_odd = np.random.default_rng(at), 90 + 40 * at, NAMES[at] == "north"
    age, dose = rng.normal(50 + 5 * at + 30 * is_odd, 10, rows), rng.lognormal(5 + is_odd, 0.5, rows)
    y = (rng.random(rows) < 1 / (1 + np.exp(-(age - 58) / 15))).astype(int)
    ward = rng.choice(["b", "c", *["a"] * is_odd], rows)
    return pd.DataFrame({"age": age, "dose": dose, "ward": ward, "y": y}).assign(
        dose=lambda own: own.dose.mask((own.index < 5) & is_odd)
    )


@pytest.fixture
def job(tmp_path):
    """`spoilt` sites lack the dose, and so refuse."""

    def make(without=(), spoilt=(), **tables):
        for at, name in enumerate(NAMES):
            site_frame(at).drop(columns=["dose"] * (name in spoilt)).to_csv(tmp_path / f"{name}.csv", index=False)
        files = [str(tmp_path / f"{name}.csv") for name in NAMES if name not in without]
        data = {"files": files} | ({} if "analyses" in tables else {"formula": FORMULA})
        return tables | {"data": data | tables.get("data", {})}

    return make


def going_on(replies=None, least=3, **faults):
    leaves = {} if replies is None else {"leaves_after": {"north": replies}}
    return {"network": {"min_agents": least}, "faults": faults | leaves}


def assert_same_model(found, expected, without=("north",)):
    assert found.status == "partial" and list(found.left_out) == list(without) == found.model["without_sites"]
    assert {key: value for key, value in found.model.items() if key != "without_sites"} == expected.model
    assert all(found.details[key] == expected.details[key] for key in ("rows", "rows_dropped", "certificate"))


@pytest.mark.parametrize("method", ["rgem", "relay"])
@pytest.mark.parametrize("replies", [0, 1, 2])
def test_a_fit_without_a_site_is_statsmodels_on_the_rest(job, method, replies):
    result = starfed.simulate(job(method={"name": method}, **going_on(replies)))
    pooled = smf.glm("y ~ age + dose + ward", pd.concat(map(site_frame, (0, 2, 3))), family=sm.families.Binomial())
    pooled, order = pooled.fit(tol=1e-13), ["Intercept", "age", "dose", "ward[T.c]"]
    assert result.left_out == {"north": "no answer for 600 s (network.patience)"} and not result.converged
    assert np.abs((flat(result.model) - pooled.params[order]) / pooled.bse[order]).max() < 1e-4
    assert list(result.model["standard_errors"].values()) == pytest.approx(pooled.bse[order].tolist(), rel=5e-3)
    agents = result.details["agents"]
    assert (result.details["rows"], agents["north"]["visits"]) == (pooled.nobs, replies) and "rows" not in agents[
        "north"
    ]
    assert sum(own["rounds"] for own in agents.values()) == result.details["rounds"]


@pytest.mark.parametrize(
    "tables",
    [
        {"data": {"formula": "y ~ scale(age) + poly(dose, 2) + ward + site()", "holdout": 0.2}},
        pytest.param({"model": {"l1": 0.02, "penalty": "mcp", "standardize": True}}, marks=pytest.mark.slow),
        pytest.param({"model": {"standardize": True}, "path": {"l1": "auto", "folds": 3}}, marks=pytest.mark.slow),
        {"model": {"standardize": True}, "path": {"l1": [0.1, 0.01]}, "data": {"holdout": 0.3}},
    ],
)
def test_it_equals_a_job_that_never_listed_the_site_to_the_last_bit(job, tables):
    found, expected = starfed.simulate(job(**tables, **going_on(3))), starfed.simulate(job(["north"], **tables))
    assert_same_model(found, expected)
    assert found.details.get("evaluation") == expected.details.get("evaluation")


@pytest.mark.parametrize("method", ["newton", "relay"])
def test_sites_that_refuse_or_never_come_cost_the_others_no_visit(job, method):
    tables = {"method": {"name": method}, "network": {"min_agents": 2, "in_flight": 1}}
    found = starfed.simulate(job(spoilt=["west"], faults={"leaves_after": {"north": 0}}, **tables))
    expected = starfed.simulate(job(["north", "west"], **tables))
    assert flat(found.model) == pytest.approx(flat(expected.model), rel=1e-4)
    assert found.left_out["west"].startswith("refused: ") and "'dose'" in found.left_out["west"]
    assert method == "relay" or found.details["visits"] == expected.details["visits"]


def test_with_every_site_there_the_key_changes_nothing(job):
    found, expected = (starfed.simulate(job(faults=DAILY, network=each)) for each in ({"min_agents": 1}, {}))
    assert found.converged and found.model == expected.model
    assert found.details | {"job": None} == expected.details | {"job": None}


@pytest.mark.slow
def test_a_site_that_has_given_all_that_is_needed_is_not_left_out(job):
    for method in ({"name": "newton"}, {"name": "relay"}):
        visits = starfed.simulate(job(method=method, faults=DAILY)).details["agents"]["north"]["visits"]
        assert starfed.simulate(job(method=method, **going_on(visits, **DAILY))).converged
        assert list(starfed.simulate(job(method=method, **going_on(visits - 1, **DAILY))).left_out) == ["north"]


def test_a_site_that_is_there_but_never_answers_is_left_out(job):
    found = starfed.simulate(job(**going_on(response_probability=[1.0, 0.0, 1.0, 1.0])))
    assert_same_model(found, starfed.simulate(job(["north"])))


def test_a_lost_sites_own_table_stays_in_the_job(job):
    data = {"sites": {"north": {"missing": ["?"]}}}
    for tables in ({}, {"analyses": {"one": {"data": {"formula": FORMULA}}}}):
        assert starfed.simulate(job(data=data, **tables, **going_on(1))).status == "partial"


def test_too_few_sites_end_the_run_and_all_are_named(job):
    result = starfed.simulate(job(spoilt=["east"], **going_on(1)))
    assert result.status == "incomplete" and list(result.left_out) == ["east"]
    assert all(text in result.details["reason"] for text in ("'east'", "'north'", "2 of 4 sites remain"))
    assert "dose" not in result.details["reason"]  # the sites hear it
    with pytest.raises(InputError, match=r"site 'east'.*site 'south'.*site 'west'.*min_agents is 3"):
        starfed.simulate(job(spoilt=["east", "south", "west"], **going_on()))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "tables",
    [{"network": {"in_flight": 1}}, {"faults": DAILY}, {"faults": {"leaves_after": {"north": 0}, "latency": 100}}],
)
def test_without_the_key_a_refusal_names_all_that_refuse(job, method, tables):
    with pytest.raises(InputError, match=r"^site 'east': .*'dose'.*; site 'west': .*'dose'") as caught:
        starfed.simulate(job(spoilt=["east", "west"], method={"name": method}, **tables))
    assert list(pickle.loads(pickle.dumps(caught.value)).by_site) == ["east", "west"]


def test_a_refusal_does_not_wait_long_for_an_absent_site(job):
    local = LocalJob.load(job(spoilt=["east"], faults={"leaves_after": {"north": 0}}))
    world = World(run_of(local.job, NAMES), local.sources())
    with pytest.raises(InputError, match=r"^site 'east': [^;]*'dose'"):
        world.play()
    assert world.now < 11


def test_no_site_hears_the_reason_of_another():
    ending, left_out = Ending("partial", "certified", of_the_rest="converged"), {"a": "refused: no dose", "b": "away"}
    assert [ending.told_to(name, left_out)[0] for name in "abc"] == ["refused", "incomplete", "converged"]
    assert ["dose" in ending.told_to(name, left_out)[1] for name in "abc"] == [True, False, False]


def study(method="rgem"):
    fits = {"small": "y ~ age", "large": "y ~ age + ward", "dosed": FORMULA}
    analyses = {name: {"data": {"formula": text}, "method": {"name": method}} for name, text in fits.items()}
    return analyses | {"test": {"kind": "compare", "of": ["small", "large"]}, "table": {"kind": "describe"}}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("loss", [{"spoilt": ["north"], **going_on()}, going_on(2)], ids=["refuses one", "leaves"])
def test_all_of_a_studys_analyses_rest_on_the_same_sites(job, loss, method):
    found = starfed.simulate(job(analyses=study(method), **loss))
    expected = starfed.simulate(job(["north"], analyses=study(method)))
    assert found.status == "partial" and set(found.details["analyses"].values()) == {"partial"}
    for name in ("small", "large", "dosed"):
        own, alone = found.analyses[name], expected.analyses[name]
        assert list(own.left_out) == ["north"] and own.details["rows"] == alone.details["rows"]
        assert flat(own.model) == pytest.approx(flat(alone.model), rel=1e-4)
    assert found.analyses["table"].description == expected.analyses["table"].description | {
        "left_out": found.left_out,
        "job": found.analyses["table"].description["job"],
    }


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("network", [{"min_agents": 3}, {}])
def test_an_analysis_that_too_many_refuse_ends_alone_and_names_them(job, network, method):
    found = starfed.simulate(job(spoilt=["east", "west"], analyses=study(method), network=network, faults=DAILY))
    assert (found.status, found.left_out, found.analyses["small"].status) == ("incomplete", {}, "converged")
    assert all(f"site {name!r}" in found.analyses["dosed"].details["reason"] for name in ("east", "west"))


def play(tables, state=None, until=lambda world: False):
    """The outputs, and the checkpoint as it is read back."""
    local = LocalJob.load(tables)
    run = run_of(local.job, NAMES)
    if state:
        assert checkpoint.belongs_to(state, run)
        run.resume(state)
    world = World(run, local.sources())
    world.now = run.counts.total.seconds
    ending = world.play(lambda _: until(world) and world.scheduler.stop(Ending("incomplete", "stopped", True)))
    return run.outputs(ending), checkpoint.decode(checkpoint.encode(run.snapshot(), ending), local.folder)[0]


def is_training_without(world):
    return world.run.counts.left_out and world.run.snapshot().fingerprints


@pytest.mark.parametrize(
    "tables", [{}, pytest.param({"analyses": study()}, marks=pytest.mark.slow)], ids=["fit", "study"]
)
def test_a_resumed_run_keeps_the_site_out_and_its_costs(job, tables):
    stopped, state = play(job(**tables, **going_on(2)), until=is_training_without)
    resumed, _ = play(job(**tables, **going_on()), state)
    assert (stopped.result.status, resumed.result.status) == ("incomplete", "partial")
    assert resumed.result.agents["north"].rounds == 2 and resumed.result.rounds > stopped.result.rounds
    expected = simulate_job(LocalJob.load(job(["north"], **tables)))
    found, expected = (each.analyses.get("dosed", each).model.document() for each in (resumed, expected))
    assert flat(found) == pytest.approx(flat(expected), rel=1e-5)
    with pytest.raises(InputError, match=r"went on without 'north'; set network\.min_agents again"):
        play(job(**tables), state)


@pytest.mark.slow
def test_a_run_that_gave_up_resumes_with_the_key_or_with_all_its_sites(job):
    _, state = play(job(faults={"leaves_after": {"north": 2}}))
    assert play(job(**going_on(0)), state)[0].result.status == "partial"
    visits = starfed.simulate(job(["north"])).details["visits"]
    ended, state = play(job(network={"min_agents": 3}, faults={"leaves_after": {"north": 0, "west": visits - 1}}))
    assert ended.result.status == "incomplete" and play(job(**going_on()), state)[0].result.status == "converged"


@pytest.mark.parametrize(("replies", "status"), [(0, "partial"), (2, "incomplete")])
def test_a_private_fit_goes_on_only_while_nothing_has_been_spent(job, replies, status):
    pytest.importorskip("opendp")
    tables = {"data": {"formula": "y ~ age", "positive": "1", "bounds": {"age": [0, 130]}}, "privacy": {"epsilon": 2.0}}
    result = starfed.simulate(job(**tables, **going_on(replies)))
    assert result.status == status and result.details["privacy"]["epsilon"] <= 2.0
    assert result.model["status"] == "private" if replies == 0 else "budget" in result.details["reason"]


def test_the_key_is_refused_where_it_cannot_hold(job, tmp_path):
    for tables, says in [
        (job(privacy={"secure_sums": True}, **going_on()), "does not go with secure sums"),
        (job(**going_on(least=5)), "min_agents is 5, but the job has only 4"),
        (job(**going_on(least=0)), "network.min_agents"),
        ({"data": write_blocks(tmp_path, False)[0], **going_on()}, 'needs partition = "rows"'),
    ]:
        with pytest.raises(InputError, match=says):
            starfed.simulate(tables)


def test_the_commands_say_who_is_missing_and_the_model_predicts(job, tmp_path):
    path, out = write_job(tmp_path, job(spoilt=["west"], **going_on(1, least=2, **DAILY))), tmp_path / "out"
    shown = cli("simulate", path, "--out", out)
    assert shown.code == 0 and "partial: objective" in shown.err and "hours of virtual time" in shown.err
    for text in (shown.err, (out / "report.html").read_text().replace("&#x27;", "'")):
        assert "left out 'north': no answer for 600 s" in text and "left out 'west': refused: " in text
    assert json.loads((out / "model.json").read_text())["status"] == "converged"  # released readers know no other
    assert len(pd.read_csv(out / "estimates.csv").dropna(subset="std_error")) == 4
    predicted = cli("predict", out / "model.json", tmp_path / "east.csv")
    assert predicted.code == 0 and len(predicted.out.splitlines()) == 91


def test_describe_goes_on_without_a_site_that_cannot_read_its_file(job, tmp_path):
    path = write_job(tmp_path, job(**going_on()))
    (tmp_path / "north.csv").write_text("")
    shown = cli("describe", path, "--json")
    assert shown.code == 0 and "left out 'north': refused" in shown.err
    described = json.loads(shown.out)
    assert list(described["left_out"]) == ["north"] and described["pooled"]["rows"] == 90 + 170 + 210


@pytest.mark.slow
def test_run_goes_on_without_a_site_or_names_all_that_refuse(job):
    found = starfed.run(job(spoilt=["north"], network={"min_agents": 3}))
    assert found.status == "partial" and "'dose'" in found.left_out["north"]
    assert flat(found.model) == pytest.approx(flat(starfed.simulate(job(["north"])).model), rel=1e-5)
    with pytest.raises(InputError, match=r"site 'east'.*; site 'west'"):
        starfed.run(job(spoilt=["east", "west"]))


def test_a_server_goes_on_without_an_agent_that_refuses(job, tmp_path):
    local = LocalJob.load(job(spoilt=["north"], **going_on()))
    outputs = over_grpc(local.job, local.sources(), tmp_path / "out")
    expected = starfed.simulate(job(["north"])).model
    assert outputs.result.status == "partial" and outputs.result.clock is None
    assert flat(outputs.model.document()) == pytest.approx(flat(expected), rel=1e-5)
