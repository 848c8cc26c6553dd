"""`validate` of a study's fit: the fits without each fold, and what they cannot give."""

import copy

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import fsolve
from scipy.special import expit

import starfed
from against_r.validate import STANDING, Case, differences, faults, has_r, score_in_r, under_rules, write_by_site
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.policy import Policy
from starfed_core.protocol.disclosure import PER_ROW, Disclosure
from starfed_core.study.planning import analyses_of
from starfed_core.study.study import run_of
from starfed_simulation.world import World
from study import patients

FRAME = patients(600, seed=5).assign(site=np.repeat(["east", "north", "south"], [150, 120, 330]))
CASES = [
    Case("logistic", "raw", "sites", "weighted", 0),
    Case("probit", "curved", "folds", "secure", 1),
    Case("poisson", "crossed", "stored", "plain", 2),
    Case("cox", "crossed", "folds", "plain", 3),
]


def study(folder, formula, frame=FRAME, data=None, model=None, **keys):
    main = {"data": {"formula": formula} | (data or {}), "model": model or {}}
    check = {"kind": "validate", "of": "main"} | keys
    return {"data": {"files": write_by_site(frame, folder)}, "analyses": {"main": main, "check": check}}


def scores(result):
    return {(each.statistic, each.group): each.estimate for each in result.findings.estimates}


def brier(frame, by, predict):
    parts = [(predict(frame[by != each], frame[by == each]) - frame.y[by == each]) ** 2 for each in set(by)]
    return np.concatenate(parts).mean()


def logistic(formula):
    return lambda train, test: smf.logit(formula, train).fit(disp=0, tol=1e-12).predict(test)


@pytest.mark.slow
@pytest.mark.skipif(not has_r(), reason="R with pROC is not installed")
def test_scores_equal_those_of_r_on_the_pooled_rows(tmp_path):
    score_in_r(CASES, tmp_path)
    for case in CASES:
        assert not faults(differences(case, under_rules(case.job(tmp_path), Policy()), tmp_path)), case
    found = differences(CASES[0], result := under_rules(CASES[0].job(tmp_path)), tmp_path)
    assert faults(found).keys() <= {"auc", "auc error"} and found["auc"] < 0.003 and result.visits <= 8


def test_a_study_gives_its_curves_and_needs_no_visit_after_its_fit_but_the_scores(tmp_path):
    result = starfed.simulate(study(tmp_path, "y ~ age + dose + arm", folds="sites"), tmp_path / "out")
    assert result.details["visits"] <= result.analyses["main"].details["visits"] + 2
    roc, calibration = result.analyses["check"].details["findings"]["figures"]
    statistic, _, group, area, *_ = result.analyses["check"].details["findings"]["estimates"][0]
    assert (statistic, group) == ("auc", "all") and len(roc["series"]) == 4
    assert np.trapezoid(roc["series"][0]["y"], roc["series"][0]["x"]) == pytest.approx(area, abs=2e-3)
    tenths = calibration["series"][0]
    assert len(tenths["y"]) == 10 and np.mean(tenths["y"]) == pytest.approx(FRAME.y.mean(), abs=5e-3)
    assert "\nbrier,,north," in (tmp_path / "out" / "check" / "estimates.csv").read_text()


