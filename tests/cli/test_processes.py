"""The commands, as real processes."""

import json
import os
import signal
import sys
import threading

import numpy as np
import pandas as pd
import psutil
import pytest
import statsmodels.api as sm

import reference
import starfed
from benchmarks import chaos
from processes import free_address, run_script, wait_until
from support import (
    DATA,
    cli,
    converged,
    flat,
    frame_of,
    make_data,
    needs_data,
    public_case,
    write_columns,
    write_job,
    write_sites,
)

X, Y = make_data()
ENDLESS = {"model": {"l2": 1e-12, "intercept": False}, "method": {"steps": "paper"}}


@pytest.fixture
def forked_agents():
    """Here `run` starts its agents by itself."""


@needs_data
def test_run_over_the_four_heart_hospitals_matches_the_pooled_fit(tmp_path, processes):
    job = public_case("heart", model={"l2": 0.0, "standardize": False})
    processes.starfed("run", write_job(tmp_path, job), "--out", tmp_path / "out").finish()
    rows = pd.concat(pd.read_csv(path, header=None, na_values="?") for path in (DATA / "heart").iterdir())
    rows = rows.drop(columns=[10, 11, 12]).dropna()
    pooled = sm.Logit(rows.pop(13) > 0, sm.add_constant(rows)).fit(disp=0, tol=1e-12)
    assert flat(processes.output("model.json")) == pytest.approx(pooled.params, abs=1e-5)
    result = processes.output("result.json")
    assert [agent["rows"] for agent in result["agents"].values()] == [303, 261, 46, 130]
    assert (result["rows"], result["rows_dropped"]) == (740, 180)
    assert pd.read_csv(tmp_path / "out" / "trace.csv").rounds.iloc[-1] == result["rounds"]


@pytest.mark.slow
@needs_data
def test_rapdual_over_three_processes_matches_ridge_on_wine(tmp_path):
    wine = pd.read_csv(DATA / "wine" / "winequality-red.csv", sep=";").to_numpy()
    job = {"data": write_columns(tmp_path, wine[:, :-1], wine[:, -1]), "model": {"loss": "squared", "l2": 1e-3}}
    found = flat(converged(job, runner=starfed.run).model)
    assert found == pytest.approx(reference.least_squares(wine[:, :-1], wine[:, -1], l2=1e-3), abs=1e-5)


@pytest.mark.slow
def test_run_equals_simulate_on_shards_of_one_file(tmp_path):
    frame_of(X, Y).assign(site=["--x", "a/b"] * 120).to_csv(tmp_path / "all.csv", index=False)
    job = {"data": {"file": str(tmp_path / "all.csv"), "split_by": "site", "label": "y"}}
    real, simulated = converged(job, runner=starfed.run), converged(job)
    assert real.model == simulated.model and real.details["bytes_up"] == simulated.details["bytes_up"]
    assert not psutil.Process().children() or all(
        "starfed.child" not in c.cmdline() for c in psutil.Process().children()
    )


def start_endless_run(tmp_path, processes):
    write_job(tmp_path, {"data": {"files": write_sites(tmp_path, frame_of(X, Y), 2), "label": "y"}} | ENDLESS)
    run = processes.starfed("run", tmp_path / "job.toml", "--out", tmp_path / "out", start_new_session=True)
    wait_until((tmp_path / "out" / "checkpoint").exists)
    return run, psutil.Process(run.pid).children()


def are_gone(children):
    return not any(child.is_running() and child.status() != psutil.STATUS_ZOMBIE for child in children)


@pytest.mark.slow
def test_ctrl_c_leaves_no_child_and_an_incomplete_result(tmp_path, processes):
    run, children = start_endless_run(tmp_path, processes)
    os.killpg(run.pid, signal.SIGINT)
    run.finish(3)
    assert len(children) == 2 and are_gone(children)
    assert processes.output("result.json")["status"] == "incomplete"


@pytest.mark.slow
def test_a_dead_child_is_restarted_and_none_outlives_a_killed_parent(tmp_path, processes):
    run, children = start_endless_run(tmp_path, processes)
    if sys.platform == "linux" and os.environ.get("OMP_NUM_THREADS", "1") == "1":
        assert all("run" in child.cmdline() for child in children), "some import started a thread, so none was forked"
    children[0].kill()
    run.wait_for("starting it again")
    children = wait_until(lambda: (now := psutil.Process(run.pid).children())[1:] and now)
    run.kill()
    assert wait_until(lambda: are_gone(children))


