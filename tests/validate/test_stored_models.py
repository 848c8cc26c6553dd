"""`validate` of a stored model: its predictions, how it travels, and what a site lets out about them."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.metrics import roc_auc_score

import starfed
from against_r.validate import STANDING, under_rules, with_few_events, write_by_site
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.offline.predict import predict, read_model
from starfed_agent.privacy.permit import Permit
from starfed_agent.privacy.policy import Policy
from starfed_agent.sources.file import FileSource
from starfed_core.job.data_table import Reading
from starfed_core.maths.scores.bins import SCORE_BINS, bin_of, centre_of, in_groups
from starfed_core.protocol.operations.scoring import ScorePredictions
from starfed_core.study.planning import analyses_of
from starfed_proto.study import job_from_text
from study import patients, three_sites
from support import ROOT, cli, write_job

OLD, NEW = (
    patients(450, seed).assign(site=np.repeat(["east", "north", "south"], 150), days=lambda f: f.dose + f.index / 1e3)
    for seed in (1, 2)
)


def stored(folder, data, frame=OLD, **tables):
    starfed.simulate({"data": data | {"files": write_by_site(frame, folder / "old")}} | tables, folder / "fit")
    return folder / "fit" / "model.json"


def job_for(model, files=(), **keys):
    return {
        "data": {"files": files} if files else {},
        "analyses": {"check": {"kind": "validate", "model": str(model)} | keys},
    }


def overall(result):
    assert result.status == "complete", result.reason
    return {each.statistic: each.estimate for each in result.findings.estimates if each.group == "all"}


def predicted(model, files, column="probability"):
    return np.array(
        [each for path in files for each in predict(read_model(model), ROOT / path, Reading(), "error")[column]], float
    )


def as_released(path):
    """No release stored its job."""
    path.write_text(json.dumps({key: value for key, value in json.loads(path.read_text()).items() if key != "job"}))
    return path


PRIVATE = {"bounds": {"age": [40, 70], "dose": [50, 300]}, "levels": {"y": [0, 1], "sex": ["f", "m"]}}


@pytest.mark.parametrize(
    ("data", "tables"),
    [
        ({"formula": "y ~ poly(age, 2) * sex + ns(dose, df = 3) + factor(smoker) + offset(dose / 900)"}, {}),
        ({"formula": "I(y == 1) ~ . - score - days + I(age^2)"}, {"model": {"link": "probit"}}),
        ({"label": "y", "positive": "> 0", "features": ["age", "smoker"], "categorical": ["smoker"]}, {}),
        ({"formula": "y ~ age + log(dose) + sex"} | PRIVATE, {"privacy": {"epsilon": 50.0}}),
    ],
    ids=["derived", "dot", "features", "private"],
)
@pytest.mark.one_in(4, rest="slow")
def test_a_stored_model_is_scored_by_the_predictions_of_predict(tmp_path, data, tables):
    model = as_released(stored(tmp_path, data, **tables))
    files = write_by_site(NEW.assign(further="x"), tmp_path)
    found, risks = overall(result := under_rules(job_for(model, files), Policy())), predicted(model, files)
    assert found["brier"] == pytest.approx(np.mean((risks - NEW.y) ** 2), rel=1e-10) and result.visits <= 4
    assert found["auc"] == pytest.approx(roc_auc_score(NEW.y, risks), abs=2e-4)


def test_a_model_of_the_first_release_is_scored():
    folder = ROOT / "tests" / "fixtures" / "format1"
    files = [str(folder / name) for name in ("a.csv", "b.csv")]
    cured = pd.concat(map(pd.read_csv, files)).cured == "yes"
    found = overall(under_rules(job_for(folder / "model.json", files), Policy()))
    assert found["brier"] == pytest.approx(np.mean((predicted(folder / "model.json", files) - cured) ** 2))
    assert (found["calibration_intercept"], found["calibration_slope"]) == pytest.approx((0, 1), abs=1e-4)


def test_a_released_cox_model_is_told_its_times(tmp_path):
    model = stored(tmp_path, {"formula": "Surv(days, y) ~ age + arm + strata(sex)"})
    job = job_for(model, write_by_site(OLD, tmp_path))
    expected = {"concordance": read_model(model).survival.concordance, "calibration_slope": 1}
    assert overall(under_rules(job)) == pytest.approx(expected)
    as_released(model)
    with pytest.raises(starfed.InputError, match="does not store its times"):
        LocalJob.load(job)
    job["analyses"]["check"]["outcome"] = "Surv(days, y)"
    assert overall(under_rules(job)) == pytest.approx(expected)


@pytest.mark.slow
def test_rows_that_the_model_cannot_predict_are_never_scored(tmp_path):
    old = OLD.assign(rare=1 * ((OLD.index % 9 == 0) & (OLD.y == 1)))
    model = stored(tmp_path, {"formula": "y ~ age + arm + rare"}, old, model={"separation": "drop"})
    new = NEW.assign(rare=1 * (NEW.index % 9 == 0), arm=np.where(NEW.index % 10 == 0, "other", NEW.arm))
    result = under_rules(job_for(model, files := write_by_site(new, tmp_path)))
    assert (
        result.status == "refused" and "site 'east' has 'other' in 'arm', which the model has not seen" in result.reason
    )
    result = under_rules(job_for(model, files, data={"where": "arm != 'other'"}))
    assert result.rows == ((new.arm != "other") & (new.rare == 0)).sum()
    result = under_rules(job_for(model, write_by_site(NEW.assign(rare=0, y=NEW.y + 1), tmp_path)))
    assert result.status == "refused" and "in the outcome, and the model has '0', '1'" in result.reason


@pytest.mark.slow
def test_groups_of_a_rare_outcome_do_not_flatter_the_auc(tmp_path):
    assert np.abs(with_few_events(tmp_path, sites=12, events=5, seed=0)).max() < 0.3


def test_a_hub_or_a_site_opens_no_path_and_takes_no_malformed_model():
    job = job_for(ROOT / "tests" / "fixtures" / "format1" / "model.json")
    with pytest.raises(starfed.InputError, match="which no hub or site opens"):
        job_from_text(json.dumps(job))
    carried = LocalJob.load(job).job.analyses["check"]
    assert "standard_errors" not in carried["model"] and carried["model"]["file"] == "model.json"
    for change in (
        {"coefficients": {}},
        {"design": 1},
        {"derived": {"dose": "x["}},
        {"formula": 1},
        {"loss": "x"},
    ):
        with pytest.raises(starfed.InputError, match=r"analyses\.check"):
            job_from_text(json.dumps({"analyses": {"check": carried | {"model": carried["model"] | change}}}))


@pytest.mark.slow
def test_a_model_travels_to_a_hub_and_a_decision_binds_its_coefficients(make_study, tmp_path):
    model = stored(tmp_path, {"formula": "y ~ age + arm"})
    study = make_study(three_sites(NEW.drop(columns="site")), approve="ask").start()
    job = write_job(tmp_path, job_for("fit/model.json"))
    with study.analyst() as hub:
        shown = study.review("east", id := hub.submit(job))
        assert repr(read_model(model).coefficients["age"]) in shown and "how well a model predicts its rows" in shown
        assert "EVERY ROW" not in shown and "histograms" in cli("review", study.site_file("east"), id).out
        study.approve(id)
        found = hub.result(id, tmp_path / "out").analyses["check"].details["findings"]["estimates"]
        risks = predicted(model, [study.folder / f"{name}.csv" for name in study.names])
        assert found[1][:4] == ["brier", "", "all", pytest.approx(np.mean((risks - NEW.y) ** 2), rel=1e-10)]
        model.write_text(json.dumps(json.loads(model.read_text()) | {"intercept": 0.125}))
        assert "0.125" in study.review("east", hub.submit(job))


@pytest.fixture
def east(tmp_path):
    """The analysis of a stored model, and a standing site's rows under its plan."""
    local = LocalJob.load(
        job_for(stored(tmp_path, {"formula": "y ~ dose + smoker + sex"}), write_by_site(NEW, tmp_path))
    )
    analysis = analyses_of(local.job)["check"]
    manifest = analysis.manifest(False)
    return analysis, FileSource("east", tmp_path / "east.csv", STANDING).prepare(manifest.setup, manifest.fixed.plan)


