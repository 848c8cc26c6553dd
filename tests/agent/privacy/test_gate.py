"""The site decides what leaves it."""

import numpy as np
import pandas as pd
import pytest

import reference
from starfed.api import simulate_job
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.disclosure import DisclosureLog
from starfed_agent.privacy.gate import Gate
from starfed_agent.privacy.policy import Policy
from starfed_agent.sources.file import FileSource
from starfed_core.answering.responder import Responder
from starfed_core.base.errors import InputError
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import Design, Factor, Plan, Setup
from starfed_core.protocol.envelope import Reply, Request
from starfed_proto import codec
from support import cli, converged, frame_of, make_data, weights_of, write_columns, write_job, write_sites

X, Y = make_data()
FRAME = frame_of(X, Y)


@pytest.fixture
def sent(monkeypatch):
    """Every reply, with its bytes."""
    replies, encode = [], codec.encode_reply
    monkeypatch.setattr(codec, "encode_reply", lambda reply: (replies.append((reply, encode(reply))), encode(reply))[1])
    return replies


def fit_site(folder, frame=FRAME, policy=None, header=True, **data):
    frame.to_csv(folder / "a.csv", index=False, header=header)
    source = FileSource("a", folder / "a.csv", Policy.of_site(**(policy or {})))
    return simulate_job(LocalJob.load({"data": {"label": "y"} | data}), sources={"a": source})


@pytest.mark.parametrize(
    ("frame", "policy", "data", "says"),
    [
        (FRAME[:9], {}, {}, "fewer than 10 usable rows"),
        (FRAME[:30], {}, {"holdout": 0.1}, "fewer than 10 held-out rows"),
        (FRAME.assign(who=[f"secret{row}" for row in range(240)]), {}, {}, "looks like an identifier"),
        (FRAME, {}, {"categorical": ["x0"]}, "looks like an identifier"),
        (FRAME.assign(kind=["secret"] * 2 + ["usual"] * 238), {}, {}, "fewer than 3 rows hold"),
        (FRAME, {"columns": ["y", "x0"]}, {"features": ["x0", "x1"]}, "'x1', which this site does not offer"),
        (FRAME, {"columns": ["y", "x0"]}, {"features": ["x0"], "weights": "x1"}, "does not offer"),
        (FRAME, {"columns": ["y", "x0"]}, {"columns": ["x1", "x0", "c", "d", "y"]}, "renames columns"),
        (FRAME, {}, {"header_line": 7}, "--header-line"),
    ],
)
def test_a_guard_refuses_without_disclosing(tmp_path, sent, frame, policy, data, says):
    with pytest.raises(InputError, match=says):
        fit_site(tmp_path, frame, policy, **data)
    assert [b"secret" in data for _, data in sent] == [False]


def test_a_first_row_is_not_sent_as_a_header(tmp_path, sent):
    with pytest.raises(InputError, match="looks like a row of data"):
        fit_site(tmp_path, FRAME[["x0"]].assign(who="secret", y=["y", "n"] * 120), header=False)
    assert b"secret" not in sent[0][1]


def test_only_offered_columns_are_used_by_default(tmp_path):
    found = weights_of(fit_site(tmp_path, policy={"columns": ["Y", "x2"]}))
    assert found == pytest.approx(reference.logistic(X[:, [2]], Y), abs=1e-7)


def test_a_site_that_forbids_curvature_sends_none_and_the_answer_stands(tmp_path, sent):
    outputs = fit_site(tmp_path, policy={"matrices": False})
    assert weights_of(outputs) == pytest.approx(reference.logistic(X, Y), abs=1e-6)
    assert max(len(vector) for reply, _ in sent for vector in reply.vectors.values()) == 5


def test_no_cell_crosses_the_wire(tmp_path, sent):
    fit_site(tmp_path)
    everything = b"".join(data for _, data in sent)
    assert not any(cell.tobytes() in everything or repr(float(cell)).encode() in everything for cell in X.ravel())


def ask(folder, frame, policy, column, log=None, **numbers):
    """A request from a server that skips the description and writes its own plan."""
    frame.to_csv(folder / "a.csv", index=False)
    source, job = (
        FileSource("a", folder / "a.csv", policy),
        LocalJob.load({"data": {"label": "y", "features": ["x0"]}}).job,
    )
    plan = Plan(design=Design(terms=[[Factor(column=column)]]), classes=["0", "1"])
    setup = Setup(selection=job.data.selection(), model=job.model, plan=plan)
    request = Request(np.zeros(1), numbers, {}, "survey", setup=setup.text(), fingerprint=source.fingerprint(setup))
    return Responder("a", source, Gate(source, log)).answer(request)


