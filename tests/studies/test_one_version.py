"""A study rests on one version of each site's data, whatever becomes of the files, the sites and the server."""

import pytest
from propensity import COHORT, PS, WEIGHTED, assert_weighted_answer

import starfed
from processes import over_grpc
from starfed_agent.offline.local_job import LocalJob
from starfed_core.runtime.outcome import OUT_OF_ROUNDS
from starfed_core.study.study import run_of
from starfed_simulation.world import World
from support import converged, shards, write_sites

ANALYSES = {"ps": PS, "weighted": WEIGHTED}
AT_A = COHORT.iloc[shards(len(COHORT))[0]]


def played(local, once_ps_has_ended, state=None):
    run, is_done = run_of(local.job, list(sources := local.sources())), []
    if state:
        run.resume(state)

    def observe(world):
        if not is_done and run.snapshot().analyses["ps"].outputs:
            is_done.append(once_ps_has_ended(world))

    return run, run.outputs(World(run, sources).play(observe))


@pytest.fixture
def local(tmp_path):
    return LocalJob.load({"data": {"files": write_sites(tmp_path, COHORT)}, "analyses": ANALYSES})


def other_outcomes(local):
    """The first fit does not use that column, so its own checksum would not tell."""
    AT_A.assign(y=1 - AT_A.y).to_csv(local.job.data.files[0], index=False)


def test_a_site_keeps_its_rows_when_its_file_changes_between_two_analyses(local):
    run = run_of(local.job, list(sources := local.sources()))
    world = World(run, sources)
    ending = world.play(lambda _: run.counts.total.rounds == 3 and other_outcomes(local))
    weighted = run.outputs(ending).analyses["weighted"]
    AT_A.to_csv(local.job.data.files[0], index=False)
    assert weighted.model.coefficients == converged(local.job.written()).analyses["weighted"].model["coefficients"]


def test_a_resumed_study_takes_the_same_data_saved_anew_and_no_other(local):
    run, _ = played(local, lambda world: world.scheduler.stop(OUT_OF_ROUNDS))
    state = run.snapshot()
    state.analyses["ps"].fingerprints = []  # as for a kind that has no checksum of its own
    other_outcomes(local)
    with pytest.raises(starfed.InputError, match="site 'a': its data has changed"):
        played(local, lambda world: None, state)
    AT_A.to_csv(local.job.data.files[0], index=False, lineterminator="\r\n")
    assert played(local, lambda world: None, state)[1].result.status == "converged"


def test_a_stored_model_with_keys_of_its_own_is_no_change_of_the_data(local, tmp_path):
    converged({"data": local.job.written()["data"] | {"missing": ["-99"], "formula": "y ~ age"}}, tmp_path / "out")
    analyses = {"a": {"kind": "validate", "model": str(tmp_path / "out" / "model.json")}} | ANALYSES
    study = converged(local.job.written() | {"analyses": analyses, "faults": {"crash_probability": 0.15}})
    assert study.details["signals"] > study.details["rounds"]


def test_a_server_resumes_weights_from_the_stored_fit(local, tmp_path):
    def serve(**limit):
        job = LocalJob.load(local.job.written() | {"analyses": ANALYSES | {"weighted": WEIGHTED | {"method": limit}}})
        return over_grpc(job.job, job.sources(), tmp_path / "out").analyses

    first = serve(max_rounds=4)
    assert [each.result.status for each in first.values()] == ["converged", "incomplete"]
    second = serve()
    assert second["ps"].result == first["ps"].result
    assert_weighted_answer(starfed.api._result(second["weighted"]))


@pytest.mark.parametrize(
    "tables",
    [
        {"faults": {"crash_probability": 0.1, "lost_reply_probability": 0.1}},
        {"faults": {"crash_probability": 0.03}, "privacy": {"secure_sums": True}},
        {"faults": {"online_seconds": 3600, "every_seconds": 86400}, "method": {"name": "relay"}},
    ],
    ids=["restarts", "restarts that lose keys", "relay"],
)
def test_an_analysis_that_waits_outlasts_restarts_and_absences(local, tables):
    assert_weighted_answer(converged(local.job.written() | tables).analyses["weighted"])


def test_weights_rest_on_the_sites_that_remain_even_if_one_leaves_after_their_fit(local):
    alone = converged(local.job.written()).analyses["ps"].details["visits"]
    tables = {"network": {"min_agents": 2, "patience": 60}, "faults": {"leaves_after": {"a": alone + 1}}}
    study = starfed.simulate(local.job.written() | tables)
    assert study.status == "partial"
    assert_weighted_answer(study.analyses["weighted"], COHORT.drop(AT_A.index))
