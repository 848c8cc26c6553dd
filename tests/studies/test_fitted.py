"""`fitted(NAME)`: each row's prediction by another fit of the study, against the same column made by statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from papers import fit, visits
from propensity import COHORT, IPW, PS, WEIGHTED, assert_weighted_answer, pooled_scores, with_weights
from statsmodels.stats.weightstats import DescrStatsW

import starfed
from against_r import fitted, written
from starfed_core.results.findings import Estimate
from support import cli, converged, shards, write_sites


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return {"files": write_sites(tmp_path_factory.mktemp("sites"), COHORT)}


@pytest.mark.parametrize("privacy", [{}, {"secure_sums": True}], ids=["plain", "secure"])
def test_propensity_weights_give_robust_errors_and_an_effective_sample_size(data, privacy):
    study = converged({"data": data, "privacy": privacy, "analyses": {"weighted": WEIGHTED, "ps": PS}})
    assert_weighted_answer(own := study.analyses["weighted"])
    notes = "\n".join(own.details["notes"])
    assert "treat the weights from fitted(ps) as known" in notes and "effective sample size of" in notes
    assert visits(study) == visits(own) + visits(study.analyses["ps"]) and not study.details["notes"]
    assert "fitted" not in own.details["job"]["data"]


def test_it_stands_in_terms_offsets_labels_conditions_and_other_fits(data):
    controls = fit("score ~ poly(age, 2) + log(dose) + factor(ward)", {"where": "arm == 'placebo'"}, loss="squared")
    analyses = {"ps": PS, "risk-1": controls} | {
        "term": fit("y ~ arm + qlogis(fitted(ps)) + ward"),
        "strata": fit("y ~ arm + cut(fitted(ps), c(0, 0.4, 0.6, 1))"),
        "trimmed": fit("y ~ arm", {"where": "fitted(ps) > 0.3 & age > 35"}),
        "residual": fit("I(score - fitted(`risk-1`)) ~ arm", loss="squared"),
        "offset": fit("visits ~ arm + offset(log(fitted(ps)))", loss="poisson"),
        "nested": fit("score ~ scale(fitted(term)) + fitted(offset)", loss="squared"),
        "described": {"kind": "describe", "data": {"features": ["age"], "where": "fitted(ps) > 0.3"}},
    }
    study, frame = converged({"data": data, "analyses": analyses}), COHORT.assign(p=pooled_scores(COHORT))
    frame["risk"] = (
        smf.ols("score ~ age + I(age**2) + np.log(dose) + C(ward)", frame.query("arm == 'placebo'"))
        .fit()
        .predict(frame)
    )
    frame["band"] = np.digitize(frame.p, [0.4, 0.6])
    known = frame.dropna(subset="p")
    pooled = {
        "term": smf.logit("y ~ arm + np.log(p / (1 - p)) + ward", known).fit(disp=0),
        "strata": smf.logit("y ~ arm + C(band)", known).fit(disp=0),
        "trimmed": smf.logit("y ~ arm", known.query("p > 0.3 and age > 35")).fit(disp=0),
        "residual": smf.ols("I(score - risk) ~ arm", frame).fit(),
        "offset": smf.glm("visits ~ arm", known, family=sm.families.Poisson(), offset=np.log(known.p)).fit(tol=1e-13),
    }
    for name, own in pooled.items():
        found = study.analyses[name]
        assert found.details["rows"] == own.nobs, name
        assert found.model["coefficients"]["arm[placebo]"] == pytest.approx(own.params["arm[T.placebo]"], abs=1e-5)
        assert found.model["inference"]["errors"] == "model"
    known = known.assign(a=pooled["term"].predict(known), b=pooled["offset"].fittedvalues)
    nested = smf.ols("score ~ I((a - a.mean()) / a.std()) + b", known).fit()
    assert list(study.analyses["nested"].model["coefficients"].values()) == pytest.approx(list(nested.params[1:]), 1e-4)
    assert study.analyses["described"].details["rows"] == (frame.p > 0.3).sum()


def test_kinds_that_rest_on_a_weighted_fit_take_its_weights(data):
    analyses = {"ps": PS, "weighted": WEIGHTED, "effect": {"kind": "margins", "of": "weighted", "variable": "arm"}}
    analyses["sites"] = {"kind": "heterogeneity", "of": "weighted", "term": "arm[placebo]"}
    analyses["check"] = {"kind": "validate", "of": "weighted", "folds": "sites"}
    study, frame = converged({"data": data, "analyses": analyses}), with_weights(COHORT)
    risks = frame.groupby("arm").apply(lambda own: np.average(own.y, weights=own.w))
    assert estimate(study, "effect", "difference") == pytest.approx(risks["placebo"] - risks["drug"], abs=1e-6)
    first = frame.loc[: shards(len(COHORT))[0][-1]]
    own = smf.glm("y ~ arm", first, family=sm.families.Binomial(), var_weights=first.w).fit(cov_type="HC0")
    assert estimate(study, "sites", "site") == pytest.approx(own.params.iloc[1], abs=1e-5)
    assert estimate(study, "sites", "site", "std_error") == pytest.approx(own.bse.iloc[1], rel=1e-4)
    assert study.analyses["check"].details["rows"] == len(frame)
    assert all("as known" in " ".join(study.analyses[name].details["notes"]) for name in ("effect", "sites", "check"))
    assert visits(study) <= visits(study.analyses["ps"]) + visits(study.analyses["weighted"]) + 3


def test_tables_show_the_balance_before_and_after(data, tmp_path):
    table = {"kind": "table", "columns": ["age", "fitted(ps)"], "by": "arm"}
    before, after = (table | {"data": own} for own in ({"where": "!is.na(fitted(ps))"}, {"weights": IPW}))
    study = starfed.simulate({"data": data, "analyses": {"ps": PS, "before": before, "after": after}}, tmp_path)
    frame, shown = with_weights(COHORT), pd.read_csv(tmp_path / "balance.csv", index_col="term")
    for name, weights in (("before", 1 + 0 * frame.w), ("after", frame.w)):
        arms = [DescrStatsW(own.age, weights[own.index], ddof=1) for _, own in frame.groupby("arm")]
        smd = abs(arms[0].mean - arms[1].mean) / np.sqrt((arms[0].var + arms[1].var) / 2)
        assert estimate(study, name, "smd") == pytest.approx(smd, rel=2e-3)
        assert shown[f"{name} ({name})"].age == pytest.approx(smd, rel=2e-3)
    assert estimate(study, "after", "smd") < 0.1 * estimate(study, "before", "smd")
    assert estimate(study, "after", "ess") == pytest.approx(frame.w.sum() ** 2 / (frame.w**2).sum(), rel=1e-5)


def estimate(study, name, statistic, figure="estimate"):
    rows = (Estimate(*each) for each in study.analyses[name].details["findings"]["estimates"])
    return next(getattr(each, figure) for each in rows if each.statistic == statistic)


def test_rows_that_the_fit_left_out_need_a_prediction_only_if_they_are_used(tmp_path):
    frame = COHORT.assign(dose=COHORT.dose * (COHORT.index % 10 > 0), ward=COHORT.ward.where(COHORT.index % 7 > 0, "x"))
    ps = fit("arm ~ log(dose) + factor(ward)", {"where": "dose > 0 & ward != 'x'", "positive": "drug"})
    analyses = {"ps": ps, "all": WEIGHTED, "dosed": fit("y ~ arm", {"weights": IPW, "where": "dose > 0"})}
    study = starfed.simulate({"data": {"files": write_sites(tmp_path, frame)}, "analyses": analyses})
    assert "it is not a finite number" in study.analyses["all"].details["reason"]
    assert study.analyses["dosed"].details["rows"] == study.analyses["ps"].details["rows"]


def test_weights_that_take_the_probability_of_the_other_arm_get_a_warning(data):
    study = converged({"data": data, "analyses": {"ps": fit("arm ~ age"), "weighted": WEIGHTED}})
    (warning,) = study.details["notes"]
    assert "the probability that arm is 'placebo'" in warning and 'data.positive = "drug"' in warning


def test_a_stored_model_predicts_unless_its_terms_need_another(data, tmp_path):
    analyses = {"ps": PS, "weighted": WEIGHTED, "term": fit("y ~ fitted(ps)"), "apart": fit("I(age > 50) ~ age")}
    analyses["after"] = fit("y ~ fitted(apart)")
    study = starfed.simulate({"data": data, "analyses": analyses}, tmp_path)
    assert study.analyses["after"].details["reason"] == "it rests on 'apart', which ended as failed"
    assert visits(study.analyses["after"]) == 0
    assert cli("predict", tmp_path / "weighted", data["files"][0]).code == 0
    refused = cli("predict", tmp_path / "term", data["files"][0])
    assert refused.code == 2 and "fitted(ps) is known only within its study" in refused.err
    scored = {"kind": "validate", "model": str(tmp_path / "term" / "model.json")}
    with pytest.raises(starfed.InputError, match="of 'ps', which only its own study had"):
        starfed.simulate({"data": data, "analyses": {"ps": fit("y ~ age"), "scored": scored}})


def using(model):
    return {"analyses": {"ps": model, "a": WEIGHTED}}


@pytest.mark.parametrize(
    ("job", "says"),
    [
        (WEIGHTED, r"fitted\(\) names 'ps', which must be another fit of the same study"),
        (fit("y ~ age", {"where": "fitted(ps) > 0.1"}), "must be another fit of the same study"),
        ({"analyses": {"pss": PS, "a": WEIGHTED}}, "analyses.a: .* 'ps', which is no analysis; did you mean 'pss'"),
        (using(fit("arm ~ fitted(a)")), "circle, in which ps rests on a rests on ps"),
        ({"data": {"weights": IPW}, "analyses": {"ps": PS}}, r"ps rests on ps; a key of the job's own \[data\]"),
        (using({"kind": "compare", "of": ["a", "a"]}), "circle"),
        (using({"kind": "describe"}), "needs a fit, and 'ps' is of the kind 'describe'"),
        (using(fit("Surv(days, y) ~ age")), "one mean or probability for each row"),
        (using(fit("ward ~ age", loss="multinomial")), "one mean or probability for each row"),
        (using(fit("ward ~ age", loss="ordinal")), "one mean or probability for each row"),
        (using(fit("arm ~ age", loss="hinge", l2=0.1)), "one mean or probability for each row"),
        (
            {
                "analyses": {
                    "ps": PS,
                    "a": fit("y ~ fitted(ps)"),
                    "m": {"kind": "margins", "of": "a", "variable": "age"},
                }
            },
            "the model has no variable 'age'",
        ),
        (using(fit("arm ~ . - y")), "needs a fit that lists its terms"),
        ({"analyses": {"ps": PS, "a": fit("y ~ fitted(ps-1)")}}, "takes the name of an analysis"),
        ({"analyses": {"ps": PS, "a": fit("y ~ arm", {"weights": "1 / fitted(ps"})}}, "data.weights, character"),
        ({"analyses": {"ps": PS, "a": fit("y ~ arm", {"weights": "scale(fitted(ps))"})}}, "cannot give weights"),
        ({"analyses": {"ps": PS, "a": fit("y ~ arm", {"fitted": {}})}}, "unknown key 'data.fitted'"),
        (
            {"analyses": {"ps": PS, "a": WEIGHTED, "b": WEIGHTED, "t": {"kind": "compare", "of": ["a", "b"]}}},
            "weights from fitted.., which give no likelihood",
        ),
        (
            {
                "privacy": {"epsilon": 1.0},
                "data": {"bounds": {"age": [30, 85]}, "levels": {"y": [0, 1]}},
                "analyses": {"ps": fit("y ~ age"), "a": fit("y ~ age", {"where": "fitted(ps) > 0.5"})},
            },
            "does not go with privacy.epsilon",
        ),
    ],
)
def test_what_the_job_alone_shows_is_refused_before_any_file_is_opened(job, says):
    with pytest.raises(starfed.InputError, match=says):
        starfed.simulate(job | {"data": job.get("data", {}) | {"files": ["absent.csv"]}})


@pytest.mark.slow
def test_a_few_propensity_studies_agree_with_r(tmp_path):
    if not written.has_r():
        pytest.skip("Rscript is not installed with its packages")
    fitted.fit_in_r(studies := fitted.every_study()[::9], tmp_path)
    assert [fitted.differences(each, tmp_path)[0] for each in studies] == [[]] * len(studies)