def test_drawn_folds_keep_clusters_whole_and_each_row_is_predicted_without_its_fold(tmp_path):
    frame = FRAME.assign(person=FRAME.index // 3)
    job = study(tmp_path, "y ~ age + dose", frame, {"cluster": "person"}, folds=4)
    local = LocalJob.load(job)
    setup = analyses_of(local.job)["check"].manifest(False).setup
    folds = np.concatenate([each.exposure(setup).folds.numbers for each in local.sources().values()])
    assert set(folds) == {0, 1, 2, 3} and not np.ptp(folds.reshape(-1, 3), axis=1).any()
    result = under_rules(job, Policy())
    assert scores(result)["brier", "all"] == pytest.approx(brier(frame, folds, logistic("y ~ age + dose")), rel=1e-8)
    assert "cluster" in result.warnings[0]


@pytest.mark.parametrize("folds", ["sites", "fold"])
@pytest.mark.one_in(2, rest="slow")
def test_a_penalised_fit_is_standardised_anew_without_each_fold(tmp_path, folds):
    frame = FRAME.assign(fold=FRAME.index % 3, dose=FRAME.dose * np.where(FRAME.site == "east", 3, 1))

    def ridge(train, test):
        own = train[["age", "dose"]]
        X, new = (((each[own.columns] - own.mean()) / own.std(ddof=0)).assign(one=1).values for each in (train, test))
        best = fsolve(lambda x: (expit(X @ x) - train.y.values) @ X / len(X) + [0.2, 0.2, 0] * x, np.zeros(3))
        return expit(new @ best)

    job = study(tmp_path, "y ~ age + dose", frame, model={"l2": 0.2, "standardize": True}, folds=folds)
    expected = brier(frame, frame.site if folds == "sites" else frame.fold, ridge)
    assert scores(under_rules(job, Policy()))["brier", "all"] == pytest.approx(expected, rel=1e-6)


def test_columns_that_are_collinear_in_all_rows_are_dropped_from_every_fit(tmp_path):
    job = study(tmp_path, "y ~ age + dose + I(age + dose)", folds="sites")
    expected = brier(FRAME, FRAME.site, logistic("y ~ age + dose"))
    assert scores(under_rules(job, Policy()))["brier", "all"] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("column", "named"),
    [
        (np.where((FRAME.site == "north") & (FRAME.index % 2 == 0), "a", FRAME.arm), "'own[a]'"),
        (np.where(FRAME.site == "north", FRAME.dose, 7.0), "'own'"),
    ],
    ids=["level", "number"],
)
@pytest.mark.one_in(2, rest="slow")
def test_a_site_with_a_term_of_its_own_gets_no_score_and_there_is_no_overall_one(tmp_path, column, named):
    frame = FRAME.assign(own=column)
    result = under_rules(study(tmp_path, "y ~ age + own", frame, folds="sites"))
    assert result.status == "incomplete"
    assert f"without site 'north', the other rows do not determine {named}," in result.reason
    assert {group for _, group in scores(result)} == {"east", "south"}
    east = frame[frame.site == "east"]
    expected = ((logistic("y ~ age + own")(frame[frame.site != "east"], east) - east.y) ** 2).mean()
    assert scores(result)["brier", "east"] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("is_whole", [False, True])
@pytest.mark.one_in(2, rest="slow")
def test_a_separated_fold_is_named_and_nothing_is_scored(tmp_path, is_whole):
    frame = FRAME.assign(fold=FRAME.index % 3)
    is_rare = (frame.index % 10 == 0) & ((frame.y == 1) | (frame.fold == 2))
    own = np.where(frame.fold == 2, frame.smoker, frame.y) + frame.dose / 2000 if is_whole else 1 * is_rare
    result = under_rules(study(tmp_path, "y ~ age + own", frame.assign(own=own), folds="fold"), Policy())
    assert result.status == "incomplete" and "without fold '2', the other rows are separated along" in result.reason
    assert "'own'" in result.reason and not result.findings.estimates and result.visits <= 14
    assert [row[1] == "Certified" for row in result.findings.tables[0].rows] == [True, True, False]


def test_a_site_with_one_outcome_or_perfect_predictions_has_only_the_scores_that_exist(tmp_path):
    y = np.select([FRAME.site == "east", FRAME.site == "north"], [0, 1 * (FRAME.age > 60)], FRAME.y)
    found = scores(result := under_rules(study(tmp_path, "y ~ age", FRAME.assign(y=y), folds="sites"), STANDING))
    assert result.status == "complete" and found["auc", "north"] == 1
    assert {key for key, value in found.items() if value is None} == {
        *((each, "east") for each in ("auc", "calibration_intercept", "calibration_slope")),
        ("calibration_slope", "north"),
    }


def test_a_curve_of_too_few_steps_is_not_drawn(tmp_path):
    ranks = FRAME.groupby("site").age.rank(method="first")
    y = np.where(FRAME.site == "north", ranks.isin([1, 100, 105, 110, 120]), FRAME.y)
    roc = under_rules(study(tmp_path, "y ~ age + dose", FRAME.assign(y=1 * y), folds="sites")).findings.figures[0]
    assert [each.label.split()[0] for each in roc.series] == ["All", "east", "south"] and "'north'" in roc.notes[1]


