"""Paths of penalties: their passes, their two routes, and their folds against fits that are made by hand."""

import json

import numpy as np
import pytest
from cohort import TERMS, cohort, column, job_for, run, visits
from scipy.special import expit

import reference
import starfed
from benchmarks.paths import generated
from starfed.api import simulate_job
from starfed_agent.offline.local_job import LocalJob
from starfed_core.analyses.registry import analysis_of
from starfed_core.protocol.coordinates import estimates
from starfed_core.solvers.path.together import AllAtOnce
from starfed_server import checkpoint
from starfed_simulation.world import World
from support import cli, write_job

FRAME = cohort(300)
AUTO = {"l1": "auto", "folds": 5}
FEW = {"l1": [0.05, 0.004], "folds": "third"}
THIRDS = FRAME.assign(third=np.array(["x", "y", "z"])[FRAME.fold % 3])
IN_TURN = {"name": "newton"}


def test_auto_with_folds_takes_few_passes_and_each_folds_fit_is_the_lassos(tmp_path):
    data = {"formula": "ill ~ age + bmi + dose + noise"}
    path = {"l1": "auto", "folds": "fold"}
    result = run(job_for(tmp_path, FRAME, model={"standardize": False}, data=data, path=path))
    X, y, l1 = FRAME[["age", "bmi", "dose", "noise"]].to_numpy(), FRAME.ill.to_numpy(), column(result, "l1")
    assert visits(result) <= 15 and result.details["certificate"]["gap"] <= 1e-12
    assert l1 == pytest.approx(np.abs(X.T @ (y - y.mean())).max() / len(y) * np.geomspace(1, 1e-4, 20), rel=1e-8)
    assert column(result, "nonzero")[0] == 0 < column(result, "nonzero")[1]
    X, sizes, deviances = X - X.mean(axis=0), FRAME.groupby("fold").size(), []
    for fold in sizes.index:
        inside = (FRAME.fold == fold).to_numpy()
        w = reference.logistic(X[~inside], y[~inside], l1=l1[9])
        deviances.append(2 * reference.logistic_objective(X[inside], y[inside], w))
    mean = np.average(deviances, weights=sizes)
    error = np.sqrt(np.average((np.array(deviances) - mean) ** 2, weights=sizes) / 4)
    assert [column(result, "cvm")[9], column(result, "cvsd")[9]] == pytest.approx([mean, error], rel=1e-4)
    cvm, found = column(result, "cvm"), result.details["cross_validation"]
    assert found["lambda_min"]["l1"] == l1[cvm.argmin()] == result.details["chosen"]["l1"]
    assert found["lambda_1se"]["l1"] == l1[cvm <= cvm.min() + column(result, "cvsd")[cvm.argmin()]].max()


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["logistic", "poisson", "squared"])
def test_twenty_penalties_take_at_most_15_passes_on_generated_problems(loss):
    for seed in (101, 102):
        job = {"data": {"label": "label"}, "model": {"loss": loss, "standardize": bool(seed % 2)}}
        auto = simulate_job(LocalJob.load(job | {"path": AUTO}), sources=generated(loss, seed)).result
        listed = {"data": {"label": "label", "holdout": 0.2}, "path": {"l1": [each.l1 for each in auto.path]}}
        held_out = simulate_job(LocalJob.load(job | listed), sources=generated(loss, seed)).result
        assert (auto.status, held_out.status) == ("converged",) * 2 and max(auto.visits, held_out.visits) <= 15


def test_every_fit_that_borrowed_a_hessian_is_within_the_tolerance_by_its_own(tmp_path, monkeypatch):
    """A rare level has one outcome in most folds' training rows, so its curvature dies away along the path."""
    frame = FRAME.assign(rare=1.0 * (FRAME.index < 6), ill=FRAME.ill.where(FRAME.index > 5, 1 * (FRAME.index == 0)))
    seen, fitted = [], AllAtOnce.fitted
    monkeypatch.setattr(AllAtOnce, "fitted", lambda self: seen.append(self) or fitted(self))
    data, path = {"formula": "ill ~ age + weight + bmi + rare"}, {"l1": "auto", "folds": "fold"}
    result, (together,) = run(job_for(tmp_path, frame, data=data, path=path)), seen
    assert visits(result) <= 15 and any(each.base.kept < 1 for own in together.searches for each in own.targets)
    for fold, points in fitted(together).items():
        rows = frame[frame.fold != fold + 1]
        X, y = rows[["age", "weight", "bmi", "rare"]].to_numpy(), rows.ill.to_numpy()
        columns = np.column_stack([np.ones(len(y)), (X - X.mean(axis=0)) / X.std(axis=0)])
        for l1, point in zip(column(result, "l1"), points, strict=True):
            w = estimates(together.problem.pooled.plan, point.point)
            chances, signs = expit(w[0] + X @ w[1:]), np.append(0, np.sign(w[1:]))
            slope, free = columns.T @ (chances - y) / len(y) + l1 * signs, w != 0
            hessian = columns[:, free].T * (chances * (1 - chances)) @ columns[:, free] / len(y)
            assert slope[free] @ np.linalg.solve(hessian, slope[free]) <= 1e-12 * np.log(2)
            assert (np.abs(slope[~free]) <= l1 * (1 + 1e-6)).all()


