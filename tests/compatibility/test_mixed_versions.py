"""A release's agents work with today's server, and its server with today's agents."""

import numpy as np
import pytest

import reference
from releases import federate, stored
from support import (
    PAPERS,
    converged,
    flat,
    frame_of,
    label,
    leaves,
    make_data,
    solution,
    write_blocks,
    write_columns,
    write_sites,
)

pytestmark = pytest.mark.slow

X, Y = make_data()
RIDGE = {"l2": 0.3, "intercept": False}
ROW_METHODS = [
    *({"name": name, "steps": steps} for name in PAPERS for steps in ("auto", "paper")),
    *({"name": name} for name in ("rapgrad", "scaffold", "saga", "lbfgs", "newton")),
    {"name": "fedavg", "local_steps": 1},
    {"name": "newton", "incremental": True},
    {"name": "varag", "stochastic": True},
    {"name": "rgem", "stochastic": True},
    {"name": "rgem", "curvature": "none"},
]


@pytest.fixture(params=["released agents", "released server"])
def fit_mixed(request, release, today, tmp_path):
    server, agent = (today, release) if request.param == "released agents" else (release, today)

    def fit(job, names="ab"):
        served, agents = federate(tmp_path, job, server, dict.fromkeys(names, agent), "--release")
        assert [each.code for each in (served, *agents)] == [0] * (1 + len(names)), served.err
        return stored(tmp_path / "out", "model.json")

    return fit


@pytest.mark.one_in(4, rest="sweep")
@pytest.mark.parametrize("method", ROW_METHODS, ids=label)
def test_every_method_by_rows(tmp_path, fit_mixed, method):
    write_sites(tmp_path, frame_of(X, Y), 2)
    model = fit_mixed({"data": {"label": "y"}, "model": RIDGE, "method": method | {"tolerance": 1e-8}})
    assert flat(model) == pytest.approx(reference.logistic(X, Y, **RIDGE), abs=1e-4)


@pytest.mark.one_in(4, rest="sweep")
@pytest.mark.parametrize(
    "model",
    [
        *({"loss": loss} for loss in ("logistic", "squared", "poisson", "multinomial", "huber")),
        {"loss": "hinge", "l2": 0.1},
        {"loss": "logistic", "l2": 0.1, "objective": "worst_site"},
        {"loss": "squared", "l1": 0.1, "penalty": "scad"},
    ],
    ids=label,
)
def test_every_family_with_interactions_inference_and_held_out_rows(tmp_path, fit_mixed, model):
    frame = frame_of(*make_data(model["loss"])).assign(arm=["left", "right"] * 120)
    job = {"data": {"formula": "y ~ x0 * arm + x1", "holdout": 0.2}, "model": model}
    alone = converged(job | {"data": job["data"] | {"files": write_sites(tmp_path, frame, 2)}})
    mixed, scores = fit_mixed(job), stored(tmp_path / "out", "result.json")["evaluation"]
    mixed.pop("edition", None)  # of the rules that its oldest site read by
    assert dict(leaves(mixed)) == pytest.approx(dict(leaves(alone.model, like=mixed)), abs=1e-4)
    assert dict(leaves(scores)) == pytest.approx(dict(leaves(alone.details["evaluation"], like=scores)), abs=1e-4)


@pytest.mark.one_in(4, rest="sweep")
@pytest.mark.parametrize(
    ("model", "method"),
    [
        ({"loss": "logistic"}, {}),
        ({"loss": "squared"}, {}),
        ({"loss": "squared", "l1": 0.1}, {}),
        ({"loss": "squared", "l2": 0.3}, {"steps": "paper"}),
        ({"loss": "squared", "l2": 0.3}, {"steps": "paper", "full_batch": True}),
    ],
    ids=label,
)
def test_rapdual_by_columns(tmp_path, fit_mixed, model, method):
    features, labels = make_data(model["loss"])
    found = fit_mixed({"data": write_columns(tmp_path, features, labels, 2), "model": model, "method": method})
    solve = reference.logistic if model["loss"] == "logistic" else reference.least_squares
    assert flat(found) == pytest.approx(solve(features, labels, model.get("l2", 0), model.get("l1", 0)), abs=1e-5)


@pytest.mark.one_in(2, rest="sweep")
@pytest.mark.parametrize("name", ["rapdual", "ssnm"])
def test_blocks_under_a_constraint(tmp_path, fit_mixed, name):
    data, blocks, b = write_blocks(tmp_path, with_last=name == "rapdual")
    found = solution(fit_mixed({"data": data, "method": {"name": name}}, "abc"))
    assert found == pytest.approx(reference.constrained_quadratic(blocks, b)[0], abs=1e-5)


@pytest.mark.parametrize("old_sites", ["ab", "b"])
def test_an_agent_that_lacks_a_new_operation_is_asked_an_old_one(tmp_path, first_release, today, old_sites):
    """The far outlier makes the server measure the curvature, for which today's agents project."""
    features, labels = make_data()
    features[0], labels[0] = 40 * reference.logistic(features, labels)[1:], 1
    agents = {name: first_release if name in old_sites else today for name in "ab"}
    served, _ = federate(tmp_path, {"data": write_columns(tmp_path, features, labels, 2)}, today, agents, "--release")
    assert served.code == 0 and "collinear columns go unnoticed" in served.err
    assert flat(stored(tmp_path / "out", "model.json")) == pytest.approx(reference.logistic(features, labels), abs=1e-5)


def test_released_agents_do_not_get_a_separated_level_certified(tmp_path, first_release, today):
    level = np.arange(len(Y)) < 6
    job = {"data": write_columns(tmp_path, np.column_stack([X, level]), Y * ~level, 2)}
    job["method"] = {"tolerance": 0.5, "max_rounds": 3000}
    assert federate(tmp_path, job, today, {"a": first_release, "b": first_release})[0].code == 3


@pytest.mark.parametrize(
    ("data", "model"),
    [
        ({"formula": "y ~ x0"}, {"link": "probit"}),
        ({"formula": "y ~ x0", "where": "x1 > 0"}, {}),
        ({"formula": "y ~ poly(x0, 2)"}, {}),
        ({"formula": "Surv(x1, y) ~ x0"}, {}),
    ],
)
def test_a_released_agent_is_never_given_a_job_that_it_would_misread(tmp_path, first_release, today, data, model):
    write_sites(tmp_path, frame_of(X, Y), 2)
    served, _ = federate(tmp_path, {"data": data, "model": model}, today, {"a": today, "b": first_release})
    assert served.code == 2 and "site 'b' runs a version" in served.err and "upgrade" in served.err


def test_a_release_refuses_a_model_that_it_would_predict_wrongly_from(tmp_path, first_release):
    files = write_sites(tmp_path, frame_of(X, Y), 2)
    converged({"data": {"files": files, "label": "y"}, "model": {"link": "probit"}}, tmp_path / "out")
    refused = first_release.run("predict", tmp_path / "out" / "model.json", files[0])
    assert refused.code == 2 and "format" in refused.err
