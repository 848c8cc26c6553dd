"""A user's method: announced by a package, or handed to `starfed.bench`."""

import json
import runpy
import shutil
import sys

import numpy as np
import pytest

import reference
import starfed
from processes import over_grpc
from starfed_agent.offline.local_job import LocalJob
from starfed_core.solvers.own import finding
from starfed_core.solvers.own.finding import handing_over
from starfed_proto.study import Proposal, job_from_text
from study import patients, three_sites
from support import ROOT, fit, flat, frame_of, make_data, sources, weights_of, write_sites

EXAMPLE = ROOT / "examples" / "own_method.py"
X, Y = make_data()
SYNTHETIC = {"instance": {"name": "synthetic", "rows": 300, "features": 3, "sites": 3}, "model": {"l2": 0.1}}
BENCH = {"seeds": 1, "max_passes": 200, "cases": {"small": SYNTHETIC}}


@pytest.fixture
def package(tmp_path, monkeypatch):
    """The example's method, as pip would install it."""
    (about := tmp_path / "site-packages" / "my_methods-1.0.dist-info").mkdir(parents=True)
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: my-methods\nVersion: 1.0\n")
    (about / "entry_points.txt").write_text("[starfed.methods]\nsag = my_methods:sag\nlost = not_there:lost\n")
    shutil.copy(EXAMPLE, about.parent / "my_methods.py")
    monkeypatch.syspath_prepend(about.parent)
    finding._announced.cache_clear()
    yield about.parent
    finding._announced.cache_clear()
    sys.modules.pop("my_methods", None)


def fit_by(method, model=None, data=(X, Y), **keys):
    with handing_over({"mine": method}):
        return fit(*data, model, {"name": "mine"} | keys)


def descent(sites, x):
    """With a line search, so that it needs no constant."""
    (value, gradient), length = (yield from sites.objective(x)), 1e6
    while True:
        found = yield from sites.objective(trial := x - length * gradient)
        if found[0] <= value - 0.5 * length * gradient @ gradient:
            x, (value, gradient), length = trial, found, 2 * length
            yield x
        else:
            length /= 4


@pytest.mark.slow
def test_the_example_runs_and_faults_cost_signals(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(EXAMPLE), str(tmp_path)])
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    lines = [line for line in capsys.readouterr().out.splitlines() if "step=1.0" in line]
    (rounds, signals), (faulty_rounds, faulty_signals) = (
        [int(w) for w in each.split() if w.isdigit()] for each in lines
    )
    assert all("converged" in line for line in lines) and "sag" in (tmp_path / "report.html").read_text()
    assert signals <= rounds + 1 and faulty_rounds < 1.5 * rounds and faulty_signals > 1.5 * faulty_rounds


@pytest.mark.parametrize("penalty", [{}, {"l1": 0.03}], ids=["no penalty", "lasso"])
def test_it_gets_the_pooled_answer_under_faults(package, penalty):
    scales = np.ones(4) if penalty else np.array([1e-3, 1, 30, 1e4])
    faults = {"response_probability": 0.7, "lost_reply_probability": 0.1, "crash_probability": 0.01}
    outputs = fit(X * scales, Y, penalty, {"name": "sag", "step": 0.8}, faults=faults)
    assert weights_of(outputs) * [1, *scales] == pytest.approx(reference.logistic(X, Y, **penalty), abs=1e-5)
    assert outputs.result.method == "sag" and outputs.result.signals > 1.3 * outputs.result.rounds


def test_grpc_gives_the_simulators_numbers(package, tmp_path):
    job = LocalJob.load({"data": {"label": "label"}, "method": {"name": "sag"}, "network": {"in_flight": 1}}).job
    real = over_grpc(job, sources(X, Y), tmp_path / "out")
    simulated = fit(X, Y, method={"name": "sag"}, network={"in_flight": 1})
    assert list(weights_of(real)) == list(weights_of(simulated)) and real.result.rounds == simulated.result.rounds


def test_a_site_reads_the_job_without_the_package(package):
    analyses = {"plain": {}, "short": {"method": {"step": 0.5}}, "other": {"model": {"l2": 1.0}}}
    job = LocalJob.load({"data": {"label": "y"}, "method": {"name": "sag", "step": 0.9}, "analyses": analyses}).job
    text = Proposal.of("fit", "ana", ["a"], job).job
    assert "my_methods" not in sys.modules
    shutil.rmtree(package)
    finding._announced.cache_clear()
    assert job_from_text(text).method.options == {"step": 0.9}
    assert json.loads(text)["analyses"]["short"]["method"]["options"] == {"step": 0.5}


