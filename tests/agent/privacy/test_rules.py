"""Nothing reaches the wire that a site's rules forbid, or that its review did not show."""

import contextlib
import json
import logging
import re
import zlib

import numpy as np
import pandas as pd
import pytest

from starfed import InputError
from starfed_agent.consent.assessment import assess, refusal_of_all, review_of
from starfed_agent.consent.review_text import detail_lines
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.audit import AuditedJob, AuditLog
from starfed_agent.privacy.disclosure import DisclosureLog
from starfed_agent.privacy.gate import Gate
from starfed_agent.privacy.permit import Permit
from starfed_agent.privacy.policy import Policy
from starfed_agent.privacy.safeguards import Safeguards
from starfed_agent.sources.file import FileSource
from starfed_agent.sources.site_file import SiteFile, SiteSettings
from starfed_core.analyses.registry import analysis_of
from starfed_core.answering.responder import Responder
from starfed_core.maths.packed import PackedMatrix
from starfed_core.protocol.documents import Design, Factor, Plan, Setup
from starfed_core.protocol.envelope import Request
from starfed_proto import codec
from starfed_simulation.world import World
from study import patients
from support import cli, write_job

FRAME = patients(120)
COX = "Surv(dose, y) ~ age"
SHOWN_AS = {
    "hessian|gram|set_hessian|products|by_offset|offset_squares": "a curvature matrix",
    "hessian_roots|hessian_held|hessian_entries|products_roots|products_held|products_entries": "a curvature matrix",
    "meat": "a matrix of squared gradients",
    "diagonal": "the curvature's diagonal",
    "mean|squares|nonzero|values|centres|own_mean|own_squares|own_nonzero": "means and variances",
    "value|origin|natural|unsmoothed|slack": "loss values",
    "misfits|saturated_rows|nearly_saturated_rows|moved|worsened": "whether any row is misclassified",
    "samples|rows": "how many rows it used",
    "log_weights|saturated|log_factorials|beyond_saturated|of_saturated": "sums of its labels and weights",
    "null_loss|label_sums|null_curve": "sums of its labels and weights",
    "weight|loss|correct|squared_error|positives|negatives|unseen|withheld": "over held-out rows",
    "lipschitz|convexity|least": "bounds on its curvature",
    "product": "its curvature times a vector",
    "change|control|totals|label_mean|by_label": "a gradient",
}
"""By name on the wire, written apart from the operations' own declarations."""


@pytest.fixture
def sent(monkeypatch):
    replies, encode = [], codec.encode_reply
    monkeypatch.setattr(codec, "encode_reply", lambda reply: (replies.append((reply, encode(reply))), encode(reply))[1])
    return replies


def site_source(folder, frame, rules=None, test=None):
    frame.to_csv(folder / "a.csv", index=False)
    tables = {"name": "a", "server": "127.0.0.1:1", "data": "a.csv", "rules": rules or {}}
    if test is not None:
        test.to_csv(folder / "test.csv", index=False)
    file = SiteFile(SiteSettings.check(tables | ({} if test is None else {"test_data": "test.csv"}), "a"), folder)
    return file.source([store.current() for store in file.stores])


def play(source, tables, log=None, pinned=None):
    """As a server would that pays no heed to the site's consent."""
    local = LocalJob.load(tables)
    permit = Permit.of(analysis_of(LocalJob.load(pinned or tables).job), source.policy, source.has_test_data)
    run = analysis_of(local.job, ["a"], local.server_data())
    ending = World(run, {"a": source}, lambda _: Gate(source, log, permit)).play()
    return run.outputs(ending).result


