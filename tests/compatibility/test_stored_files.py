"""What a release stored opens today."""

import shutil

import pytest

import reference
from releases import RELEASES, federate, stored
from starfed_agent.offline.predict import read_model
from support import converged, flat, frame_of, label, leaves, make_data, write_columns, write_job, write_sites

X, Y = make_data()


@pytest.mark.slow
@pytest.mark.one_in(2, rest="sweep")
@pytest.mark.parametrize(
    "method",
    [
        {},
        {"curvature": "none", "seed": 3},
        {"geometry": "euclidean", "name": "rpdg", "sampling": "weighted", "tolerance": 1e-11, "batch": 16},
        {"late_batch": 99, "name": "varag", "batch": 50, "stochastic": True, "sampling": "uniform", "horizon": 3},
        {"name": "rapgrad", "inner": 1, "full_batch": True},
        {"local_steps": 2, "name": "scaffold", "step": 2},
    ],
    ids=label,
)
def test_a_checkpoint_resumes(tmp_path, release, today, method):
    write_sites(tmp_path, frame_of(X, Y), 2)
    job = {"data": {"label": "y"}, "model": {"l2": 0.1}, "method": method}
    federate(tmp_path, job | {"method": method | {"max_rounds": 9}}, release, {"a": release, "b": release})
    trace = (tmp_path / "out" / "trace.csv").read_text().splitlines()
    served, _ = federate(tmp_path, job, today, {"a": today, "b": today})
    assert served.code == 0 and "resuming from the checkpoint at round 9" in served.err
    assert flat(stored(tmp_path / "out", "model.json")) == pytest.approx(reference.logistic(X, Y, 0.1), abs=1e-5)
    assert (tmp_path / "out" / "trace.csv").read_text().splitlines()[:3] == trace[:3]


@pytest.mark.slow
def test_a_checkpoint_in_the_middle_of_a_path_resumes_and_a_finished_run_is_left_alone(tmp_path, release, today):
    job = {"data": {"files": write_sites(tmp_path, frame_of(X, Y), 2), "label": "y", "holdout": 0.2}}
    job["path"] = {"l1": [0.1, 0.01, 0.001]}
    federate(tmp_path, job | {"method": {"max_rounds": 24}}, release, {"a": release, "b": release})
    begun = stored(tmp_path / "out", "result.json")["path"]
    assert federate(tmp_path, job, today, {"a": today, "b": today})[0].code == 0
    path = stored(tmp_path / "out", "result.json")["path"]
    assert 0 < len(begun) < len(path) == 3 and dict(leaves(path, like=begun)) == dict(leaves(begun))
    assert flat(stored(tmp_path / "out", "model.json")) == pytest.approx(flat(converged(job).model), abs=1e-6)
    shutil.rmtree(tmp_path / "out")
    federate(tmp_path, job, release, {"a": release, "b": release})
    assert "which has converged" in federate(tmp_path, job, today, {"a": today, "b": today})[0].err


def test_agent_state_and_the_checkpoint_of_a_column_split_resume(tmp_path, release, today):
    job = {"data": write_columns(tmp_path, X, Y, 2), "model": {"l1": 0.001}}
    federate(
        tmp_path,
        job | {"method": {"max_rounds": 20 if release.commit == RELEASES[0] else 12}},
        release,
        {"a": release, "b": release},
    )
    served, agents = federate(tmp_path, job, today, {"a": today, "b": today}, "--release")
    assert "resuming from the checkpoint" in served.err and all("restored the block" in each.err for each in agents)
    assert flat(stored(tmp_path / "out", "model.json")) == pytest.approx(reference.logistic(X, Y, l1=0.001), abs=1e-5)


@pytest.mark.parametrize("loss", ["logistic", "squared", "poisson", "multinomial", "huber", "hinge"])
def test_a_model_opens_whole_and_predicts_the_same(tmp_path, release, today, loss):
    files = write_sites(tmp_path, frame_of(*make_data(loss)).assign(arm=["left", "right"] * 120), 2)
    formula = "y ~ x0 * arm + I(x1^2)" + " + offset(x2)" * (loss != "multinomial")
    job = {"data": {"files": files, "formula": formula}, "model": {"loss": loss, "l2": 0.1 * (loss == "hinge")}}
    assert release.run("simulate", write_job(tmp_path, job), "--out", tmp_path).code == 0
    then, now = (version.run("predict", tmp_path, files[0]).out for version in (release, today))
    assert now == then and len(now.splitlines()) > 50
    written = stored(tmp_path, "model.json")
    assert dict(leaves(read_model(tmp_path / "model.json").document(), like=written)) == dict(leaves(written))


@pytest.mark.slow
def test_a_benchmarks_stored_runs_are_used(tmp_path, release, today):
    files = write_sites(tmp_path, frame_of(X, Y), 2)
    bench = write_job(tmp_path, {"cases": {"rows": {"data": {"files": files, "label": "y"}}}}, "bench.toml")
    then = release.run("bench", bench, "--out", tmp_path, "--workers", 1)
    times = {path: path.stat().st_mtime_ns for path in (tmp_path / "runs").iterdir()}
    assert today.run("bench", bench, "--out", tmp_path, "--workers", 1).code == then.code == 0
    assert len(times) == 6 and times == {path: path.stat().st_mtime_ns for path in (tmp_path / "runs").iterdir()}