@pytest.mark.slow
def test_at_a_hub_with_sites_that_review_it(package, make_study):
    frame = patients()
    study = make_study(three_sites(frame), approve="ask").start()
    id = study.analyst().submit({"data": {"formula": "y ~ smoker"}, "method": {"name": "sag"}})
    assert "sag" in study.review("north", id)
    study.approve(id)
    pooled = reference.logistic(frame[["smoker"]].values, frame.y)
    assert flat(study.analyst().result(id).model) == pytest.approx(pooled, abs=1e-5)
    with pytest.raises(starfed.InputError, match="no method 'other' is installed"):
        study.analyst().run({"data": {"formula": "y ~ smoker"}, "method": {"name": "own", "use": "other"}})


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ({"name": "sga"}, r"unknown method 'sga'.*sag\)"),
        ({"name": "os:getcwd"}, "unknown method"),
        ({"name": "own", "use": "my_methods:sag"}, "no method 'my_methods:sag' is installed"),
        ({"name": "own"}, "needs method.use"),
        ({"name": "lost"}, "cannot be loaded from not_there:lost"),
        ({"name": "sag", "stpe": 1}, "unexpected keyword argument 'stpe'"),
        ({"name": "sag", "step": "long"}, r"failed in my_methods.py, line 12: TypeError"),
    ],
)
def test_a_job_can_only_name_what_is_installed(package, tmp_path, method, message):
    job = {"data": {"files": write_sites(tmp_path, frame_of(X, Y)), "label": "y"}, "method": method}
    with pytest.raises(starfed.InputError, match=message):
        starfed.simulate(job)


def test_a_line_search_sees_an_overflow_as_infinity():
    data = make_data("poisson")
    pooled = weights_of(fit(*data, {"loss": "poisson"}))
    assert weights_of(fit_by(descent, {"loss": "poisson"}, data)) == pytest.approx(pooled, abs=1e-5)


def test_turns_are_owed_across_other_questions_and_follow_their_probabilities():
    heard = []

    def listening(sites, x, weighted=False):
        for _ in range(300):
            site, gradient = yield from sites.next_gradient(lambda site: x + site, [8, 1, 1] if weighted else None)
            assert gradient == pytest.approx((yield from sites.gradients(x + site))[site])
            heard.append(site)
        yield x

    with handing_over({"mine": listening}):
        fit(X, Y, method={"name": "mine"}, faults={"response_probability": [0.3, 1.0, 1.0]})
    assert len(heard) > 3 and np.ptp(np.bincount(heard)) <= 1
    heard.clear()
    fit_by(listening, weighted=True)
    assert np.bincount(heard)[0] / len(heard) == pytest.approx(0.8, abs=0.1)


def test_a_method_cannot_claim_more_than_it_has():
    def idle(sites, x):
        yield x

    def unconstrained(sites, x):
        yield from descent(sites, x)

    def wild(sites, x):
        while True:
            yield (x := 1e100 * (x + (yield from sites.gradients(x))[0]))

    assert fit_by(idle).result.status == "incomplete"
    assert reference.logistic(X, Y)[1:].min() < -0.1
    outputs = fit_by(unconstrained, {"constraint": "nonnegative"})
    assert weights_of(outputs, "incomplete")[1:].min() >= 0
    assert fit_by(wild).result.status == "failed"


def test_a_method_that_asks_nothing_or_forgets_yield_from_is_told():
    def spinning(sites, x):
        while True:
            yield x

    def forgetful(sites, x):
        yield sites.gradients(x)

    for method, message in ((spinning, "asks the sites nothing"), (forgetful, "yield from"), (len, "generator")):
        with pytest.raises(starfed.InputError, match=message):
            fit_by(method)


def test_bench_takes_no_stored_result_for_code_that_may_have_changed(tmp_path):
    def standing_still(sites, x):
        yield from sites.gradients(x)

    spec = BENCH | {"methods": {"lbfgs": {}}}
    first, second = (starfed.bench(spec, tmp_path, methods={"mine": each}) for each in (descent, standing_still))
    assert [(run["method"], run["status"]) for run in first] == [("lbfgs", "reached"), ("mine", "reached")]
    assert second[0] == first[0] and second[1]["status"] == "incomplete"
    with pytest.raises(starfed.InputError, match="built-in"):
        starfed.bench(BENCH, tmp_path, methods={"saga": descent})
    with pytest.raises(starfed.InputError, match=r"case 'small' with method 'mine'.*'step'"):
        starfed.bench(BENCH | {"methods": {"mine": {"step": 1}}}, tmp_path, methods={"mine": descent})


@pytest.mark.slow
def test_benchs_workers_find_an_installed_method(package, tmp_path):
    runs = starfed.bench(BENCH | {"methods": {"sag": {}}}, tmp_path / "out", methods={"mine": descent}, workers=1)
    assert [(run["method"], run["status"]) for run in runs] == [("sag", "reached"), ("mine", "reached")]
