"""A study's analyses share their visits, and each gets the answer that it would get alone."""

import json

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from papers import FRAME, TEN, alone, assert_pooled_answers, fit, visits
from scipy.stats import chi2

import starfed
from starfed_agent.sources import table
from starfed_core.answering.responder import Responder
from starfed_core.base import limits
from support import cli, converged, write_job, write_sites


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return {"files": write_sites(tmp_path_factory.mktemp("sites"), FRAME)}


def coefficients(result):
    return pd.json_normalize(result.model["coefficients"]).iloc[0].to_dict()


@pytest.mark.slow
@pytest.mark.parametrize("privacy", [{}, {"secure_sums": True}], ids=["plain", "secure"])
def test_ten_fits_take_the_visits_of_the_slowest_and_equal_their_own_jobs_bit_for_bit(data, privacy):
    study = converged(job := {"data": data, "privacy": privacy, "analyses": TEN})
    singly = {name: converged(alone(job, name)) for name in TEN}
    assert visits(study) == max(map(visits, singly.values())) < sum(map(visits, singly.values())) / 4
    for name, own in singly.items():
        assert study.analyses[name].model | {"job": None} == own.model | {"job": None}, name
        assert visits(study.analyses[name]) == visits(own)
    assert study.details["analyses"] == dict.fromkeys(TEN, "converged")
    assert_pooled_answers(study)
    parts = [each.details for each in study.analyses.values()]
    for cost in ("bytes_up", "bytes_down"):
        assert 0.8 * study.details[cost] < sum(each[cost] for each in parts) < study.details[cost]


@pytest.mark.slow
@pytest.mark.parametrize("privacy", [{}, {"secure_sums": True}], ids=["plain", "secure"])
def test_sites_that_crash_and_lose_replies_change_no_answer(data, privacy):
    faults = {"crash_probability": 0.04, "lost_reply_probability": 0.1, "late_reply_probability": 0.05}
    faults |= {"repeated_reply_probability": 0.1, "response_probability": 0.8, "outage_probability": 0.02}
    analyses = {name: TEN[name] for name in ("main", "visits", "curved")}
    unanswered = 0
    for seed in range(3):
        study = converged(
            {"data": data, "faults": faults, "privacy": privacy, "method": {"seed": seed}, "analyses": analyses}
        )
        assert_pooled_answers(study)
        unanswered += study.details["signals"] - study.details["rounds"]
    assert unanswered >= 3


def test_methods_that_take_turns_go_beside_those_that_do_not(data):
    ridge = fit("y ~ age + dose", l2=0.1, standardize=True)
    methods = [{"steps": "paper"}, {"name": "saga"}, {"name": "lbfgs"}, {"name": "katyusha"}, {"curvature": "none"}]
    job = {"data": data, "analyses": {f"m{at}": ridge | {"method": each} for at, each in enumerate(methods)}}
    study, first = converged(job), converged(alone(job, "m0"))
    assert study.analyses["m0"].model["coefficients"] == first.model["coefficients"]  # it keeps the theorem's order
    for each in study.analyses.values():
        assert coefficients(each) == pytest.approx(coefficients(first), abs=1e-7)
    in_turn = converged({"data": data, "network": {"in_flight": 1}, "analyses": TEN})
    assert_pooled_answers(in_turn)
    assert visits(in_turn) == max(map(visits, in_turn.analyses.values()))


@pytest.mark.slow
@pytest.mark.parametrize("is_one_file", [False, True])
def test_a_site_reads_its_file_once(tmp_path, data, monkeypatch, is_one_file):
    reads, read_table = [], table.read_table
    monkeypatch.setattr(table, "read_table", lambda path, *more: reads.append(path.name) or read_table(path, *more))
    FRAME.assign(site=FRAME.index % 3).to_csv(tmp_path / "all.csv", index=False)
    data = {"file": str(tmp_path / "all.csv"), "split_by": "site"} if is_one_file else data
    study = converged(job := {"data": data, "analyses": TEN | {"columns": {"kind": "describe"}}})
    assert sorted(reads) == (["all.csv"] if is_one_file else ["a.csv", "b.csv", "c.csv"])
    assert_pooled_answers(study)
    assert study.analyses["survival"].model["coefficients"] == converged(alone(job, "survival")).model["coefficients"]


def test_an_analysis_takes_the_jobs_tables_and_overrides_its_own_keys(data):
    shared = {"label": "y", "features": ["arm"], "reference": {"arm": "placebo"}, "recode": {"dose": 0.001}}
    analyses = {
        "plain": {},
        "more": {"model": {"formula": "y ~ arm + sex + dose"}, "data": {"reference": {"sex": "m"}}},
        "other": {"data": {"label": "score"}, "model": {"loss": "squared", "errors": "model"}},
    }
    study = converged({"data": data | shared, "model": {"errors": "robust"}, "analyses": analyses})
    models = {name: each.model for name, each in study.analyses.items()}
    assert list(models["more"]["coefficients"]) == ["arm[high]", "arm[low]", "sex[f]", "dose"]
    assert [(each["label"], each["inference"]["errors"]) for each in models.values()] == [
        *[("y", "robust")] * 2,
        ("score", "model"),
    ]
    assert not study.details["notes"]  # a key for another analysis's column is no slip
    survival = {"data": data | {"formula": "Surv(days, y) ~ age"}, "analyses": {"a": {}, "b": fit("y ~ age")}}
    assert [each.model["loss"] for each in converged(survival).analyses.values()] == ["cox", "logistic"]


