"""Users' functions that are not convex, whether they say so or not, and those that have no Lipschitz constant."""

import runpy
import sys

import numpy as np
import pytest
from scipy import optimize

import starfed
from processes import over_grpc
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.sources.function import FunctionSource
from support import ROOT, label

METHODS = ["lbfgs", "rapgrad", "fedavg", "scaffold"]
HIDDEN = 3


def network(convex, sites=3, rows=40):
    """Least squares for a tanh network, whose origin is all but a saddle."""
    rng = np.random.default_rng(0)

    def at_site(x, y):
        def value_and_gradient(parameters):
            inner, bias, outer = parameters.reshape(3, HIDDEN)
            hidden = np.tanh(np.outer(x, inner) + bias)
            residuals = (hidden @ outer - y) / (sites * rows)
            back = np.outer(residuals, outer) * (1 - hidden**2)
            gradient = np.concatenate([x @ back, back.sum(axis=0), residuals @ hidden])
            return sites * rows * residuals @ residuals / 2, gradient

        return starfed.LocalFunction(3 * HIDDEN, value_and_gradient, convex=convex)

    inputs = [rng.normal(0.3 * site, 1, rows) for site in range(sites)]
    return {f"s{at}": at_site(x, 2 * np.tanh(1.5 * x) + rng.normal(0, 0.03, rows)) for at, x in enumerate(inputs)}


def cauchy(lipschitz=None, factor=1.0):
    """A robust regression with outliers. The sites' designs are alike, so that FedAvg hardly drifts."""
    rng = np.random.default_rng(1)
    design = rng.standard_normal((40, 3))

    def at_site(y):
        def value_and_gradient(x):
            residuals = design @ x - y
            return factor * np.log1p(residuals**2).mean(), factor * 2 * (residuals / (1 + residuals**2)) @ design / 40

        return starfed.LocalFunction(3, value_and_gradient, lipschitz, convex=False)

    return {name: at_site(design @ [1, -2, 0.5] + 0.2 * rng.standard_cauchy(40)) for name in "abc"}


def total(functions, x, l2=0.0):
    values, gradients = zip(*(each.value_and_gradient(x) for each in functions.values()), strict=True)
    return sum(values) + l2 * x @ x / 2, sum(gradients) + l2 * x


def point_of(result):
    return np.array(list(result.model["coefficients"].values()))


START = np.random.default_rng(2).normal(0, 0.5, 3 * HIDDEN)


@pytest.mark.parametrize("l2", [0.0, 1e-4])
@pytest.mark.parametrize(
    "tables",
    [
        *({"method": each} for each in ({}, {"curvature": "none"}, {"name": "lbfgs"}, {"name": "rapgrad"})),
        {"privacy": {"secure_sums": True}},
    ],
    ids=label,
)
def test_a_saddle_of_a_function_that_was_declared_convex_is_not_certified(tables, l2):
    result = starfed.simulate(tables | {"model": {"l2": l2}}, functions=network(convex=True))
    assert result.status == "incomplete" and "convex=False" in result.details["reason"]
    assert result.details["certificate"] is None


@pytest.mark.parametrize("method", [{}, {"curvature": "none"}, {"name": "lbfgs"}], ids=label)
def test_nor_is_a_local_minimum_once_replies_have_shown_a_hump(method):
    wells = starfed.LocalFunction(1, lambda x: ((x[0] ** 2 - 1) ** 2 + 0.3 * x[0], 4 * x * (x**2 - 1) + 0.3))
    assert (
        "declared convex" in starfed.simulate({"method": method}, functions={"a": wells}, start=[0.2]).details["reason"]
    )


def test_tangents_show_it_where_an_older_agent_tests_nothing(monkeypatch):
    monkeypatch.setattr("starfed_core.protocol.operations.evaluating.curves_downward", lambda *_: False)
    result = starfed.simulate({"method": {"name": "lbfgs"}}, functions=network(convex=True), start=0.1 * START)
    assert "declared convex" in result.details["reason"]