def random_case(rng):
    rows = int(rng.choice([9, 25, 60, 150, 150]))
    frame, few = patients(rows, int(rng.integers(1000))), lambda: rng.permutation(rows) < rng.choice([0, 1, 2, 4, 20])
    frame = frame.assign(hiv=1 * few(), ward=np.where(few(), "SECRET", "general"), w=rng.uniform(1, 2, rows))
    frame = frame.assign(crp=np.where(few(), np.nan, frame.dose / 9), rare=1 * few(), note=frame.score.astype(str))
    frame.loc[3, "note"] = "SECRET"
    terms = ["age", "log(dose)", "arm", "hiv", "ward", "crp", "arm:sex", "sex:smoker", "arm:sex:age", "note"]
    terms = list(rng.choice(terms, rng.integers(1, 4), replace=False, p=[0.2, 0.15, 0.1, 0.1, 0.1, 0.15] + [0.05] * 4))
    label, loss = [
        ("y", "logistic"),
        ("y", "logistic"),
        ("rare", "logistic"),
        ("score", "squared"),
        ("visits", "poisson"),
    ][rng.integers(5)]
    data = {"formula": f"{label} ~ {' + '.join(terms)}", "holdout": float(rng.choice([0, 0, 0.05, 0.3]))}
    methods = [
        {},
        {},
        {"curvature": "none"},
        {"name": "lbfgs"},
        {"name": "newton"},
        {"name": "fedavg"},
        {"name": "saga"},
    ]
    method = [*methods, {"stochastic": True}, {"name": "varag", "stochastic": True}][rng.integers(9)]
    model = {"loss": loss} | [{}, {"l2": 0.1}, {"l1": 0.01}][rng.integers(3)]
    rules = {"min_rows": int(rng.choice([5, 10, 20])), "min_cell": int(rng.choice([2, 3, 5]))}
    rules |= {"curvature": bool(rng.random() < 0.7), "max_terms_per_row": float(rng.choice([0.05, 0.33, 0.33]))}
    if rng.random() < 0.2:
        rules["columns"] = [name for name in frame if rng.random() < 0.8]
    return frame, terms, label, {"data": data, "model": model, "method": method | {"max_rounds": 25}}, rules


def check_rows_and_cells(rows, terms, label, rules):
    """`rows` are those that the job uses, by pandas."""
    assert len(rows) >= rules["min_rows"] and "note" not in terms
    assert set(rows) <= set(rules.get("columns", rows))
    discrete = {"arm", "sex", "smoker", "hiv", "ward", "y", "rare"}
    for term in [*terms, label]:
        if cells := [name for name in term.split(":") if name in discrete]:
            assert rows.groupby(cells).size().min() >= rules["min_cell"]


def check_reply(reply, review, rules, rows):
    for name in [*reply.numbers, *reply.vectors]:
        (phrase,) = (phrase for names, phrase in SHOWN_AS.items() if name in names.split("|"))
        assert phrase in review
        assert rules["curvature"] or "matrix" not in phrase
    assert rules["min_rows"] <= reply.numbers.get("samples", rows) <= rows
    assert not 0 < rows - reply.numbers.get("samples", rows) < rules["min_rows"]
    assert reply.numbers.get("samples", rows) == rows or "random batches" in review
    assert not 0 < reply.numbers.get("rows", 0) < rules["min_rows"]
    for histogram in (reply.vectors.get(name, np.zeros(1)) for name in ("positives", "negatives")):
        assert (histogram[histogram > 0] >= rules["min_cell"]).all()
    if (products := reply.vectors.get("products")) is not None:
        rank = np.linalg.matrix_rank(PackedMatrix(products).dense(), hermitian=True)
        assert rank <= rules["max_terms_per_row"] * rows
    if reply.vector is not None:
        assert len(reply.vector) <= rules["max_terms_per_row"] * rows + 1 or len(reply.vector) == 64  # a line search
    if reply.document:
        description = json.loads(reply.document)
        assert not 0 < description.get("dropped", 0) < rules["min_cell"]
        if label := description.get("label"):  # only its classes leave
            assert set(label["levels"].values()) == {1}
            label["levels"] = list(label["levels"])
        assert (
            json.dumps(
                {key: each for key, each in description.items() if key not in ("fingerprint", "rows_key")},
                separators=",:",
            )
            in review
        )


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [100, pytest.param(250, marks=pytest.mark.sweep)])
def test_random_jobs_under_random_rules(tmp_path, sent, seeds):
    outcomes = {"answered": 0, "refused": 0, "batches": 0, "scores": 0}
    for seed in range(seeds):
        frame, terms, label, tables, rules = random_case(np.random.default_rng(seed))
        source, review, sent[:] = site_source(tmp_path, frame, rules), None, []
        with contextlib.suppress(InputError):
            if not refusal_of_all(found := assess(source, job := LocalJob.load(tables).job, "fit", Safeguards())):
                review = "\n".join(detail_lines(review_of(job, found, source.policy)))
        with contextlib.suppress(InputError):
            play(source, tables)
        answers = [reply for reply, _ in sent if not reply.refusal]
        assert not any(re.search(r"SECRET|line \d", reply.refusal) for reply, _ in sent), seed
        assert review or not answers, seed
        outcomes["answered" if answers else "refused"] += 1
        if answers:
            used = frame[[label, *dict.fromkeys(re.findall(r"\w+", " ".join(terms).replace("log", "")))]].dropna()
            order = np.random.default_rng([0, zlib.crc32(b"a")]).permutation(len(used))
            used = used.iloc[order[round(tables["data"]["holdout"] * len(used)) :]]
            check_rows_and_cells(used, terms, label, rules)
            for reply in answers:
                check_reply(reply, review, rules, len(used))
            outcomes["batches"] += len({reply.numbers.get("samples") for reply in answers}) > 2
            outcomes["scores"] += any("positives" in reply.vectors for reply in answers)
    assert min(outcomes["answered"], outcomes["refused"]) >= 0.16 * seeds, outcomes
    assert min(outcomes.values()) >= 0.012 * seeds, outcomes


