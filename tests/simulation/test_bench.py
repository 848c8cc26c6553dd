"""`starfed bench`."""

import sys

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import reference
from processes import free_address
from starfed_simulation.bench.spec import read_benchmark
from starfed_simulation.bench.trial import run_trial, solve_reference
from support import cli, frame_of, make_data, write_sites

X, Y = make_data(features=12)
X *= np.linspace(0.2, 3, 12)
BENCH = """
title = "<b>"
seeds = 2
max_passes = 60
[cases."=case"]
data = { files = ["a.csv", "b.csv", "c.csv"], label = "y" }
model = { l2 = 0.01, intercept = false }
[methods.rgem]
[methods.lbfgs]
[methods.fedavg]
max_passes = 10
[faults.none]
[faults.half]
response_probability = 0.5
in_flight = 2
"""


@pytest.fixture
def bench(tmp_path):
    write_sites(tmp_path, frame_of(X, Y))
    (tmp_path / "bench.toml").write_text(BENCH)
    return tmp_path / "bench.toml"


def test_the_referee_and_the_lbfgs_baseline_agree_with_outside_solvers(bench):
    _, cases, entries = read_benchmark(bench)
    found = solve_reference(cases["=case"])
    best = reference.logistic_objective(X, Y, reference.logistic(X, Y, 0.01, intercept=False), 0.01)
    assert found == pytest.approx({"best": best, "origin": np.log(2)}, abs=1e-13)
    gaps = []

    # SciPy gets the scaling and the memory that ours has.
    root = np.linalg.inv(
        np.linalg.cholesky((np.diag(X.var(0)) + np.outer(X.mean(0), X.mean(0))) / 4 + 0.01 * np.eye(12))
    ).T

    def objective(z):
        w = np.append(0, root @ z)
        gaps.append((reference.logistic_objective(X, Y, w, 0.01) - best) / (np.log(2) - best))
        gradient = X.T @ reference.residuals(X, Y, w, "logistic") / len(Y) + 0.01 * w[1:]
        return gaps[-1] * (np.log(2) - best), gradient @ root

    optimize.minimize(objective, np.zeros(12), jac=True, method="L-BFGS-B", tol=1e-14, options={"maxcor": 200})
    scipys = np.argmax(np.array(gaps) <= 1e-8)
    ours = run_trial(next(entry.trial for entry in entries if entry.method == "lbfgs"), found)["reached"][0] / 3 - 1
    assert 3 < ours <= scipys + 1


@pytest.mark.slow
def test_a_benchmark_resumes(bench, tmp_path):
    finished = cli("bench", bench, "--out", tmp_path / "local")
    assert finished.code == 0 and "fedavg (scaled columns, step=" in finished.out
    results = pd.read_csv(tmp_path / "local" / "results.csv")
    rgem = results[results.method == "rgem"].groupby("faults")[["rounds", "signals"]].median()
    assert len(results) == 2 * 2 * 6 and set(results.case) == {"'=case"}
    assert rgem.signals["none"] - 1 <= rgem.rounds["none"] < rgem.signals["half"] / 1.3  # one is in flight
    page = (tmp_path / "local" / "report.html").read_text()
    assert page.count("<svg") == 6 and "<b>" not in page
    stored = {path: path.stat().st_mtime_ns for path in (tmp_path / "local" / "runs").iterdir()}
    (damaged := min(stored)).write_text("{")
    assert cli("bench", bench, "--out", tmp_path / "local").out == finished.out
    assert [path for path, time in stored.items() if path.stat().st_mtime_ns != time] == [damaged]


@pytest.mark.slow
def test_a_benchmark_gives_the_same_results_on_dask(bench, tmp_path, processes):
    address = free_address()
    dask = [sys.executable, "-m", "distributed.cli.dask_scheduler", "--host", "127.0.0.1", "--no-dashboard"]
    processes.fork(*dask, "--port", address.split(":")[1], "--dashboard-address", "127.0.0.1:0")
    worker = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--host", "127.0.0.1", "--no-nanny"]
    for _ in range(2):
        processes.fork(*worker, "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--nthreads", "1")
    finished = cli("bench", bench, "--out", tmp_path / "local")
    assert finished.code == 0
    assert cli("bench", bench, "--out", tmp_path / "dask", "--scheduler", address).out == finished.out
    assert (tmp_path / "dask" / "results.csv").read_text() == (tmp_path / "local" / "results.csv").read_text()


@pytest.mark.parametrize(
    ("old", "new", "says"),
    [
        ("lbfgs]", "lbfsg]", "did you mean 'lbfgs'"),
        ("in_flight", "inflight", "unknown key"),
        ("c.csv", "d.csv", "d.csv"),
    ],
)
def test_a_bad_benchmark_is_refused_before_any_run(bench, tmp_path, old, new, says):
    bench.write_text(BENCH.replace(old, new))
    finished = cli("bench", bench, "--out", tmp_path / "out")
    assert finished.code == 2 and says in finished.err and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("deal", "method"), [("sites = 3", "rapdual"), ('sites = 4, by = "rows", sort_by = "x0"', "rgem")], ids=str
)
def test_a_case_that_is_dealt_anew_is_still_the_pooled_problem(tmp_path, deal, method):
    frame_of(X, Y).to_csv(tmp_path / "all.csv", index=False)
    case = 'data = { file = "all.csv", split = 2, label = "y" }\nmodel.l2 = 0.01\n'
    (tmp_path / "bench.toml").write_text(
        f"[cases.c]\n{case}deal = {{ first_rows = 100, {deal} }}\n[methods.{method}]\n"
    )
    _, cases, entries = read_benchmark(tmp_path / "bench.toml")
    best = reference.logistic_objective(X[:100], Y[:100], reference.logistic(X[:100], Y[:100], 0.01), 0.01)
    found = solve_reference(cases["c"])
    record = run_trial(entries[0].trial, found)
    assert found["best"] == pytest.approx(best, abs=1e-12) and record["reached"] and record["agents"] == int(deal[8])


@pytest.mark.slow
def test_a_cluster_that_cannot_do_the_work_says_why(bench, tmp_path, processes):
    address, local = free_address(), ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    scheduler = processes.fork(
        sys.executable, "-m", "distributed.cli.dask_scheduler", *local, "--port", address.split(":")[1]
    )
    command = ["bench", bench, "--out", tmp_path / "out", "--scheduler", address]
    (waiting := processes.starfed(*command)).wait_for("has no worker")
    older = (
        "import starfed, runpy; starfed.__version__ = '0.1.0'; "
        "runpy.run_module('distributed.cli.dask_worker', run_name='__main__')"
    )
    worker = processes.fork(sys.executable, "-c", older, address, *local, "--no-nanny", "--nthreads", "1")
    assert "has Starfed 0.1.0; install" in waiting.finish(2)
    worker.terminate()
    worker.wait()
    (waiting := processes.starfed(*command)).wait_for("has no worker")
    scheduler.kill()
    assert "is gone; the finished runs are kept" in waiting.finish(2)