@pytest.mark.slow
def test_proportions_are_scored_as_their_trials(tmp_path):
    rng = np.random.default_rng(0)
    frame = FRAME[::4].assign(n=rng.integers(1, 6, 150))
    frame["sick"] = rng.binomial(frame.n, expit((frame.age - 58) / 20))
    single = frame.loc[frame.index.repeat(frame.n)]
    single = single.assign(y=1 * (single.groupby(level=0).cumcount() < single.sick))
    pooled = under_rules(study(tmp_path / "a", "cbind(sick, n - sick) ~ age + dose", frame, folds="sites"), Policy())
    apart = under_rules(study(tmp_path / "b", "y ~ age + dose", single, folds="sites"), Policy())
    for one, other in zip(pooled.findings.estimates, apart.findings.estimates, strict=True):
        assert one[:3] == other[:3] and one.estimate == pytest.approx(other.estimate, rel=1e-6)
        assert (one.std_error or 0) == pytest.approx(other.std_error or 0, rel=1e-4)


@pytest.mark.slow
def test_it_goes_on_without_a_site_that_leaves_as_it_is_scored(tmp_path):
    job = study(tmp_path, "y ~ age + dose", folds="sites")
    result = starfed.simulate(job | {"network": {"min_agents": 2}, "faults": {"leaves_after": {"north": 5}}})
    found = {(each[0], each[2]): each[3] for each in result.analyses["check"].details["findings"]["estimates"]}
    rest = FRAME[FRAME.site != "north"]
    assert result.status == "partial" and ("brier", "north") not in found
    assert found["brier", "all"] == pytest.approx(brier(rest, rest.site, logistic("y ~ age + dose")), rel=1e-8)


@pytest.mark.parametrize("has_ended", [False, True])
@pytest.mark.one_in(2, rest="slow")
def test_a_study_that_resumes_gives_the_same_scores(tmp_path, has_ended):
    local, states = LocalJob.load(study(tmp_path, "y ~ age + dose", folds=3)), []
    first, second = (run_of(local.job, ["east", "north", "south"]) for _ in range(2))
    whole = first.outputs(World(first, local.sources()).play(lambda _: states.append(copy.deepcopy(first.snapshot()))))
    second.resume(first.snapshot() if has_ended else states[len(states) // 2])
    resumed = second.outputs(World(second, local.sources()).play())
    assert resumed.analyses["check"].result.findings == whole.analyses["check"].result.findings is not None


def test_review_names_only_what_can_leave(tmp_path):
    for folds in (5, "sites"):
        sent = analyses_of(LocalJob.load(study(tmp_path, "y ~ age", folds=folds)).job)["check"].manifest(False)
        assert Disclosure.PREDICTION_SCORES in sent.disclosures and not PER_ROW & sent.disclosures
        assert (Disclosure.FOLD_SUMS in sent.disclosures) == (folds == 5)


SECURE = {"privacy": {"secure_sums": True}}


@pytest.mark.parametrize(
    ("main", "keys", "tables", "cause"),
    [
        ({}, {"of": []}, {}, "either one fit"),
        ({}, {"folds": 1}, {}, "folds: should be greater"),
        ({}, {"data": {"where": "age > 50"}}, {}, "those of 'main'"),
        ({}, {"folds": "sites"}, SECURE, "secure sums hide"),
        ({}, {"by_site": True}, SECURE, "secure sums hide"),
        ({}, {}, {"privacy": {"epsilon": 1.0}}, "privacy.epsilon"),
        ({"kind": "describe"}, {}, {}, "'main' is no fit"),
        ({"model": {"loss": "multinomial"}}, {}, {}, "multinomial loss does not predict"),
        ({"model": {"firth": True}}, {}, {}, "Firth"),
        ({"path": {"l1": "auto", "folds": 5}}, {}, {}, "chooses its penalty"),
        ({"data": {"formula": "y ~ age + site()"}}, {"folds": "sites"}, {}, r"site\(\) among its terms"),
    ],
)
def test_what_the_job_alone_shows_is_refused_at_once(main, keys, tables, cause):
    data = {"formula": "y ~ age"} | ({"bounds": {"age": [30, 85]}} if tables.get("privacy", {}).get("epsilon") else {})
    data |= {"levels": {"y": [0, 1]}}
    analyses = {"main": main, "check": {"kind": "validate", "of": "main"} | keys}
    with pytest.raises(starfed.InputError, match=rf"analyses\.check: .*{cause}"):
        LocalJob.load({"data": data, "analyses": analyses} | tables)


def test_under_secure_sums_a_column_of_folds_may_not_name_the_sites(tmp_path):
    result = under_rules(study(tmp_path, "y ~ age", FRAME.assign(own=FRAME.site), folds="own") | SECURE, Policy())
    assert result.status == "refused" and "every fold needs rows at 3 sites" in result.reason