@pytest.mark.slow
def test_bad_data_in_run_exits_2_and_leaves_no_child(tmp_path, processes):
    files = write_sites(tmp_path, frame_of(X, Y), 2)
    with (tmp_path / "b.csv").open("a") as file:
        file.write("1,2,oops,4,1\n")
    run = processes.starfed("run", write_job(tmp_path, {"data": {"files": files, "label": "y"}}), "--out", tmp_path)
    children = wait_until(lambda: psutil.Process(run.pid).children())
    log = run.finish(2)
    assert "site 'b': b.csv, line 157, column 'x2': text in a number column" in log and are_gone(children)


@pytest.mark.slow
def test_a_server_resumes_after_sigterm_and_keeps_others_off_its_port_and_folder(tmp_path, processes):
    write_sites(tmp_path, frame_of(X, Y), 2)
    job = {"data": {"label": "y"}, "network": {"agents": ["a", "b"]}, "model": {"l2": 3e-4, "intercept": False}}
    write_job(tmp_path, job | {"method": {"steps": "paper"}})
    address = free_address()
    first, second = processes.agent(address, "a"), processes.agent(address, "b", "--json-logs")
    server = processes.server(address)
    server.wait_for("listening")
    rival = cli("server", tmp_path / "job.toml", "--listen", address, "--out", tmp_path / "other")
    assert rival.code == 2 and "already in use" in rival.err
    rival = cli("server", tmp_path / "job.toml", "--listen", free_address(), "--out", tmp_path / "out")
    assert rival.code == 2 and "in use by another" in rival.err
    wait_until(lambda: json.loads(cli("status", "--server", address, "--json").out)["rounds"] > 30)
    second.send_signal(signal.SIGSTOP)
    assert "a      connected" in cli("status", "--server", address).out
    server.terminate()
    server.finish(3)
    stopped_at = processes.output("result.json")["rounds"]
    second.send_signal(signal.SIGCONT)
    assert f"resuming from the checkpoint at round {stopped_at}" in processes.server(address).finish()
    assert flat(processes.output("model.json")) == pytest.approx(reference.logistic(X, Y, 3e-4, 0, False), abs=1e-5)
    assert "sent a gradient" in first.finish()
    assert all(json.loads(line)["level"] for line in second.finish().splitlines())


@pytest.mark.slow
def test_coefficients_stay_with_their_agent_unless_released(tmp_path, processes):
    data = write_columns(tmp_path, X, Y, 2)
    write_job(tmp_path, {"data": data})
    address, expected = free_address(), reference.logistic(X, Y)
    agents = [processes.agent(address, "a", "--release"), processes.agent(address, "b", "--state", tmp_path / "kept")]
    for process in [processes.server(address), *agents]:
        process.finish()
    model = processes.output("model.json")
    assert flat(model) == pytest.approx(expected[:3], abs=1e-6) and model["withheld"] == ["b"]
    kept = json.loads((tmp_path / "kept" / "coefficients.json").read_text())["coefficients"]
    assert list(kept.values()) == pytest.approx(expected[3:], abs=1e-6)
    assert "--release" in cli("predict", tmp_path / "out", tmp_path / "a.csv").err


@pytest.mark.slow
def test_own_functions_join_a_server(tmp_path, processes):
    centres = {"a": np.array([1.0, 5.0]), "b": np.array([3.0, -1.0])}
    write_job(tmp_path, {"network": {"agents": list(centres)}, "model": {"l2": 2.0}})
    address, statuses = free_address(), []

    def serve(name, centre):
        function = starfed.LocalFunction(2, lambda x: (0.5 * np.sum((x - centre) ** 2), x - centre))
        statuses.append(starfed.serve_agent(address, name, function))

    server = processes.server(address)
    server.wait_for("listening")
    threads = [threading.Thread(target=serve, args=each, daemon=True) for each in centres.items()]
    for action in (threading.Thread.start, threading.Thread.join):
        list(map(action, threads))
    server.finish()
    assert statuses == ["converged"] * 2
    assert list(processes.output("model.json")["coefficients"].values()) == pytest.approx([1, 1])


@pytest.mark.slow
@pytest.mark.early
@pytest.mark.timeout(600)  # it starts beside mypy, and takes over two minutes on a slow machine
def test_seeded_chaos_ends_certified_at_the_fault_free_answer():
    log = run_script(chaos, "--faults", 4, "--seed", 1)
    assert "rgem: certified" in log and "rapdual: certified" in log