def test_a_site_scores_no_other_model_than_that_of_the_job(east):
    permit = Permit.of(east[0], STANDING, False)
    plan, point = permit.manifest.fixed
    permit.check_setup(permit.setup.model_copy(update={"plan": plan}))
    permit.check_reply(ScorePredictions(point), set())
    with pytest.raises(starfed.InputError, match="the stored model differs"):
        permit.check_setup(permit.setup.model_copy(update={"plan": plan.model_copy(update={"scale": [1e-3, 1, 1]})}))
    with pytest.raises(starfed.InputError, match="other coefficients"):
        permit.check_reply(ScorePredictions(point * 1.001), set())


def test_sums_that_one_row_would_fill_hold_only_what_the_histograms_do(east):
    highest = NEW.dose[:150].nlargest(2).mean()
    gentle = east[1].scored_at(np.array([[-highest, 1, 0, 0]]) / 200)
    sums = east[1].scored_at(np.array([[-highest, 1, 0, 0]])).scores(with_own=True)
    negatives, positives = sums.histograms.reshape(2, -1)
    risks = expit(centre_of(np.arange(SCORE_BINS)))
    assert sums.coarse and sums.squared_error == pytest.approx(negatives @ risks**2 + positives @ (1 - risks) ** 2)
    assert sums.missed == 0 and sums.histograms[sums.histograms > 0].min() >= 3
    assert not gentle.scores(with_own=True).coarse and gentle.calibration_sums(np.array([[0.0, 200.0]])).coarse


def test_a_small_cell_of_a_predictor_with_few_values_is_in_no_exact_sum(east):
    rows, point = east[1], np.array([[0.0, 0.0, 1.0, 0.5]])
    data = rows._site.data
    cell = np.flatnonzero((data.matrix[:, 2] > 0) & (data.matrix[:, 3] > 0))
    labels = np.where(np.isin(np.arange(150), cell), 0.0, data.labels)
    labels[cell[0]] = 1.0
    assert not rows.scored_at(point).scores(False).coarse
    sums = rows._over(replace(rows._site, data=replace(data, labels=labels))).scored_at(point).scores(False)
    assert sums.coarse and not sums.histograms.reshape(2, -1)[1, bin_of(np.array([1.25])).item() :].any()


@pytest.mark.parametrize("rows", [3, 5, 8, 100])
def test_no_two_histograms_of_the_same_rows_have_counts_that_differ_by_less_than_a_group(rows):
    rng, below = np.random.default_rng(rows), {0}
    for _ in range(50):
        bins = bin_of(np.round(rng.standard_cauchy(rows) * 3, rng.integers(-1, 3)))
        grouped = in_groups(bins, 3)
        assert bins.min() <= grouped.min() <= grouped.max() <= bins.max()
        assert (np.diff(grouped[np.argsort(bins, kind="stable")]) >= 0).all()
        below |= set(np.cumsum(np.bincount(grouped)).tolist())
    assert np.diff(sorted(below)).min() >= 3
