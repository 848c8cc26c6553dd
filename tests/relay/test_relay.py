"""The relay on the simulator: its visits and hours, and its answers against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from wards import DAILY, RELAY, TERMS, assert_as_pooled, cohort, dealt

import starfed
from benchmarks.relay import trial
from support import converged, fit, flat, leaves, make_data, weights_of

FRAME = cohort()
LABELS = {"logistic": "y", "poisson": "stays", "squared": "score"}


def job_of(files, formula=f"y ~ {TERMS}", model=None, faults=DAILY, **data):
    return {
        "data": {"files": files, "formula": formula} | data,
        "model": model or {},
        "method": RELAY,
        "faults": faults,
    }


@pytest.mark.one_in(3, rest="sweep")
@pytest.mark.parametrize("loss", LABELS)
@pytest.mark.parametrize("by", [*(pytest.param(each, marks=pytest.mark.slow) for each in ("ward", "lab")), "label"])
def test_twenty_sites_that_are_online_an_hour_a_day(tmp_path, loss, by):
    files, _ = dealt(tmp_path, FRAME, by=LABELS[loss] if by == "label" else by)
    result = converged(job_of(files, formula := f"{LABELS[loss]} ~ {TERMS}", {"loss": loss}))
    details = result.details
    assert details["visits"] <= 5 and details["seconds"] <= 120 * 3600
    assert (
        details["certificate"]["kind"] == "stale replies" and details["certificate"]["standard_errors_within"] == 0.005
    )
    assert any("0.5%" in note for note in details["notes"])
    assert_as_pooled(result.model, formula, loss, FRAME)


@pytest.mark.parametrize("pick", [np.argmax, np.argmin])
@pytest.mark.parametrize("by", ["lab", "y"])
def test_one_slow_site_is_visited_three_times(tmp_path, pick, by):
    files, rows = dealt(tmp_path, FRAME, 6, by)
    result = converged(job_of(files, faults={"latency": [3600 if at == pick(rows) else 0.01 for at in range(6)]}))
    assert result.details["agents"][f"s{pick(rows):03}"]["visits"] <= 3
    assert_as_pooled(result.model, f"y ~ {TERMS}", "logistic", FRAME)


@pytest.mark.slow
@pytest.mark.parametrize("agents", [200, pytest.param(1000, marks=pytest.mark.sweep)])
def test_many_agents_of_which_a_tenth_can_be_reached(agents):
    X, y = make_data(rows=20 * agents, features=6, raw=True)
    X, y = X[order := np.argsort(X[:, 0])], y[order]
    faults = {"online_seconds": 3600, "every_seconds": 36000, "windows": "random"}
    outputs, pooled = fit(X, y, method=RELAY, sites=agents, faults=faults), sm.Logit(y, sm.add_constant(X)).fit(disp=0)
    assert outputs.result.seconds <= 200 * 3600 and outputs.result.certificate.kind == "stale replies"
    assert np.abs((weights_of(outputs) - pooled.params) / pooled.bse).max() < 1e-4


def test_interactions_weights_and_offsets_cost_no_waiting(tmp_path):
    files, formula = dealt(tmp_path, FRAME)[0], "stays ~ age * arm + ward * lab"
    result = converged(job_of(files, f"{formula} + offset(log(years))", {"loss": "poisson"}, weights="weight"))
    assert result.details["visits"] <= 4
    assert_as_pooled(result.model, formula, "poisson", FRAME, exposure=FRAME.years, var_weights=FRAME.weight)


@pytest.mark.parametrize(("loss", "seed"), [("logistic", 34), ("logistic", 71), ("logistic", 90), ("poisson", 56)])
def test_a_slow_site_that_alone_fixes_some_coefficient(tmp_path, loss, seed):
    outcome = trial("one slow site", loss, seed, tmp_path / "rows.csv")
    assert outcome.visits <= 3 and outcome.of_coefficients < 1e-4 and outcome.of_errors < 0.005


def assert_as_default(job, kind, most_visits):
    """The default method is checked against R and statsmodels elsewhere."""
    result, expected = converged(job), converged(job | {"method": {}, "faults": {}}).model
    assert result.details["certificate"]["kind"] == kind and result.details["visits"] <= most_visits
    for key, tolerance in (("coefficients", 1e-4), ("standard_errors", 5e-3)):
        own, other = (dict(leaves(each.get(key, {}))) for each in (result.model, expected))
        assert own == pytest.approx(other, rel=tolerance)
    return result


@pytest.mark.one_in(2, rest="sweep")
@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "model", "kind", "most_visits"),
    [
        (f"y ~ {TERMS}", {"l2": 1e-3, "standardize": True}, "stale replies", 5),
        ("y ~ 0 + ward + age", {}, "stale replies", 5),
        ("y ~ poly(age, 3) + scale(lab) + ward", {}, "stale replies", 6),
        (f"episodes ~ {TERMS}", {"loss": "poisson", "dispersion": "estimated"}, "stale replies", 5),
        (f"y ~ {TERMS} + I(2 * age)", {}, "stale replies", 8),
        (f"y ~ {TERMS}", {"l1": 5e-3, "standardize": True}, "curvature", 5),
        (f"y ~ {TERMS}", {"constraint": "nonnegative"}, "curvature", 5),
        (f"y ~ {TERMS}", {"link": "probit"}, "curvature", 5),
        (f"cost ~ {TERMS}", {"loss": "gamma"}, "curvature", 5),
        (f"grade ~ {TERMS}", {"loss": "ordinal"}, "curvature", 5),
        (f"grade ~ {TERMS}", {"loss": "multinomial"}, "curvature", 5),
        ("Surv(days, died) ~ age + lab + arm", {}, "curvature", 6),
        (f"score ~ {TERMS}", {"loss": "huber"}, "curvature", 8),
        (f"episodes ~ {TERMS}", {"loss": "negative_binomial"}, "curvature", 14),
        (f"y ~ {TERMS}", {"firth": True}, "stationarity", 14),
    ],
    ids=str,
)
def test_every_smooth_model(tmp_path, formula, model, kind, most_visits):
    assert_as_default(job_of(dealt(tmp_path, FRAME, 8)[0], formula, model), kind, most_visits)


@pytest.mark.slow
def test_a_study_takes_the_visits_of_its_longest_fit(tmp_path):
    files, _ = dealt(tmp_path, FRAME)
    analyses = {loss: {"data": {"formula": f"{LABELS[loss]} ~ {TERMS}"}, "model": {"loss": loss}} for loss in LABELS}
    analyses |= {
        "smaller": {"data": {"formula": "y ~ age"}},
        "test": {"kind": "compare", "of": ["smaller", "logistic"]},
    }
    study = {
        "data": {"files": files},
        "method": RELAY,
        "faults": DAILY,
        "analyses": analyses | {"all": {"kind": "describe"}},
    }
    result = converged(study)
    assert result.details["visits"] <= 5 and result.details["seconds"] <= 120 * 3600
    for loss, label in LABELS.items():
        assert_as_pooled(result.analyses[loss].model, f"{label} ~ {TERMS}", loss, FRAME)


@pytest.mark.slow
def test_a_study_mixes_the_relay_with_methods_that_wait_or_take_turns(tmp_path):
    methods = {"relay": RELAY, "default": {}, "turns": {"name": "saga", "tolerance": 1e-8}}
    study = job_of(
        dealt(tmp_path, FRAME, 4)[0], "y ~ age", {"l2": 0.1, "standardize": True}, {"latency": [1, 5, 90, 2]}
    )
    result = converged(study | {"method": {}, "analyses": {name: {"method": keys} for name, keys in methods.items()}})
    for name in ("relay", "turns"):
        assert flat(result.analyses[name].model) == pytest.approx(flat(result.analyses["default"].model), rel=1e-3)


@pytest.mark.parametrize("seed", range(2))
def test_lost_late_and_repeated_replies_and_crashes_change_nothing(tmp_path, seed):
    chances = {f"{each}_probability": 0.1 for each in ("lost_reply", "late_reply", "repeated_reply", "crash", "outage")}
    job = job_of(dealt(tmp_path, FRAME, 7)[0], faults=chances | {"response_probability": 0.7, "latency_spread": 2.0})
    result = converged(job | {"method": RELAY | {"seed": seed}, "network": {"patience": 1e6}})
    assert_as_pooled(result.model, f"y ~ {TERMS}", "logistic", FRAME)


@pytest.mark.parametrize(
    ("label", "said"),
    [(FRAME.age > 60, "the data are perfectly separated"), (FRAME.y * (FRAME.ward != "a"), "ward[a]")],
    ids=["completely", "by a level"],
)
def test_separated_data_are_named_and_never_certified(tmp_path, label, said):
    details = starfed.simulate(job_of(dealt(tmp_path, FRAME.assign(y=1 * label), 8)[0])).details
    assert details["status"] == "failed" and said in details["reason"] and details["certificate"] is None


def test_a_site_that_never_returns_leaves_no_certificate_from_its_early_reply(tmp_path):
    job = job_of(dealt(tmp_path, FRAME, 8)[0], faults=DAILY | {"leaves_after": {"s003": 2}})
    details = starfed.simulate(job).details
    assert details["status"] == "incomplete" and "'s003'" in details["reason"]


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"privacy": {"secure_sums": True}}, "needs single sites' replies"),
        ({"method": RELAY | {"curvature": "none"}}, "passes curvature matrices from site to site"),
        ({"method": RELAY | {"steps": "paper"}}, "follows no paper"),
        ({"model": {"loss": "hinge", "l2": 1.0}}, "cannot handle a loss with a kink"),
    ],
)
def test_what_the_relay_cannot_serve_is_refused(tmp_path, tables, said):
    with pytest.raises(starfed.InputError, match=said):
        starfed.simulate(job_of(dealt(tmp_path, FRAME, 4)[0]) | tables)


def test_no_job_gets_the_relay_unasked(tmp_path):
    assert converged(job_of(dealt(tmp_path, FRAME, 4)[0]) | {"method": {}}).details["method"] == "rgem"