@pytest.mark.parametrize(
    ("change", "data", "says"),
    [
        ({"hiv": [1] + [0] * 119}, {"formula": "y ~ hiv"}, "the values of 'hiv'"),
        ({"hiv": [1] * 2 + [2] * 118}, {"formula": "y ~ hiv"}, "the values of 'hiv'"),
        ({"y": [1] * 2 + [0] * 118}, {"formula": "y ~ age"}, "a class of the label 'y'"),
        ({}, {"formula": "age ~ dose", "positive": f">= {FRAME.age.max()}"}, "a class of the label 'age'"),
        (
            {"arm": ["low"] * 60 + ["high"] * 60, "sex": ["f"] + ["m"] * 89 + ["f"] * 30},
            {"formula": "y ~ arm:sex:age"},
            "a cell of",
        ),
        ({}, {"formula": "y ~ dose", "recode": {"dose": {str(FRAME.dose[0]): 1e9}}}, "the values of 'dose'"),
        ({"w": [1e9] + [1.0] * 119}, {"formula": "y ~ age", "weights": "w"}, "the values of 'w'"),
        ({"crp": np.nan}, {"formula": "y ~ crp"}, "many of its rows lack 'crp'"),
        ({"ward": np.arange(120) // 3}, {"formula": "y ~ factor(ward) + age + dose"}, "max_terms_per_row"),
        ({"y": [1] * 9 + [0] * 111}, {"formula": COX}, "events"),
        ({"pair": [0, 0, *range(2, 120)], "y": 1}, {"formula": f"{COX} + strata(pair)"}, "events"),
        (
            {"y": np.where(FRAME.arm == "low", np.arange(120) == FRAME.arm.eq("low").argmax(), FRAME.y) * 1},
            {"formula": f"{COX} + arm"},
            "fewer than 3 events",
        ),
        ({}, {"formula": f"y ~ I(age + (dose == {FRAME.dose[0]}))"}, "the rows for which"),
        ({}, {"formula": "y ~ age", "where": f"dose >= {FRAME.dose.nlargest(9).min()}"}, "min_rows"),
        ({"ward": [1] + [2] * 119}, {"formula": "y ~ age", "cluster": "ward"}, "a cluster of"),
        ({"k": [2] + [0] * 119, "n": 50}, {"formula": "cbind(k, n) ~ age"}, "a class of the label"),
    ],
)
def test_a_site_refuses_what_would_show_a_few_rows(tmp_path, sent, change, data, says):
    with pytest.raises(InputError, match=says):
        play(site_source(tmp_path, FRAME.assign(**change)), {"data": data})
    assert [bool(reply.refusal) for reply, _ in sent] == [True]


@pytest.mark.parametrize(
    "tables",
    [
        {"data": {"formula": f"{COX} + strata(sex)", "holdout": 0.3}},
        {
            "data": {"formula": "round(dose) ~ poly(age, 2) + offset(score / 500)"},
            "model": {"loss": "negative_binomial"},
        },
        {"data": {"formula": "y ~ scale(age)"}, "model": {"firth": True}},
        {"data": {"formula": "score ~ age", "cluster": "dose"}, "model": {"loss": "gamma"}},
    ],
)
@pytest.mark.parametrize("curvature", [True, False])
def test_a_site_answers_each_family_within_what_it_showed(tmp_path, sent, tables, curvature):
    source = site_source(tmp_path, FRAME, {"curvature": curvature})
    if not curvature and "firth" in tables.get("model", {}):
        with pytest.raises(InputError, match="matri"):
            play(source, tables)
        return
    assert play(source, tables).status == "converged"
    matrices = {"hessian", "meat", "information", "trend_cross", "trend_information"}
    assert any(matrices & set(reply.vectors) for reply, _ in sent) == curvature


def test_a_word_that_few_rows_hold_is_reported_as_absent(tmp_path):
    source = site_source(tmp_path, FRAME.assign(name=["Smith"] + ["other"] * 119))
    notes = [
        play(source, {"data": {"formula": "y ~ age", "where": f"name == '{name}' or age > 0"}}).notes
        for name in ("Smith", "Jones")
    ]
    assert "'Smith'" in str(notes[0]) and str(notes[0]).replace("Smith", "Jones") == str(notes[1])


@pytest.mark.parametrize(("unseen", "is_site", "scored"), [(24, False, 0), (1, False, 24), (1, True, 0), (4, True, 21)])
def test_a_score_covers_enough_rows_and_leaves_out_none_or_enough(tmp_path, unseen, is_site, scored):
    test = patients(25, seed=1).assign(arm=["new"] * unseen + ["low"] * (25 - unseen))
    source = site_source(tmp_path, FRAME, {"min_rows": 20}, test)
    if not is_site:
        source = FileSource("a", tmp_path / "a.csv", Policy.of_site(20), tmp_path / "test.csv")
    result = play(source, {"data": {"formula": "y ~ arm"}})
    assert result.status == "converged" and result.evaluation.overall.rows == scored
    assert any("keeps its held-out score" in note for note in result.notes) == (not scored)


def test_coarse_histograms_give_nearly_the_same_auc(tmp_path):
    job = {"data": {"formula": "y ~ age + dose", "holdout": 0.5}}
    coarse, fine = (
        play(site_source(tmp_path, patients(), {"min_cell": n}), job).evaluation.overall.auc for n in (3, 0)
    )
    assert coarse == pytest.approx(fine, abs=3e-3) and coarse != fine


def test_an_agents_batches_cover_its_least_rows_and_a_server_cannot_tell_which(tmp_path):
    pd.DataFrame(np.eye(50)).add_prefix("x").assign(y=[1.0, 2.0] * 25).to_csv(tmp_path / "a.csv", index=False)
    job = LocalJob.load({"data": {"label": "y"}, "model": {"loss": "squared"}}).job
    plan = Plan(design=Design(terms=[[Factor(column=f"x{at}")] for at in range(50)]))
    setup = Setup.of(job).model_copy(update={"plan": plan})

    def rows_in_batch(size):
        source = FileSource("a", tmp_path / "a.csv", Policy.of_site(20))
        asked = Request(
            np.zeros(50), {"batch": size, "seed": 1}, {}, "gradient", 1, 0, setup.text(), source.fingerprint(setup)
        )
        return set(np.flatnonzero(Responder("a", source, Gate(source)).answer(asked).vector))

    assert [len(rows_in_batch(size)) for size in (1, 25, 49)] == [20, 25, 50]
    assert rows_in_batch(1) != rows_in_batch(1)


def test_an_agent_logs_the_job_and_warns_before_it_sends(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("starfed"), "handlers", [caplog.handler])
    caplog.set_level(logging.INFO, "starfed")
    FRAME.assign(hiv=[1] + [0] * 119).to_csv(tmp_path / "a.csv", index=False)
    source = FileSource("a", tmp_path / "a.csv", Policy.of_site())
    play(source, {"data": {"formula": "y ~ age + hiv"}, "model": {"l2": 0.1}}, DisclosureLog())
    first = list(dict.fromkeys(caplog.messages))[:3]
    assert "y ~ age + hiv" in first[0] and "the values of 'hiv'" in first[1] and first[2].startswith("sent")
    caplog.clear()
    FRAME[["y"]].to_csv(tmp_path / "labels.csv", index_label="id")
    FRAME[["age"]].to_csv(tmp_path / "a.csv", index_label="id")
    data = {"partition": "columns", "id": "id", "label": "y", "labels": str(tmp_path / "labels.csv")}
    play(source, {"data": data}, DisclosureLog())
    assert "a number for every row" in list(dict.fromkeys(caplog.messages))[1]


@pytest.mark.parametrize(
    ("other", "says"),
    [
        ({"data": {"formula": "y ~ age + dose"}}, "formula differs"),
        ({"model": {"loss": "squared"}}, r"\[model\] differs"),
        ({"method": {"curvature": "auto"}}, "asks for a curvature matrix"),
        ({"method": {"curvature": "none", "stochastic": True}}, "asks for a sum over a batch"),
        ({"method": {"curvature": "none", "name": "fedavg"}}, "asks for a locally trained model"),
    ],
)
def test_a_pinned_agent_answers_its_own_job_and_no_other(tmp_path, other, says):
    FRAME.to_csv(tmp_path / "a.csv", index=False)
    source, job = FileSource("a", tmp_path / "a.csv", Policy.of_site()), {"data": {"formula": "y ~ age"}}
    job["method"] = {"curvature": "none"}
    assert play(source, job).status == "converged"
    with pytest.raises(InputError, match=says):
        play(source, job | other, pinned=job)


def test_a_plan_cannot_add_an_interaction_that_the_job_lacks(tmp_path):
    source = site_source(tmp_path, FRAME)
    plan = Plan(design=Design(terms=[[Factor(column="age"), Factor(column="dose")]]), classes=["0", "1"])
    setup = Setup.of(LocalJob.load({"data": {"formula": "y ~ age + dose"}}).job).model_copy(update={"plan": plan})
    asked = Request(np.zeros(1), {}, {}, "gradient", 1, 0, setup.text(), source.fingerprint(setup))
    assert "does not name" in Responder("a", source, Gate(source)).answer(asked).refusal


def test_a_value_of_a_column_as_the_label_makes_no_row_a_header(tmp_path, sent):
    frame = pd.DataFrame({"born": [f"SECRET{row % 5}" for row in range(40)], "outcome": ["recovered", "died"] * 20})
    frame.to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match="no column 'recovered'"):
        play(FileSource("a", tmp_path / "a.csv", Policy.of_site()), {"data": {"label": "recovered"}})
    assert not any(b"SECRET" in data for _, data in sent)


def test_the_audit_log_has_every_release_and_without_it_nothing_is_sent(tmp_path, sent):
    source, audit = site_source(tmp_path, FRAME), AuditLog(tmp_path)
    audit.path.write_text('{"cut sho')
    play(source, {"data": {"formula": "y ~ age"}}, AuditedJob(audit, "1"))
    torn, *lines = audit.path.read_text().splitlines()
    assert torn == '{"cut sho' and len(lines) == len(sent)
    assert {"description", "moments"} <= set(json.loads(lines[0])["sent"])
    audit.path.unlink()
    audit.path.mkdir()
    sent.clear()
    with pytest.raises(InputError, match="cannot write its audit log"):
        play(source, {"data": {"formula": "y ~ age"}}, AuditedJob(audit, "2"))
    assert [bool(reply.refusal) for reply, _ in sent] == [True]


def test_check_shows_what_review_shows(make_study, tmp_path):
    study = make_study({"a": FRAME}, approve="ask").start()
    job = write_job(tmp_path, {"data": {"formula": "y ~ age * sex", "holdout": 0.3}})
    study.review("a", id := cli("submit", job, *study.flags(), "--detach").out.strip())
    review = cli("review", study.site_file("a"), id).out
    shown = review[review.index("The job is") : review.index("\n\nDecide")]
    assert shown in cli("check", study.site_file("a"), "--job", job).out and "histograms over held-out" in shown
