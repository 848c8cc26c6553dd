"""A release's flags, job keys, output keys and public names still work."""

import json
import re

import pytest

from releases import stored
from support import frame_of, leaves, make_data, write_job, write_sites

FLAGS = """
import json, typer.main
from starfed.cli import app
print(json.dumps({
    name: {
        "flags": {flag: [str(each.default), each.multiple] for each in command.params for flag in each.opts},
        "required": [each.name for each in command.params if each.required],
    }
    for name, command in typer.main.get_command(app).commands.items()
}))
"""
NAMES = """
import inspect, json, starfed
def parameters(thing):
    found = inspect.signature(thing).parameters.values()
    return [[each.name, each.kind.name, repr(each.default)] for each in found]
things = {name: getattr(starfed, name) for name in [*starfed.__all__, "StarfedClassifier", "StarfedRegressor"]}
for name, thing in list(things.items()):
    own = {key: getattr(thing, key) for key in vars(thing) if isinstance(thing, type) and key[0] != "_"}
    things |= {f"{name}.{key}": member for key, member in own.items()}
print(json.dumps({name: parameters(thing) if callable(thing) else [] for name, thing in things.items()}))
"""
FAULTS = {
    **{f"{kind}_reply_probability": 0.05 for kind in ("lost", "late", "repeated")},
    **{"response_probability": [0.9, 1.0], "latency": 0.01, "latency_spread": 0.5, "bandwidth": 1e6},
    **{"straggler_probability": 0.1, "straggler_factor": 3, "straggler_tail": 2},
    **{"outage_probability": 0.05, "outage_seconds": 5, "crash_probability": 0.05},
}
READING = {"encoding": "cp1250", "separator": ",", "decimal": ".", "header_line": 1, "missing": ["?"]}
DEALT = {"files": [], "file": "a.csv"}
SIMPLEX = {"l2": 0, "constraint": "simplex", "radius": 2}
JOBS = [
    {"data": READING | {"sites": {"a": READING}, "letter_case": "keep", "sheet": "unused"}},
    {"data": {"columns": ["x0", "x1", "x2", "x3", "y", "arm", "w"], "exclude": ["w"], "positive": "> 0"}},
    {"data": {"features": ["x0", "arm"], "categorical": ["arm"], "weights": "w", "offset": "x1"}, "model": {"l2": 0}},
    {"data": DEALT | {"split": 3, "split_order": "label", "holdout": 0.3}, "path": {"l1": [0.1], "l2": [0.1, 1]}},
    {"data": {"test_files": ["b.csv", "a.csv"]}, "path": {"l1": [0.1, 0.01], "metric": "auc"}},
    {"data": DEALT | {"split_by": "arm"}, "model": {"formula": "y ~ x0 * x1", "l2": 0, "inference": False}},
    {"model": {"loss": "huber", "huber_delta": 0.4, "standardize": True, "intercept": False}},
    {"model": {"penalty": "mcp", "l1": 0.05, "gamma": 4, "smoothing": 0.1, "penalty_weight": 0.5}},
    {"model": {"constraint": "box", "lower": -0.1, "upper": 0.1}, "method": {"curvature": "matrix", "seed": 4}},
    {"model": SIMPLEX, "method": {"name": "gem", "geometry": "entropy", "tolerance": 1e-8}},
    {"model": {"objective": "worst_site", "sharpness": 2}, "method": {"estimator": 2}},
    {"method": {"start": "exact", "extrapolation": "difference", "stochastic": True, "horizon": 50}},
    {"method": {"name": "varag", "stochastic": True, "batch": 30, "late_batch": 200, "sampling": "uniform"}},
    {"method": {"name": "varag", "steps": "paper", "strong_convexity": 0.01, "error_bound": 0.1}},
    {"method": {"name": "rapgrad", "inner": 0.5, "full_batch": True}},
    {"method": {"name": "scaffold", "step": 0.9, "local_steps": 3, "max_rounds": 10_000}},
    {"method": {"name": "newton", "incremental": True}},
    {"method": {"name": "lbfgs", "start": "zero", "batch": 16}},  # another method's key, at its default
    {"network": {"agents": ["b", "a"], "in_flight": "auto", "timeout": 3, "patience": 900}, "faults": FAULTS},
]
COX = {"label": None, "formula": "Surv(w, y) ~ x0 + factor(arm)"}
JOBS_OF_THE_SECOND_RELEASE = [
    {
        "data": {"where": "x0 > -1", "cluster": "w", "reference": {"arm": 2}, "codes": {"w": "number"}},
        "model": {"l2": 0},
    },
    {"data": {"trials": "w", "levels": {"arm": [2, 1]}, "recode": {"x0": 2.0}}, "model": {"link": "cloglog"}},
    {"model": {"l2": 0, "firth": True}},
    {"data": {"label": "w"}, "model": {"loss": "poisson", "l2": 0, "dispersion": "estimated"}},
    {"data": {"label": "w"}, "model": {"loss": "negative_binomial", "theta": 2}},
    {"data": COX, "model": {"l2": 0, "ties": "breslow", "time_transform": "log"}},
    {"method": {"name": "lbfgs", "preconditioner": "hessian"}},
]