def test_the_files_of_each_kind_and_one_report(tmp_path, data):
    analyses = {"test": {"kind": "compare", "of": ["crude", "main"]}, "crude": TEN["crude"], "main": TEN["main"]}
    analyses["columns"] = {"kind": "describe", "data": {"features": ["age", "arm"]}}
    heading = {"title": "<script>Drug", "purpose": "The main paper", "reference": "Ethics 24/117"}
    shown = cli(
        "simulate", write_job(tmp_path, {"study": heading, "data": data, "analyses": analyses}), "--out", tmp_path / "o"
    )
    assert shown.code == 0 and "== test" in shown.out and "4 analyses in at most" in shown.err
    assert json.loads((tmp_path / "o" / "result.json").read_text())["analyses"] == {
        **dict.fromkeys(["test", "columns"], "complete"),
        **dict.fromkeys(["crude", "main"], "converged"),
    }
    tables = {name: pd.read_csv(tmp_path / "o" / name / "estimates.csv") for name in analyses}
    assert {tuple(each.columns) for each in tables.values()} == {
        ("statistic", "term", "group", "estimate", "std_error", "conf_low", "conf_high", "p_value")
    }
    crude, main = (smf.logit(TEN[name]["data"]["formula"], FRAME).fit(disp=0) for name in ("crude", "main"))
    ratio = 2 * (main.llf - crude.llf)
    assert tables["test"].iloc[0][["statistic", "estimate", "p_value"]].tolist() == [
        *("likelihood_ratio", pytest.approx(ratio), pytest.approx(chi2.sf(ratio, 2))),
    ]
    pooled = tables["columns"].query("group == 'all'").set_index(["statistic", "term"]).estimate
    assert pooled["sd", "age"] == pytest.approx(FRAME.age.std()) and pooled["count", "arm[low]"] == sum(
        FRAME.arm == "low"
    )
    assert {path.name for path in (tmp_path / "o" / "main").iterdir()} >= {"model.json", "result.json", "estimates.csv"}
    report = (tmp_path / "o" / "report.html").read_text()
    assert "<script" not in report and "Ethics 24/117" in report and "&lt;0.001" in report
    assert all(f"<h2>{name}</h2>" in report for name in analyses)
    assert cli("predict", tmp_path / "o" / "main", data["files"][0]).code == 0
    assert "age" in cli("describe", tmp_path / "job.toml").out


def test_an_analysis_that_fails_or_is_refused_ends_no_other(tmp_path, data):
    analyses = {name: TEN[name] for name in ("main", "visits")} | {"typo": fit("y ~ agee"), "apart": fit("y ~ rare")}
    analyses |= {
        "short": TEN["main"] | {"method": {"max_rounds": 7}},
        "test": {"kind": "compare", "of": ["apart", "main"]},
    }
    analyses |= {"women": TEN["women"], "unlike": {"kind": "compare", "of": ["women", "main"]}}
    converged({"data": data, "analyses": {"typo": TEN["crude"]}}, tmp_path / "o")
    study = starfed.simulate(job := {"data": data, "analyses": analyses}, tmp_path / "o")
    assert study.status == "incomplete" and study.details["analyses"] == {
        **dict.fromkeys(["main", "visits", "women"], "converged"),
        **{"typo": "refused", "apart": "failed", "short": "incomplete", "test": "incomplete", "unlike": "refused"},
    }
    assert_pooled_answers(study)
    assert "different rows" in study.analyses["unlike"].details["reason"] and "agee" not in study.details["reason"]
    assert not (tmp_path / "o" / "typo" / "model.json").exists()  # the earlier run's must not pass for this one's
    assert all(pd.read_csv(tmp_path / "o" / name / "estimates.csv").empty for name in ("typo", "apart", "short"))
    shown = cli("simulate", write_job(tmp_path, job), "--out", tmp_path / "o")
    assert shown.code == 3 and "typo: refused: site 'a': a.csv has no column 'agee'" in shown.err


def test_replies_that_cannot_be_used_end_their_own_analysis_alone(data, monkeypatch):
    answer = Responder.answer

    def spoiling(self, request):
        reply = answer(self, request)
        if self.name == "b" and self.local and self.local.setup.model.firth:
            reply.numbers["value"] = float("nan")
        return reply

    monkeypatch.setattr(Responder, "answer", spoiling)
    study = starfed.simulate({"data": data, "analyses": {name: TEN[name] for name in ("firth", "main", "visits")}})
    assert "'b' keeps sending replies that cannot be used" in study.analyses["firth"].details["reason"]
    assert_pooled_answers(study)


