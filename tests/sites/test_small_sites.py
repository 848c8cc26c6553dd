"""With `rules.pooled`, small sites take part through secure sums, and the rules apply to the total."""

import re

import numpy as np
import pandas as pd
import pytest
from asking import outcome, squared
from statsmodels.duration.hazard_regression import PHReg

from processes import wait_until
from starfed_core.aggregation import masked
from starfed_proto import codec
from starfed_proto.identity import fingerprint_of, load_certificates
from study import persons
from support import DATA, needs_data

SECURE = {"privacy": {"secure_sums": True}}
COX = {"data": {"formula": "Surv(days, status) ~ age + sex + ward"}} | SECURE


def sites(sizes=(2, 4, 7, 9, 30), **changes):
    frame = persons(sum(sizes)).assign(status=lambda f: 1 + (f.id % 4 > 0) * (f.id > 2), **changes)
    frame["site"] = np.repeat([f"s{at}" for at in range(len(sizes))], sizes)
    return frame


def pooled_study(make_study, frame, plain=(), **rules):
    study = make_study({name: own.drop(columns="site") for name, own in frame.groupby("site")})
    pins = {
        name: fingerprint_of(load_certificates((study.folder / "certs" / name / "cert.pem").read_bytes(), "")[0])
        for name in study.names
    }
    for name in study.names:
        peers = {other: pin for other, pin in pins.items() if other != name}
        study.configure(name, {"pooled": name not in plain, "peers": peers} | rules, approve="rules")
    return study.start()


def cox_by_statsmodels(frame):
    design = pd.get_dummies(frame[["age", "sex", "ward"]], drop_first=True).astype(float)
    return PHReg(frame.days, design, frame.status == 2, strata=frame.site, ties="efron").fit(tol=1e-12).params


@pytest.mark.slow
def test_small_sites_join_one_cox_model_and_a_description(make_study):
    hub = pooled_study(make_study, frame := sites(), plain=["s4"]).analyst()
    result = hub.run({"analyses": {"main": {"data": COX["data"]}, "all": {"kind": "describe"}}} | SECURE)
    assert result.converged and result.analyses["main"].table().estimate.to_numpy() == pytest.approx(
        cox_by_statsmodels(frame), abs=1e-6
    )
    columns = result.analyses["all"].description["columns"]
    assert columns["income"]["pooled"]["mean"] == pytest.approx(frame.income.mean())
    assert columns["sex"]["pooled"]["levels"] == frame.sex.value_counts().to_dict()


def test_without_secure_sums_or_pinned_peers_a_site_keeps_its_own_rules(make_study):
    study = pooled_study(make_study, sites())
    hub = study.analyst()
    assert "min_rows" in outcome(hub, hub.submit({"data": COX["data"]}))["detail"]
    study.stop("s0")
    study.configure("s0", {"pooled": True}, approve="rules")
    study.start("s0")
    assert "site 's0': it has fewer than 10" in outcome(hub, hub.submit(COX))["detail"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "says"),
    [
        (squared("sbp ~ age", where="id %% 7 == 1"), "fewer than 10 usable rows, with those of all"),
        (squared("sbp ~ age + flag"), "a group in 'flag' of fewer than 3 rows over all sites"),
        (squared("sbp ~ illness"), "none names it"),
        (squared("sbp ~ illness", levels={"illness": ["none", "SECRET"]}), "a group in 'illness'"),
        (squared("sbp ~ age + site()"), "min_rows"),
        (squared("sbp ~ age + clinic"), "min_rows"),
        (squared("sbp ~ factor(age)"), "site '"),
    ],
)
def test_the_rules_apply_to_the_total_and_no_sum_leaves_before(make_study, monkeypatch, job, says):
    sent, encode = [], codec.encode_reply
    monkeypatch.setattr(codec, "encode_reply", lambda reply: (sent.append(reply), encode(reply))[1])
    frame = sites(
        flag=lambda f: 1 * f.id.isin([3, 8]),
        illness=lambda f: np.where(f.id == 3, "SECRET", "none"),
        clinic=lambda f: np.where(f.id.between(3, 6), "own", "shared"),
    )
    study = pooled_study(make_study, frame)
    ended = outcome(hub := study.analyst(), hub.submit(job | SECURE))
    assert says in ended["detail"] and ended["state"] in ("refused", "awaiting approval")
    assert {each["operation"] for each in study.audit("s1") if each["event"] == "release"} <= {"keys", "counts", ""}
    assert "levels" in job["data"] or not any("SECRET" in each.document + each.refusal for each in sent)