def test_a_listed_path_with_a_hold_out_gives_what_one_fit_after_another_gives(tmp_path):
    job = job_for(tmp_path, FRAME, data={"holdout": 0.3}, path={"l1": [0.05, 0.01, 0.0], "l2": [0.0, 0.1]})
    together, in_turn = run(job), run(job | {"method": IN_TURN})
    assert visits(together) < visits(in_turn) and together.details["chosen"] == in_turn.details["chosen"]
    for own, other in zip(together.details["path"], in_turn.details["path"], strict=True):
        assert own["overall"] == pytest.approx(other["overall"], rel=1e-5) and "auc" in own["overall"]
        assert (own["objective"], own["nonzero"]) == (pytest.approx(other["objective"], rel=1e-10), other["nonzero"])


OTHERS = {
    "logistic": ("logistic", {}, {}),
    "weighted": ("poisson", {}, {"data": {"weights": "w"}}),
    "probit": ("logistic", {"link": "probit"}, {}),
    "multinomial": ("multinomial", {}, {}),
    "ordinal": ("ordinal", {}, {}),
    "cox": ("cox", {}, {}),
    "huber": ("huber", {}, {}),
    "negative binomial": ("negative_binomial", {}, {"data": {"formula": "visits ~ age + noise"}}),
    "mcp": ("squared", {"penalty": "mcp", "l1": 1.0, "gamma": 300.0}, {"data": {"formula": "score ~ age + noise"}}),
    "no matrices": ("logistic", {}, {"method": {"curvature": "none"}}),
    "hinge": ("hinge", {"l2": 0.05}, {"data": {"formula": "ill ~ age + bmi"}}),
    "relay": ("logistic", {}, {"method": {"name": "relay"}}),
    "secure": ("logistic", {}, {"privacy": {"secure_sums": True}}),
    "secure, in turn": ("logistic", {}, {"privacy": {"secure_sums": True}, "method": IN_TURN}),
    "no penalty": ("logistic", {}, {"path": FEW | {"l1": [0.05, 0.0]}}),
}