@pytest.mark.slow
def test_every_flag_keeps_its_default_and_no_new_one_is_required(release, today):
    then, now = (json.loads(version.python(FLAGS)) for version in (release, today))
    assert len(then) >= 10
    for name, command in then.items():
        assert command["flags"] == {flag: now[name]["flags"].get(flag) for flag in command["flags"]}
        assert set(now[name]["required"]) <= set(command["required"])


def test_every_public_name_keeps_its_parameters_and_new_ones_have_defaults(release, today):
    then, now = (json.loads(version.python(NAMES)) for version in (release, today))
    assert {"run", "Result.converged", "StarfedRegressor.fit"} <= then.keys() <= now.keys()
    for name, parameters in then.items():
        positional = [each for each in parameters if each[1] != "KEYWORD_ONLY"]
        assert now[name][: len(positional)] == positional and all(each in now[name] for each in parameters)
        assert all("_empty" not in each[2] for each in now[name] if each not in parameters)


def assert_same_outputs(release, today, job, folder):
    for name, version in (("then", release), ("now", today)):
        finished = version.run("simulate", job, "--out", folder / name)
        assert finished.code == 0, finished.err
    then, now = (stored(folder / name, "model.json") for name in ("then", "now"))
    assert dict(leaves(now, like=then)) == pytest.approx(dict(leaves(then)), abs=1e-3)
    then, now = (stored(folder / name, "result.json") for name in ("then", "now"))
    kinds = {path: type(value) for path, value in leaves(now)}
    # How long a run takes, and so what befalls it, may change.
    assert all(kinds.get(path) is type(value) for path, value in leaves(then) if not {"outages", "notes"} & set(path))
    then, now = ((folder / name / "trace.csv").read_text().split()[0] for name in ("then", "now"))
    assert now.startswith(then)


@pytest.mark.slow
@pytest.mark.one_in(2, rest="sweep")
@pytest.mark.parametrize("changes", JOBS, ids=lambda job: "-".join(key for table in job.values() for key in table)[:40])
def test_a_job_gives_the_same_model_and_every_output_key(tmp_path, release, today, changes):
    assert_same_with(changes, release, today, tmp_path)


@pytest.mark.one_in(4, rest="slow")
@pytest.mark.parametrize("changes", JOBS_OF_THE_SECOND_RELEASE, ids=range(len(JOBS_OF_THE_SECOND_RELEASE)))
def test_so_does_one_with_the_second_releases_keys(tmp_path, second_release, today, changes):
    assert_same_with(changes, second_release, today, tmp_path)


def assert_same_with(changes, release, today, tmp_path):
    write_sites(tmp_path, frame_of(*make_data()).assign(arm=[1, 2] * 120, w=[1, 2, 3] * 80), 2)
    job = {"data": {"files": ["a.csv", "b.csv"], "label": "y"}, "model": {"l2": 0.1}}
    job |= {name: job.get(name, {}) | table for name, table in changes.items()}
    job["data"] = {key: value for key, value in job["data"].items() if value is not None}
    assert_same_outputs(release, today, write_job(tmp_path, job), tmp_path)


@pytest.mark.parametrize("example", ["two-sites", "columns", "flaky-lasso"])
def test_the_releases_own_examples(tmp_path, release, today, example):
    assert_same_outputs(release, today, release.source / "configs" / f"{example}.toml", tmp_path)


def test_those_jobs_use_every_key_that_the_release_documents(release):
    pages = (release.source / "docs" / "job.md").read_text()
    pages += (release.source / "docs" / "methods.md").read_text().split("## Keys under")[1]
    documented = {key for cell in re.findall(r"^\| (`.*?) \|", pages, re.M) for key in re.findall(r"`(\w+)`", cell)}
    used = {key for job in JOBS + JOBS_OF_THE_SECOND_RELEASE for table in job.values() for key in table}
    assert len(documented) > 50 and documented - used <= {
        "partition",
        "bounds",
    }  # in the examples, and the standing sites