def test_what_counts_cannot_decide_goes_to_a_person(make_study):
    study = pooled_study(make_study, sites())
    hub = study.analyst()
    assert "counts cannot tell" in study.review("s1", hub.submit(squared("income ~ id + pmin(id, 3)") | SECURE))


def test_a_hub_cannot_make_a_group_look_larger(make_study, monkeypatch):
    peers = masked.Peers

    def forged(keys=None, counts=None):
        return peers(counts=counts | {"s4": counts["s3"]}) if counts else peers(keys=keys)

    monkeypatch.setattr(masked, "Peers", forged)
    hub = pooled_study(make_study, sites()).analyst()
    assert re.search("fails its check|the counts of other sites", outcome(hub, hub.submit(COX))["detail"])


def test_a_small_site_that_restarts_adds_up_the_counts_again(make_study, monkeypatch):
    study, total, restarts = pooled_study(make_study, frame := sites()), masked.MaskedExchange.total, []

    def restarting(self, operation, phase):
        if phase == "training" and not restarts:
            restarts.append(site := study.service("s1"))
            for job in site._jobs.values():
                job.stop_answering()
        return total(self, operation, phase)

    monkeypatch.setattr(masked.MaskedExchange, "total", restarting)
    assert study.analyst().run(COX).table().estimate.to_numpy() == pytest.approx(cox_by_statsmodels(frame), abs=1e-6)
    assert sum(each.get("operation") == "counts" for each in study.audit("s1")) == 2


@pytest.mark.slow
def test_a_refusal_by_the_total_counts_as_a_guess(make_study):
    hub = pooled_study(make_study, sites(flag=lambda f: 1 * (f.id % 4 == 0))).analyst()
    guesses = [squared("sbp ~ flag", where=f"flag == 0 | (id == 4 & sbp > {each})") for each in range(5)]
    assert (
        outcome(hub, hub.submit({"analyses": {f"a{at}": each for at, each in enumerate(guesses)}} | SECURE))["state"]
        == "awaiting approval"
    )
    assert [outcome(hub, hub.submit(each | SECURE))["state"] for each in guesses[:4]] == ["refused"] * 3 + [
        "awaiting approval"
    ]


@pytest.mark.slow
def test_guesses_that_run_side_by_side_are_held_too(make_study):
    study = pooled_study(make_study, sites(flag=lambda f: 1 * (f.id % 4 == 0)))
    study.stop("s1")  # so that all have begun before any is refused
    hub = study.analyst()
    ids = [hub.submit(squared("sbp ~ flag", where=f"flag == 0 | (id == 4 & sbp > {at})") | SECURE) for at in range(8)]
    wait_until(lambda: all((each["progress"] or {}).get("rounds") == len(study.names) - 1 for each in hub.jobs()))
    study.start("s1")
    states = [outcome(hub, id)["state"] for id in ids]
    assert "awaiting approval" in states, states  # each site counts in its own order, so more than three may be told


@pytest.mark.slow
@needs_data
def test_all_18_institutions_of_the_lung_data_join_one_cox_model(make_study):
    lung = pd.read_csv(DATA / "survival" / "lung.csv").dropna(subset="inst")
    study = pooled_study(make_study, lung.assign(site=lung.inst.map("i{:.0f}".format)))
    result = study.analyst().run({"data": {"formula": "Surv(time, status) ~ age + sex + ph.ecog"}} | SECURE)
    assert len(study.names) == 18 and result.converged
    # R: coxph(Surv(time, status) ~ age + sex + ph.ecog + strata(inst), lung)
    assert result.table().estimate.to_numpy() == pytest.approx([0.009561342, -0.547356677, 0.597253245], abs=1e-7)
