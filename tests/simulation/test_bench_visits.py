"""`starfed bench` with `measure = "certificate"`."""

import pandas as pd
import pytest

from starfed_core.base.errors import InputError
from starfed_simulation.bench.spec import read_benchmark
from starfed_simulation.bench.visits import count_visits, write_visit_results, write_visits
from support import ROOT, cli, fit, frame_of, make_data, write_sites

X, Y = make_data()
BENCH = """
measure = "certificate"
seeds = 1
[cases.c]
data = { files = ["a.csv", "b.csv", "c.csv"], label = "y" }
faults = ["slow", "leaves"]
[methods]
newton = {}
cut = { name = "lbfgs", max_passes = 2 }
[faults]
slow = { latency = [1.0, 7200.0], in_flight = "auto" }
leaves = { leaves_after = { b = 1 }, min_agents = 2 }
unused = {}
"""


@pytest.fixture
def bench(tmp_path):
    write_sites(tmp_path, frame_of(X, Y))
    (tmp_path / "bench.toml").write_text(BENCH)
    return tmp_path / "bench.toml"


def test_the_table_has_the_visits_and_hours_that_the_job_itself_takes(bench, tmp_path):
    benchmark, _, entries = read_benchmark(bench)
    results = [(entry, count_visits(entry.trial)) for entry in entries]
    write_visits(tmp_path, results)
    table = {tuple(row[1:3]): row[3:7] for row in write_visit_results(tmp_path, benchmark, results).summary[1]}
    visits = fit(X, Y, method={"name": "newton"}).result.visits
    assert len(table) == 4 and table["slow", "newton"] == ["converged", str(visits), str(visits), str(2 * visits)]
    assert table["slow", "cut"] == ["incomplete", ">2", ">2", ">4"] and table["leaves", "newton"][0] == "partial"
    by_site = pd.read_csv(tmp_path / "visits.csv").set_index(["faults", "method", "site"]).visits
    assert by_site["leaves", "newton", "b"] == 1 and by_site["slow", "newton", "a"] == visits


@pytest.mark.parametrize(
    ("old", "new", "says"),
    [('"leaves"]', '"laeves"]', "no .faults.laeves.; did you mean 'leaves'"), ("certificate", "gap", "needs measure")],
)
def test_a_bad_benchmark_is_refused(bench, old, new, says):
    bench.write_text(BENCH.replace(old, new))
    with pytest.raises(InputError, match=says):
        read_benchmark(bench)


def test_in_the_shipped_benchmark_the_relay_visits_the_slow_site_least():
    entries = read_benchmark(ROOT / "configs" / "bench" / "visits.toml")[2]
    trials = {each.method: each.trial for each in entries if (each.faults, each.seed) == ("one slow site", 0)}
    relay, newton = (count_visits(trials[name]) for name in ("relay", "newton"))
    assert relay["status"] == "converged" and relay["visits_to_slowest"] <= 3 < newton["visits_to_slowest"]


@pytest.mark.slow
def test_the_command_prints_the_table_and_resumes(bench, tmp_path):
    first, again = (cli("bench", bench, "--out", tmp_path / "out", "--workers", 1) for _ in range(2))
    assert first.code == 0 and "virtual hours" in first.out and again.out == first.out