def single_precision(x):
    far = (x - np.array([1.0, 2.0])).astype(np.float32)
    return np.log(np.cosh(far)).sum() + np.float32(100), np.tanh(far)


@pytest.mark.parametrize(
    ("function", "model", "answer"),
    [
        (lambda x: ((x.sum() - 3) ** 2, np.full(2, 2 * (x.sum() - 3))), {"l2": 2.0}, [1, 1]),
        (lambda x: (x @ x - 2e3 * x.sum() + 2e6, 2 * x - 2e3), {}, [1e3, 1e3]),
        (
            lambda x: (np.sum(x**3) + x[0] - 3 * x[1], 3 * x**2 + [1, -3]),
            {"constraint": "nonnegative", "l2": 1e-9},
            [0, 1],
        ),
        (lambda x: (-x[0] * x[1], -x[::-1]), {"constraint": "simplex"}, [0.5, 0.5]),
        (single_precision, {}, [1, 2]),
    ],
    ids=["flat", "terms that cancel", "convex within bounds", "convex on the simplex", "single precision"],
)
def test_a_convex_function_raises_no_false_alarm(function, model, answer):
    job = {"model": model, "method": {"tolerance": 1e-7}}
    result = starfed.simulate(job, functions={"a": starfed.LocalFunction(2, function)})
    assert result.converged and point_of(result) == pytest.approx(answer, abs=2e-3)


@pytest.mark.parametrize("privacy", [{}, pytest.param({"secure_sums": True}, marks=pytest.mark.slow)], ids=label)
def test_a_network_reaches_what_scipy_reaches_and_claims_only_a_stationary_point(privacy):
    functions = network(convex=False)
    result = starfed.simulate({"model": {"l2": 1e-3}, "privacy": privacy}, functions=functions, start=START)
    value, gradient = total(functions, point_of(result), 1e-3)
    best = optimize.minimize(lambda x: total(functions, x, 1e-3), START, jac=True, tol=1e-9)
    assert result.converged and value == pytest.approx(best.fun, rel=1e-3) and np.abs(gradient).max() < 1e-6
    assert (result.details["method"], result.details["certificate"]["kind"]) == ("lbfgs", "stationarity")
    assert not any("warning" in note for note in result.details["notes"])


def test_a_stationary_point_that_is_a_saddle_gets_a_warning():
    result = starfed.simulate({}, functions=network(convex=False))
    assert result.details["certificate"]["kind"] == "stationarity"
    assert any("is no minimum" in note for note in result.details["notes"])