@pytest.mark.slow
def test_a_message_that_would_be_too_long_is_spread_over_several_visits(data, monkeypatch):
    whole = converged(job := {"data": data, "analyses": TEN})
    monkeypatch.setattr(limits, "MESSAGE_NUMBERS", 400)
    spread = converged(job)
    assert visits(spread) > visits(whole)
    assert [each.model for each in spread.analyses.values()] == [each.model for each in whole.analyses.values()]


@pytest.mark.slow
def test_private_fits_share_the_studys_epsilon(data):
    declared = {"bounds": {"age": [30, 85], "dose": [0, 800]}, "levels": {"y": [0, 1]}}
    analyses = {"age": fit("y ~ age"), "dose": fit("y ~ dose"), "both": fit("y ~ age + dose")}
    job = {"data": data | declared, "privacy": {"epsilon": 8.0}, "analyses": analyses}
    study, single = starfed.simulate(job), starfed.simulate(alone(job, "age"))
    assert study.status == "private" and study.details["privacy"] == pytest.approx(single.details["privacy"])
    own = study.analyses["age"]
    assert own.details["privacy"]["rho"] == pytest.approx(single.details["privacy"]["rho"] / 3)
    assert own.model["privacy"]["epsilon"] < 8 / 1.7 and visits(study) == visits(single)
    pooled = smf.logit("y ~ age", FRAME).fit(disp=0).params["age"]
    assert abs(own.model["coefficients"]["age"] - pooled) < 3 * own.model["privacy"]["margins"]["age"]


@pytest.mark.slow
def test_run_gives_the_answers_of_simulate(tmp_path, data):
    job = {"data": data, "analyses": {name: TEN[name] for name in ("main", "visits")}}
    assert_pooled_answers(study := converged(job, tmp_path, starfed.run))
    assert study.analyses["main"].model == converged(job).analyses["main"].model
    assert "age" in study.analyses["main"].table().index and "<h3>visits</h3>" in study._repr_html_()
    with pytest.raises(starfed.InputError, match="is a study; take one of its analyses"):
        study.table()


ONE, COMPARE = fit("y ~ age"), {"kind": "compare"}


@pytest.mark.parametrize(
    ("tables", "says"),
    [
        (
            {"a": COMPARE | {"of": ["b", "c"]}, "b": COMPARE | {"of": ["a", "c"]}, "c": ONE},
            "circle, [ab] of [ab] of [ab]",
        ),
        ({"a": ONE | {"of": "a"}}, "circle, a of a"),
        ({"main": ONE, "t": COMPARE | {"of": ["main", "mian"]}}, "analyses.t: of names 'mian'.*did you mean 'main'"),
        ({f"a{at}": ONE for at in range(101)}, "101 analyses; the limit for a study is 100"),
        ({"a": {"kind": "fitt"}}, "analyses.a: unknown kind 'fitt'; did you mean 'fit'"),
        ({"a": ONE, "b": ONE | {"of": "a"}}, "analyses.b: .* takes no `of`"),
        ({"a": ONE, "t": COMPARE | {"of": "a"}}, "takes two fits"),
        ({"a": ONE, "b": TEN["lasso"], "t": COMPARE | {"of": ["a", "b"]}}, "'b' has no likelihood"),
        ({"a": ONE, "b": {"kind": "describe"}, "t": COMPARE | {"of": ["a", "b"]}}, "'b' has no likelihood"),
        ({"a": ONE, "b": TEN["visits"], "t": COMPARE | {"of": ["a", "b"]}}, "differ in their loss"),
        ({"a": {"kind": "describe", "model": {"l2": 1.0}}}, r"takes no \[model\]"),
        ({"a": fit("y ~ age", {"missing": ["-9"]})}, "data.missing holds for the whole study"),
        ({"a": fit("y ~ age", {"files": ["x.csv"]})}, "data.files holds for the whole study"),
        ({"a": ONE | {"privacy": {"secure_sums": True}}}, r"\[privacy\] holds for the whole study"),
        ({"a": {"formula": "y ~ age"}}, "write data.formula"),
        ({"a": {"data": "y ~ age"}}, "data should be a table"),
        ({"a": fit("y ~ age", l3=1)}, "analyses.a: unknown key 'model.l3'"),
        ({"a": ONE, "b": fit("y ~ age", loss="hinge")}, "analyses.b: the hinge loss needs model.l2"),
        ({"../up": ONE}, "cannot name an analysis's folder"),
        ({"result.json": ONE}, "cannot name an analysis's folder"),
        ({"Checkpoint": ONE}, "that name is taken"),
        ({"main": ONE, "Main": ONE}, "too alike"),
    ],
)
def test_what_the_job_alone_shows_is_refused_before_any_file_is_opened(tables, says):
    with pytest.raises(starfed.InputError, match=says):
        starfed.simulate({"data": {"files": ["absent.csv"]}, "analyses": tables})