def test_the_guards_hold_against_a_server_that_does_not_ask_first(tmp_path):
    assert "fewer than 10" in ask(tmp_path, FRAME[:5], Policy.of_site(), "x0").refusal
    assert "does not name" in ask(tmp_path, FRAME, Policy.of_site(), "y").refusal
    assert "forbids" in ask(tmp_path, FRAME, Policy.of_site(matrices=False), "x0", hessian=1).refusal


def test_the_log_names_each_kind_that_was_sent(tmp_path):
    log = DisclosureLog()
    ask(tmp_path, FRAME, Policy.of_site(), "x0", log, hessian=1)
    assert set(log.sent) == {Disclosure.CURVATURE_MATRIX, Disclosure.GRADIENT, Disclosure.LOSS, Disclosure.EXTREME_ROWS}


def test_agents_are_told_of_no_file():
    job = LocalJob.load({"data": {"files": ["private/a.csv"], "test_files": ["private/b.csv"], "label": "y"}}).job
    assert "private" not in Setup(selection=job.data.selection(), model=job.model).text()


def test_check_says_when_a_file_has_no_header(tmp_path):
    (tmp_path / "a.csv").write_text("63,1,1\n41,0,1\n")
    assert "data.columns; with --job" in cli("check", tmp_path / "a.csv").err


def test_check_shows_how_a_file_is_read_and_what_would_be_sent(tmp_path):
    frame = FRAME.assign(who=[f"p{row}" for row in range(240)], arm=["left", "right"] * 120)
    frame.to_csv(tmp_path / "a.csv", index=False, sep=";", decimal=",")
    shown = cli("check", tmp_path / "a.csv").out
    assert "separator: ';'" in shown and "decimal mark: ','" in shown and "who: nothing" in shown
    assert f"x0: mean {X[:, 0].mean():.6g}" in shown and "'left' 120" in shown
    job = write_job(tmp_path, {"data": {"label": "y", "exclude": ["who"]}})
    assert '"levels":{"left":120,"right":120}' in cli("check", tmp_path / "a.csv", "--job", job).out
    assert cli("check", tmp_path / "a.csv", "--job", write_job(tmp_path, {"data": {"label": "y"}})).code == 2


@pytest.mark.parametrize("split", ["rows", "columns"])
def test_nothing_leaves_that_has_not_passed_the_gate(tmp_path, monkeypatch, sent, split):
    passed, release = [], Gate.release

    def noting(self, operation, reply):
        passed.append(release(self, operation, reply))
        return passed[-1]

    monkeypatch.setattr(Gate, "release", noting)
    by_rows = {"files": write_sites(tmp_path, FRAME), "formula": "y ~ x0 * x1", "holdout": 0.2}
    converged({"data": by_rows if split == "rows" else write_columns(tmp_path, X, Y)})
    assert len(passed) == len(sent) >= 15
    for released, (reply, _) in zip(passed, sent, strict=True):
        released.put(same := Reply())
        assert (reply.numbers, reply.document, reply.vectors.keys()) == (
            same.numbers,
            same.document,
            same.vectors.keys(),
        )


def test_a_column_site_that_forbids_curvature_is_not_asked_for_its_span_and_keeps_its_coefficients(tmp_path, sent):
    local = LocalJob.load({"data": write_columns(tmp_path, X, Y, 2)})
    sites = {name: FileSource(name, tmp_path / f"{name}.csv", Policy.of_site(matrices=name == "a")) for name in "ab"}
    outputs = simulate_job(local, sources=sites)
    assert outputs.result.certificate.kind == "gradient" and outputs.result.phases["setup"].rounds == 2
    assert sum(bool(reply.document) for reply, _ in sent) == 2  # the descriptions


def test_a_column_sites_rare_level_is_judged_on_the_rows_that_are_complete_everywhere(tmp_path):
    gappy = X.copy()
    gappy[0, 3] = np.nan
    local, site = LocalJob.load({"data": write_columns(tmp_path, gappy, Y, 2)}), pd.read_csv(tmp_path / "a.csv")
    site.assign(kind=np.where(site.id.isin(["p0", "p1", "p2"]), "rare", "usual")).to_csv(
        tmp_path / "a.csv", index=False
    )
    with pytest.raises(InputError, match="site 'a': column 'kind' has a level that fewer than 3"):
        simulate_job(local, sources={n: FileSource(n, tmp_path / f"{n}.csv", Policy.of_site()) for n in "ab"})