@pytest.mark.parametrize("factor", [1e-6, pytest.param(1e4, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", METHODS)
def test_each_method_finds_the_stationary_point_at_any_scale(name, factor):
    method = {"name": name} | ({"local_steps": 1} if name == "fedavg" else {})
    job = {"model": {"l2": 0.01 * factor}, "method": method, "faults": {"response_probability": 0.8}}
    result = starfed.simulate(job, functions=cauchy(factor=factor), start=[0.5, -1, 0])
    best = optimize.minimize(lambda x: total(cauchy(), x, 0.01), [0.5, -1, 0], jac=True, tol=1e-10)
    assert result.converged and point_of(result) == pytest.approx(best.x, abs=1e-5)


def test_rapgrad_takes_the_papers_steps_and_a_lasso():
    job = {"method": {"steps": "paper", "inner": 0.1, "name": "rapgrad"}}
    assert np.abs(total(cauchy(), point_of(starfed.simulate(job, functions=cauchy(4.0))))[1]).max() < 1e-5
    result = starfed.simulate({"model": {"l1": 0.7}}, functions=cauchy(), start=[1, -2, 0.5])
    x, gradient = point_of(result), total(cauchy(), point_of(result))[1]
    assert result.converged and result.details["method"] == "rapgrad" and x.any()
    assert np.where(x == 0, np.maximum(abs(gradient) - 0.7, 0), gradient + 0.7 * np.sign(x)) == pytest.approx(
        0, abs=1e-5
    )


def test_a_far_start_does_not_loosen_the_certificate():
    steep = starfed.LocalFunction(1, lambda x: ((x[0] ** 2 - 1) ** 2, 4 * x * (x**2 - 1)), convex=False)
    result = starfed.simulate({}, functions={"a": steep}, start=[1e4])
    assert result.converged and abs(point_of(result)) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("name", ["fedavg", "scaffold", "saga"])
def test_baselines_take_a_convex_function_whose_curvature_grows(name):
    def at_site(shift):
        return starfed.LocalFunction(1, lambda x: (np.exp(x[0]) - shift * x[0], np.exp(x) - shift))

    method = {"name": name} | ({"local_steps": 1} if name == "fedavg" else {})
    result = starfed.simulate({"method": method}, functions={"a": at_site(50), "b": at_site(150)})
    assert result.converged and point_of(result) == pytest.approx(np.log(100), abs=1e-5)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("method", [{}, {"name": "lbfgs", "curvature": "none"}], ids=label)
def test_a_start_serves_a_function_that_has_no_value_at_zero(method):
    entropy = starfed.LocalFunction(2, lambda x: (x @ np.log(x / [2, 5]) - x.sum(), np.log(x / [2, 5])))
    result = starfed.simulate({"method": method}, functions={"a": entropy}, start=[1, 1])
    assert result.converged and point_of(result) == pytest.approx([2, 5], abs=1e-4)


def test_over_grpc_the_job_holds_the_start(tmp_path):
    tables, functions = {"method": {"start_at": [0.5, -1, 0]}}, cauchy()
    functions["d"] = starfed.LocalFunction(3, lambda x: (x @ x, 2 * x))
    real = over_grpc(LocalJob.load(tables).job, {n: FunctionSource(n, f) for n, f in functions.items()}, tmp_path / "o")
    assert real.result.certificate.kind == "stationarity"
    assert real.model.document() | {"job": 0} == starfed.simulate(tables, functions=functions).model | {"job": 0}


@pytest.mark.parametrize(
    ("method", "start", "message"),
    [
        ({"name": "rgem"}, None, "cannot handle functions that are not convex; these can: lbfgs, rapgrad"),
        ({}, [1, 2], "has 2 numbers, and the sites' functions take 3"),
        ({}, [1, 2, np.nan], "finite"),
        ({}, "far", "finite"),
    ],
)
def test_what_cannot_work_is_refused(method, start, message):
    with pytest.raises(starfed.InputError, match=message):
        starfed.simulate({"method": method}, functions=cauchy(), start=start)


def test_bench_takes_own_functions(tmp_path):
    methods = {name: {} if name in ("lbfgs", "rapgrad") else {"step": 1.0} for name in METHODS}
    spec = {"seeds": 1, "measure": "objective", "target": 0.01, "methods": methods}
    own = {"functions": {"net": network(convex=False)}, "start": {"net": START}}
    runs = starfed.bench(spec, tmp_path, **own)
    assert [run["status"] for run in runs] == 4 * ["reached"] and all(run["objective"] <= 0.01 for run in runs)
    with pytest.raises(starfed.InputError, match="no least objective"):
        starfed.bench({"seeds": 1}, tmp_path, **own)
    for centre in (1.0, 5.0):  # the same name and folder, and another function
        bowl = starfed.LocalFunction(1, lambda x, centre=centre: ((x[0] - centre) ** 2 + centre, 2 * (x - centre)))
        (run,) = starfed.bench({"seeds": 1}, tmp_path, functions={"bowl": {"a": bowl}})
        assert run["status"] == "reached" and run["objective"] == pytest.approx(centre)


@pytest.mark.slow
def test_the_example_with_pytorch(tmp_path, monkeypatch, capsys):
    pytest.importorskip("torch", reason="PyTorch is no dependency")
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / "torch_module.py"))
    printed = capsys.readouterr().out
    assert "converged {'kind': 'stationarity'" in printed and printed.count("reached") == 4