@pytest.mark.one_in(2, rest="sweep")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "no penalty")) for name in OTHERS]
)
def test_every_model_scores_a_fold_as_a_fit_to_the_other_rows_would(tmp_path, name):
    loss, model, tables = OTHERS[name]
    job = job_for(tmp_path, THIRDS, loss, model, **{"path": FEW} | tables)
    point, total, weight = run(job).details["path"][-1], 0.0, THIRDS.w if name == "weighted" else THIRDS.w**0
    for fold in "xyz":
        for part in ("in", "out"):
            (tmp_path / fold / part).mkdir(parents=True)
        tested = job_for(tmp_path / fold / "in", THIRDS[THIRDS.third == fold])["data"]["files"]
        data = tables.get("data", {}) | {"test_files": tested}
        by_hand = job_for(
            tmp_path / fold / "out", THIRDS[THIRDS.third != fold], loss, model | {"l1": point["l1"]}, data
        )
        total += run(by_hand).details["evaluation"]["overall"]["loss"] * weight[THIRDS.third == fold].sum()
    assert point["overall"]["loss"] == pytest.approx(total / weight.sum(), rel=1e-3 if loss == "hinge" else 1e-5)
    assert point["overall"]["rows"] == len(THIRDS) and point["cvsd"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("tables", [{"method": IN_TURN}, {"method": {"curvature": "none"}}, OTHERS["secure"][2]])
def test_auto_finds_the_same_values_by_every_route(tmp_path, tables):
    job = job_for(tmp_path, FRAME, data={"holdout": 0.25, "offset": "years"}, path={"l1": "auto"})
    one, other = run(job), run(job | tables)
    assert column(other, "l1") == pytest.approx(column(one, "l1"), rel=1e-6)
    assert list(column(other, "nonzero")) == list(column(one, "nonzero")) and not column(one, "nonzero")[0]
    assert other.model["coefficients"] == pytest.approx(one.model["coefficients"], rel=1e-4)


@pytest.mark.slow
def test_sparse_rows_whose_sites_hold_different_columns_take_folds_without_matrices(tmp_path):
    rng, files = np.random.default_rng(0), [tmp_path / "a.svm", tmp_path / "b.svm"]
    for path, columns in zip(files, (range(1, 7), range(4, 12)), strict=True):
        rows = [{at: rng.normal() for at in columns if rng.random() < 0.5} for _ in range(120)]
        labels = [int(row.get(4, 0) - row.get(9, 0) + rng.logistic() > 0) for row in rows]
        lines = (f"{y} " + " ".join(f"{at}:{x}" for at, x in row.items()) for y, row in zip(labels, rows, strict=True))
        path.write_text("\n".join(lines))
    job = {"data": {"files": list(map(str, files))}, "model": {"standardize": True}, "path": FEW | {"folds": 3}}
    assert column(run(job | {"method": {"curvature": "none"}}), "cvm") == pytest.approx(column(run(job), "cvm"), 1e-5)


def test_a_study_runs_a_path_beside_a_fit_and_shows_its_curve(tmp_path):
    job = job_for(tmp_path, FRAME, "squared")
    job["analyses"] = {"plain": {}, "lasso": {"path": AUTO | {"choose": "1se"}}}
    finished = cli("simulate", write_job(tmp_path, job), "--out", tmp_path / "out")
    assert finished.code == 0, finished.err
    stored = json.loads((tmp_path / "out" / "lasso" / "result.json").read_text())
    alone = run(job_for(tmp_path, FRAME, "squared", path=AUTO, method={"seed": 7}))
    assert [each["cvm"] for each in stored["path"]] == pytest.approx(column(alone, "cvm"), rel=1e-9)
    assert stored["chosen"] == stored["cross_validation"]["lambda_1se"] != stored["cross_validation"]["lambda_min"]
    report = (tmp_path / "out" / "report.html").read_text()
    assert 'aria-label="cross-validated deviance against l1"' in report and ">1se</text>" in report
    for text in (finished.out, report):
        assert f"one standard error (1se): l1 = {stored['chosen']['l1']:g}, l2 = 0; this is the model" in text


@pytest.mark.parametrize("method", [{}, pytest.param(IN_TURN, marks=pytest.mark.slow)])
def test_a_path_that_is_cut_short_again_and_again_goes_on_from_its_checkpoints(tmp_path, method):
    job = job_for(tmp_path, THIRDS, path=FEW | ({} if method else {"l1": "auto"}), method=method)
    whole, state = run(job), None
    for passes in range(step := 26 if method else 6, 5 * step, step):
        local = LocalJob.load(job | {"method": method | {"max_rounds": 3 * passes}})
        path = analysis_of(local.job, list(sources := local.sources()))
        if state:
            path.resume(state)
        if (result := path.outputs(World(path, sources).play(None)).result).status == "converged":
            break
        state = checkpoint.decode(checkpoint.encode(path.snapshot(), None), tmp_path / "checkpoint")[0]
    assert state and result.status == "converged" and result.cross_validation.folds == 3
    assert [each.cvm for each in result.path] == pytest.approx(column(whole, "cvm"), rel=1e-5)


def test_a_column_of_sites_leaves_each_site_out_in_turn(tmp_path):
    job = job_for(tmp_path, FRAME, "squared", path=FEW | {"folds": "centre"})
    result = run(job)
    assert result.details["cross_validation"]["folds"] == 3
    assert column(result, "cvm") == pytest.approx(column(run(job | {"method": IN_TURN}), "cvm"))


def test_folds_that_no_site_has_rows_for_are_left_out_with_a_warning(tmp_path):
    result = run(job_for(tmp_path, FRAME, "squared", data={"cluster": "centre"}, path=AUTO | {"folds": 10}))
    count = result.details["cross_validation"]["folds"]
    assert count <= 3 and f"warning: only {count} of the folds have rows" in " ".join(result.details["notes"])


@pytest.mark.parametrize(
    ("data", "tables", "says"),
    [
        ({}, {"path": {"folds": 5}}, "folds choose among penalties"),
        ({}, {"path": {"l1": "auto", "folds": 1}}, "path.folds: should be greater than or equal to 2"),
        ({}, {"path": {"l1": "all"}}, "'auto'"),
        ({}, {"path": {"l1": "auto"}}, "set data.holdout or data.test_files, or path.folds"),
        ({"holdout": 0.2}, {"path": {"l1": "auto", "choose": "1se"}}, "needs folds"),
        ({"folds": 5}, {"path": {"l1": "auto"}}, r"belongs under \[path\]"),
        ({}, {"path": AUTO | {"folds": "age"}}, "column 'age': folds takes a column of at most 60 values"),
        ({}, {"path": AUTO | {"folds": "flod"}}, "no column 'flod'"),
        ({"where": "fold == 2"}, {"path": AUTO | {"folds": "fold"}}, "'fold' has 1 over all sites"),
        ({"cluster": "grade"}, {"path": AUTO | {"folds": "fold"}}, "a cluster of 'grade' has rows in several folds"),
        ({"formula": "ill ~ 1"}, {"path": AUTO}, "has nothing to choose"),
        ({}, {"path": AUTO, "model": {"constraint": "simplex"}}, "allows a model with no term"),
        ({"formula": f"ill ~ {TERMS}"}, {"path": AUTO, "privacy": {"epsilon": 1.0}}, "privacy.epsilon does not go"),
    ],
)
def test_a_path_that_cannot_be_fitted_says_why(tmp_path, data, tables, says):
    with pytest.raises(starfed.InputError, match=says):
        starfed.simulate(job_for(tmp_path, FRAME, data=data) | tables)
