"""A site with `memory` gives the answers and the refusals of one without."""

import json
import os
import threading
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import statsmodels.formula.api as smf
from twin_sites import SMALL, TERMS, Site, assert_close, files_mapped_from, trial

from starfed_agent.consent import history
from starfed_agent.large.cores import Cores
from starfed_agent.large.sums import Question
from support import flat

FRAME = trial()


def job(formula, data=None, **model):
    return {"data": {"formula": formula} | (data or {}), "model": model}


JOBS = {
    "logistic": job(f"y ~ {TERMS}", {"weights": "w", "where": "dose < 300"}, errors="robust"),
    "multinomial": job("grade ~ age + arm", loss="multinomial"),
    "ordinal": job(f"grade ~ {TERMS}", {"weights": "w"}, loss="ordinal", errors="robust"),
}
SLOW_JOBS = {
    "sparse, by clusters": job("score ~ age * sex + factor(ward)", {"cluster": "ward"}, loss="squared"),
    "poisson": job("visits ~ poly(age, 2) + arm + offset(log(w))", loss="poisson"),
    "trials": job("cbind(visits, trials - visits) ~ age + sex"),
    "probit": job(f"y ~ {TERMS}", {"holdout": 0.2}, link="probit"),
    "gamma": job("days ~ age + sex", loss="gamma"),
    "theta": job("spread ~ age + sex", loss="negative_binomial"),
    "firth": job(f"y ~ {TERMS}", firth=True),
    "hinge": job("y ~ age + sex", loss="hinge", l2=1.0) | {"method": {"tolerance": 1e-4}},
    "no matrices": job("y ~ age + sex", l2=0.01) | {"method": {"curvature": "none", "tolerance": 1e-14}},
    "folds": job(
        f"y ~ {TERMS}",
    )
    | {"path": {"l1": [0.05, 0.01], "folds": 3}},
}


@pytest.fixture
def folder(tmp_path):
    FRAME.to_csv(tmp_path / "a.csv", index=False)
    return tmp_path


@pytest.fixture
def chunks(monkeypatch):
    """How many have been summed, by their number of rows."""
    counts, of = Counter(), Question.of
    monkeypatch.setattr(Question, "of", lambda self, chunk: (counts.update([len(chunk.labels)]), of(self, chunk))[1])
    return counts


def twins(folder, action, data="a.csv", **keys):
    found = []
    for more in ({}, SMALL):
        with Site(folder, data, **keys, **more).running() as site:
            found.append(action(site))
    return found


@pytest.mark.one_in(3, rest="sweep")
@pytest.mark.parametrize("name", [*JOBS, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW_JOBS)])
def test_a_sum_over_rows_is_fitted_in_chunks_to_the_same_model(folder, chunks, name):
    whole, chunked = twins(folder, lambda site: site.fit((JOBS | SLOW_JOBS)[name]))
    assert_close(chunked, whole)
    assert 0 < max(chunks) < 2000


@pytest.mark.slow
def test_risk_sets_are_summed_whole_from_disk(folder, chunks):
    def fit(site):
        return site.fit({"data": {"formula": "Surv(days, y) ~ age + sex"}}), len(files_mapped_from(site.file.state))

    (whole, in_memory), (paged, on_disk) = twins(folder, fit)
    assert_close(paged, whole)
    assert in_memory == 0 < on_disk and not chunks


def test_reviews_refusals_and_the_audit_log_are_the_same(tmp_path):
    """Each small group is spread over several chunks, and each chunk by itself would show groups that are not small."""
    frame = FRAME.assign(rare=np.where(FRAME.id % 1300 == 5, "x", "y"), thin=np.where(FRAME.id % 700 == 5, "x", "y"))
    frame.assign(far=FRAME.dose + 1e7 * (FRAME.id == 2000)).to_csv(tmp_path / "a.csv", index=False)
    asked = {
        ("y ~ dose + thin", None): ("accepted", ""),
        ("y ~ dose + thin", "id != 1700"): ("waiting", "differ from those of the earlier job"),
        ("y ~ rare", None): ("refused", "a level that fewer than 3 rows hold"),
        ("y ~ dose", "id < 9"): ("refused", "fewer than 10 usable rows"),
        ("y ~ id + I(pmin(id, 2398))", None): ("refused", "single out between them"),
        ("y ~ far", None): ("refused", "stand apart"),
    }

    def decide(site):
        cases = []
        for formula, where in asked:
            site.analyst = f"analyst {len(cases)}"
            cases.append(case := site.consider(job(formula, where and {"where": where})))
            if case.state == "accepted":
                site.begin()
        lines = [json.loads(line) for line in (site.file.state / "audit.log").read_text().splitlines()[1:]]
        return cases, [{key: line[key] for key in line.keys() - {"time", "hash"}} for line in lines]

    (cases, log), chunked = twins(tmp_path, decide)
    assert chunked == (cases, log) and "began" in {line["event"] for line in log}
    for case, (state, words) in zip(cases, asked.values(), strict=True):
        assert case.state == state and words in " ".join([case.reason, *case.review.warnings])


def test_a_row_that_was_added_is_found_in_a_record_of_several_files(folder, monkeypatch):
    monkeypatch.setattr(history, "_KEYS_IN_A_FILE", 1000)
    FRAME[:-1].to_csv(folder / "a.csv", index=False)
    with Site(folder, "a.csv", state="kept").running() as site:
        site.consider(job("y ~ dose"))
        site.begin()
    assert len(list(folder.glob("kept/rows/*.keys"))) == 3
    FRAME[::-1].to_csv(folder / "a.csv", index=False)
    with Site(folder, "a.csv", state="kept", **SMALL).running() as site:
        assert "The data has changed" in site.consider(job("y ~ dose + sex")).review.warnings[-1]
        min(folder.glob("kept/rows/*-*.keys")).unlink()
        assert site.consider(job("y ~ dose + arm")).reason == "its record of earlier jobs is damaged"


@pytest.mark.slow
def test_under_secure_sums_at_a_hub_the_fit_is_the_pooled_one(make_study, chunks):
    study = make_study({"east": FRAME[:2200], "north": FRAME[2200:2300], "south": FRAME[2300:]})
    study.configure("east", {"secure_sums": True}, approve="rules", **SMALL)
    with study.start().analyst() as hub:
        result = hub.run(job(f"y ~ {TERMS}") | {"privacy": {"secure_sums": True}})
    pooled = smf.logit(f"y ~ {TERMS}", FRAME).fit(disp=0, tol=1e-12)
    assert sorted(flat(result.model)) == pytest.approx(sorted(pooled.params), abs=1e-6)
    assert 0 < max(chunks) < 2000 and "release" in {line["event"] for line in study.audit("east")}


def test_chunks_are_summed_side_by_side_and_come_back_in_order(monkeypatch):
    monkeypatch.setattr(os, "process_cpu_count", lambda: 3)
    together = threading.Barrier(3, timeout=60)
    question = SimpleNamespace(of=lambda chunk: (together.wait(), chunk)[1])
    assert list(Cores(10**9).holding("abcdef")(question)) == list("abcdef")
