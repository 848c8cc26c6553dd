"""Proportional odds, against polr, statsmodels and a direct minimisation of the likelihood as it is usually written."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel

import reference
import starfed
from against_r import ordinal, written
from starfed_core.job.tables import ModelSettings
from starfed_core.models.observations import Observations
from starfed_core.models.registry import model_of
from starfed_core.models.row_minimums import RowMinimums
from starfed_core.models.site_sums import SiteRows
from starfed_core.protocol.documents import Design, Plan
from study import three_sites
from support import cli, converged, fit, frame_of, label, make_data, write_job, write_sites

ORDINAL = {"loss": "ordinal"}
X, LATENT = make_data("squared", 400, 3)
Y = np.digitize(LATENT, [-1, 0.4, 0.5, 2]).astype(float)
FRAME = frame_of(X, Y.astype(int)).assign(word=np.array(["none", "mild", "fair", "bad", "worst"])[Y.astype(int)])


def parameters(model):
    model = model if isinstance(model, dict) else model.document()
    return np.array([*model["coefficients"].values(), *model["parameters"]["threshold"].values()])


def row_losses(point, X=X, y=Y):
    ends, predictor = np.array([-np.inf, *point[X.shape[1] :], np.inf]), X @ point[: X.shape[1]]
    return -np.log(expit(ends[y.astype(int) + 1] - predictor) - expit(ends[y.astype(int)] - predictor))


def directly(l1=0.0, l2=0.0, X=X, y=Y):
    """The coefficients are split into two positive parts, and the thresholds into the first and their gaps."""
    width, cuts = X.shape[1], int(y.max())

    def joined(z):
        return np.append(z[:width] - z[width : 2 * width], np.cumsum(z[2 * width :]))

    def objective(z):
        return row_losses(joined(z), X, y).mean() + l1 * z[: 2 * width].sum() + l2 / 2 * np.sum(joined(z)[:width] ** 2)

    bounds = [(0, None)] * (2 * width) + [(None, None)] + [(1e-4, None)] * (cuts - 1)
    start = np.append(np.zeros(2 * width), np.full(cuts, 0.5))
    found = minimize(
        objective, start, method="L-BFGS-B", jac="3-point", bounds=bounds, options={"ftol": 0, "gtol": 1e-11}
    )
    return joined(found.x)


@pytest.mark.slow
def test_each_form_of_formula_equals_polr(tmp_path):
    if not written.has_r():
        pytest.skip("Rscript with MASS and sandwich is not installed")
    ordinal.fit_in_r(models := ordinal.every_model()[::5], tmp_path)
    assert {each.variant for each in models} == set(ordinal.VARIANTS)
    assert [ordinal.differences(each, tmp_path)[0] for each in models] == [[]] * len(models)


def test_the_files_and_predictions_agree_with_statsmodels(tmp_path):
    """Sorted by the label, the sites each lack some classes."""
    files, order = write_sites(tmp_path, FRAME.sort_values("y")), ["none", "mild", "fair", "bad", "worst"]
    job = {"data": {"files": files, "formula": "word ~ x0 + x1 + x2", "levels": {"word": order}}, "model": ORDINAL}
    shown = cli("simulate", write_job(tmp_path, job), "--out", tmp_path)
    assert shown.code == 0 and "'none' < 'mild' < 'fair'" in shown.out and "intercept" not in shown.out
    assert "none|mild" not in shown.out.split("odds ratio")[1]
    pooled = OrderedModel(Y, X, distr="logit").fit(method="newton", disp=0)
    table = pd.read_csv(tmp_path / "estimates.csv")
    assert table.statistic.tolist() == ["coefficient"] * 3 + ["threshold"] * 4 and table.term[3] == "none|mild"
    thresholds = pooled.model.transform_threshold_params(pooled.params)[1:-1]
    assert table.estimate.tolist() == pytest.approx([*pooled.params[:3], *thresholds], abs=1e-5)
    assert table.std_error[:4].tolist() == pytest.approx(pooled.bse[:4], rel=1e-3)
    FRAME.to_csv(tmp_path / "new.csv", index=False)
    predicted = pd.read_csv(io.StringIO(cli("predict", tmp_path, tmp_path / "new.csv").out))
    assert list(predicted) == ["prediction", *(f"probability[{each}]" for each in order)]
    assert predicted.values[:, 1:].astype(float) == pytest.approx(pooled.predict(X), abs=1e-5)
    assert predicted.prediction.tolist() == [order[at] for at in pooled.predict(X).argmax(axis=1)]


@pytest.mark.slow
@pytest.mark.one_in(2, rest="sweep")
@pytest.mark.parametrize("penalty", [{}, {"l2": 0.05}, {"l1": 0.1}, {"l1": 0.02, "l2": 0.02}], ids=label)
@pytest.mark.parametrize(
    "tables",
    [
        *({"method": {"name": name}} for name in ("rgem", "newton", "gem", "katyusha")),
        {"method": {"curvature": "none"}},
        {"network": {"in_flight": 1}},
        {"privacy": {"secure_sums": True}},
        {"privacy": {"secure_sums": True}, "method": {"curvature": "none"}},
    ],
    ids=str,
)
def test_no_penalty_reaches_the_thresholds_by_any_method(penalty, tables):
    outputs = fit(X, Y, ORDINAL | penalty, **tables)
    assert outputs.result.status == "converged", outputs.result.reason
    assert parameters(outputs.model) == pytest.approx(directly(**penalty), abs=1e-5)


def test_two_classes_give_the_logistic_model():
    intercept, *coefficients = reference.logistic(X, Y > 1)
    assert parameters(fit(X, 1.0 * (Y > 1), ORDINAL).model) == pytest.approx([*coefficients, -intercept], abs=1e-6)


@pytest.mark.parametrize("curvature", ["auto", "none"])
def test_a_class_of_one_row_among_raw_scales(curvature):
    y, scales = np.where(np.arange(400) == 7, 3, np.where(Y >= 3, Y + 1, Y)), np.array([1e-4, 1, 1e5])
    found = parameters(fit((X + 50) * scales, y, ORDINAL, {"curvature": curvature}).model)
    found[:3] *= scales
    found[3:] -= 50 * found[:3].sum()
    assert found == pytest.approx(directly(y=y), abs=1e-5)


def test_an_aliased_column_is_dropped_and_a_far_outlier_is_no_separation():
    outputs = fit(np.column_stack([X, X[:, 0] - 2 * X[:, 1] + 5]), Y, ORDINAL)
    assert outputs.model.aliased == ["4"] and np.delete(parameters(outputs.model), 3) == pytest.approx(
        directly(), abs=1e-5
    )
    assert outputs.model.standard_errors == pytest.approx(fit(X, Y, ORDINAL).model.standard_errors, rel=1e-5)
    far = np.vstack([X, [0, 1e9 * np.sign(directly()[1]), 0]])
    assert parameters(fit(far, np.append(Y, 4), ORDINAL).model) == pytest.approx(directly(), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("curvature", ["auto", "none"])
def test_only_a_level_at_either_end_separates(tmp_path, curvature):
    def result(outcome, **model):
        frame = FRAME.assign(group=np.where((outcome == Y) & (FRAME.index % 2 == 0), "odd", "all"))
        data = {"files": write_sites(tmp_path, frame), "formula": "y ~ x0 + group"}
        return starfed.simulate({"data": data, "model": ORDINAL | model, "method": {"curvature": curvature}})

    assert result(1).converged and result(1, separation="drop").details["rows"] == 400
    for end in (0, 4):
        assert f"group[odd] has only the class '{end}'" in result(end).details["reason"]
    kept = ~((Y == 4) & (FRAME.index % 2 == 0))
    assert parameters(result(4, separation="drop").model) == pytest.approx(directly(X=X[kept, :1], y=Y[kept]), abs=1e-5)
    ordered = fit(np.column_stack([X, Y]), Y, ORDINAL, {"curvature": curvature}).result
    assert ordered.status == "failed" and "separated" in ordered.reason
    tied = fit((Y + (np.arange(400) % 2))[:, None], Y, ORDINAL, {"curvature": curvature}).result
    assert tied.status != "converged"


def test_held_out_scores_a_path_clusters_and_a_comparison(tmp_path):
    data = {"files": write_sites(tmp_path, FRAME.assign(pair=FRAME.index)), "formula": "y ~ x0 + x1 + x2"}
    path = converged({"data": data | {"test_files": data["files"]}, "model": ORDINAL, "path": {"l2": [1.0, 0.05]}})
    assert path.details["chosen"]["l2"] == 0.05
    assert path.details["evaluation"]["overall"]["loss"] == pytest.approx(row_losses(directly(l2=0.05)).mean())
    analyses = {"all": {}, "less": {"data": {"formula": "y ~ x0"}}, "test": {"kind": "compare", "of": ["less", "all"]}}
    study = converged({"data": data, "model": ORDINAL, "analyses": analyses | {"pairs": {"data": {"cluster": "pair"}}}})
    ratio = 2 * (row_losses(directly(X=X[:, :1]), X[:, :1]).sum() - row_losses(directly()).sum())
    test = study.analyses["test"].details["comparison"]["likelihood_ratio"]
    assert (test["statistic"], test["degrees_of_freedom"]) == (pytest.approx(ratio), 2)
    errors = [study.analyses[name].model["inference"]["robust_standard_errors"] for name in ("all", "pairs")]
    assert errors[0] == pytest.approx(errors[1])


def test_a_standing_site_takes_it_and_guards_its_classes(make_study):
    hub = make_study(three_sites(FRAME.assign(y=np.digitize(Y, [1, 3]), rare=np.append(9, Y[1:])))).start().analyst()
    result = hub.run({"data": {"formula": "y ~ x0 + x1 + x2"}, "model": ORDINAL})
    assert parameters(result.model) == pytest.approx(directly(y=np.digitize(Y, [1, 3])), abs=1e-5)
    with pytest.raises(starfed.InputError, match="'rare' has a level that fewer than 3 rows hold"):
        hub.run({"data": {"formula": "rare ~ x0"}, "model": ORDINAL})


def test_a_sites_derivatives_agree_with_each_other():
    rng = np.random.default_rng(0)
    plan = Plan(design=Design(indices=(0, 2)), intercept=True, classes=list("abcde"), blocks={"threshold": 3})
    data = Observations(X, Y, rng.uniform(0.5, 2, 400), rng.normal(size=400))
    sums = model_of(ModelSettings(**ORDINAL)).site_sums(SiteRows(data, plan, lambda: data, RowMinimums()))
    x, steps = 0.1 * rng.normal(size=6), 1e-6 * np.eye(6)
    hessian = np.array([sums.gradient(x + each) - sums.gradient(x - each) for each in steps]) / 2e-6
    assert sums.gradient(x) == pytest.approx([(sums.value(x + h) - sums.value(x - h)) / 2e-6 for h in steps], rel=1e-6)
    assert sums.hessian(x) == pytest.approx(hessian, abs=1e-5) and sums.diagonal(x) == pytest.approx(hessian.diagonal())
    assert sums.hessian_times(x)(x) == pytest.approx(hessian @ x, abs=1e-5)
    with np.errstate(invalid="ignore"):
        assert np.isnan(sums.gradient(np.array([0, 0, 0, 0, -2.0, 0]))).all()  # the thresholds are out of order


@pytest.mark.parametrize(
    ("data", "model", "says"),
    [
        ({"formula": "word ~ x0"}, {}, "the classes of 'word' have no order; list them"),
        ({"formula": "y ~ x0 - 1"}, {}, "thresholds are its intercepts"),
        ({"formula": "y ~ x0", "reference": {"y": 2}}, {}, "no reference"),
        ({"formula": "x1 ~ x0"}, {}, "400 values, and an ordinal model takes 200"),
        ({"formula": "y ~ x0"}, {"link": "probit"}, "which takes 'logit'"),
        ({"formula": "y ~ x0", "positive": "> 1"}, {}, "data.positive makes two classes"),
    ],
)
def test_bad_input(tmp_path, data, model, says):
    with pytest.raises(starfed.InputError, match=says):
        starfed.simulate({"data": {"files": write_sites(tmp_path, FRAME)} | data, "model": ORDINAL | model})


@pytest.mark.parametrize(
    "outcome", ["cut(y, c(-1, 0, 1, 2, 3, 10))", 'factor(word, levels = c("none", "mild", "fair", "bad", "worst"))']
)
def test_a_formula_can_give_the_order(tmp_path, outcome):
    data = {"files": write_sites(tmp_path, FRAME), "formula": f"{outcome} ~ x0 + x1 + x2"}
    assert parameters(converged({"data": data, "model": ORDINAL}).model) == pytest.approx(directly(), abs=1e-5)
