"""Checkpoints, agent state and models: what is stored opens again, and what is damaged is noticed."""

import asyncio
import contextlib
import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import reference
from processes import over_grpc
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.gate import Gate
from starfed_agent.service.client import Client
from starfed_agent.service.state import read_state
from starfed_core.answering.responder import Responder
from starfed_core.base.errors import InputError
from starfed_proto.storage import Damaged, seal
from starfed_server import checkpoint
from support import ROOT, cli, converged, fit, frame_of, make_data, sources, weights_of, write_columns, write_sites

FIXTURES = ROOT / "tests" / "fixtures" / "format1"
STORED = (FIXTURES / "checkpoint").read_bytes()
X, Y = make_data()


def serve(folder, data=(X, Y), model=None, **method):
    job = LocalJob.load({"data": {"label": "label"}, "model": model or {}, "method": method}).job
    return over_grpc(job, sources(*data), folder)


def test_the_same_job_resumes_where_it_stopped_and_a_finished_one_is_left_alone(tmp_path):
    assert serve(tmp_path, max_rounds=9).result.status == "incomplete"
    resumed = serve(tmp_path)
    # A run may be certified at the very point that it resumes from, and is then no closer than the tolerance says.
    assert weights_of(resumed) == pytest.approx(reference.logistic(X, Y), abs=2e-6)
    assert resumed.result.rounds - 9 < serve(tmp_path / "fresh").result.rounds
    assert serve(tmp_path) is None
    with pytest.raises(InputError, match="its data has changed"):
        serve(tmp_path, (X, 1 - Y))


def test_another_jobs_checkpoint_and_changed_data_are_refused_and_nothing_is_lost(tmp_path):
    serve(tmp_path, max_rounds=9)
    before = (tmp_path / "checkpoint").read_bytes()
    with pytest.raises(InputError, match="checkpoint of a different job"):
        serve(tmp_path, model={"l2": 1.0})
    edited = X.copy()
    edited[-1, 0] += 1e-9
    with pytest.raises(InputError, match="site 's002': its data has changed"):
        serve(tmp_path, (edited, Y))
    assert (tmp_path / "checkpoint").read_bytes() == before


def test_an_agent_that_comes_back_with_other_data_is_noticed():
    def swap(world):
        if world.run.counts.total.rounds == 6:
            other = sources(X, 1 - Y)["s000"]
            world.agents[0] = Responder("s000", other, Gate(other))

    with pytest.raises(InputError, match="site 's000': its data has changed"):
        fit(X, Y, observe=swap)


def test_a_damaged_checkpoint_falls_back_to_the_one_before(tmp_path):
    serve(tmp_path, max_rounds=9)
    for name in ("checkpoint", "checkpoint.previous"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-5])
        if name == "checkpoint":
            assert checkpoint.load(tmp_path)[0].counts.total.rounds == 9
    with pytest.raises(InputError, match=r"every checkpoint .* is damaged"):
        serve(tmp_path)


def test_a_full_disk_is_a_clear_error_and_the_last_checkpoint_stays_whole(tmp_path, monkeypatch):
    serve(tmp_path, max_rounds=9)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"cannot write .*No space left"):
        patch.setattr(os, "fsync", full)
        serve(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert serve(tmp_path).result.status == "converged"


def test_a_failed_run_does_not_leave_an_earlier_model_in_its_place(tmp_path):
    job = {"data": {"files": write_sites(tmp_path, frame_of(X, Y)), "label": "y"}}
    good = converged(job, tmp_path).model
    write_sites(tmp_path, frame_of(X, X[:, 0] > 0))
    with pytest.raises(AssertionError, match="separated"):
        converged(job, tmp_path)
    assert not (tmp_path / "model.json").exists() and json.loads((tmp_path / "model.previous.json").read_text()) == good


def test_a_stored_block_spares_a_resumed_run_its_work(tmp_path):
    data = write_columns(tmp_path, X, Y)

    def rounds(out, state):
        local = LocalJob.load({"data": data, "method": {"full_batch": True}})

        async def script(address):
            clients = [Client(n, source, address, state=tmp_path / state / n) for n, source in local.sources().items()]
            await asyncio.gather(*(client.serve_async() for client in clients))

        return over_grpc(local.job, local.sources(), tmp_path / out, local.server_data(), script).result.rounds

    assert rounds("first", "kept") > 5 * rounds("second", "kept")


@given(st.integers(0, len(STORED) - 1), st.binary(max_size=8), st.integers(0, 8))
def test_any_change_to_a_checkpoint_is_noticed(at, inserted, removed):
    changed = STORED[:at] + inserted + STORED[at + removed :]
    with contextlib.nullcontext() if changed == STORED else pytest.raises(Damaged):
        checkpoint.decode(changed, Path("checkpoint"))


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("aA=/", max_size=12),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("ab", max_size=2), inner, max_size=3),
    max_leaves=4,
)


@given(st.data(), JSON)
def test_a_well_sealed_checkpoint_with_any_content_opens_or_is_called_damaged(data, value):
    document = json.loads(STORED.partition(b"\n")[2])
    table = data.draw(st.sampled_from([document, document["counts"], document["counts"]["total"]]))
    table[data.draw(st.sampled_from(sorted(table)))] = value
    with contextlib.suppress(Damaged):
        snapshot, _ = checkpoint.decode(seal("checkpoint", 1, json.dumps(document)), Path("checkpoint"))
        assert isinstance(snapshot.counts.total.rounds, int)
        assert snapshot.point is None or np.isfinite(snapshot.point).all()


def test_a_later_format_is_refused_rather_than_called_damaged():
    with pytest.raises(InputError, match="later Starfed"):
        checkpoint.decode(seal("checkpoint", 2, "{}"), Path("checkpoint"))


def test_a_format_1_checkpoint_resumes(tmp_path):
    shutil.copy(FIXTURES / "checkpoint", tmp_path)
    local = LocalJob.load(FIXTURES / "job.toml")
    outputs = over_grpc(local.job, local.sources(), tmp_path)
    stored = json.loads((FIXTURES / "model.json").read_text())
    assert outputs.model.coefficients == pytest.approx(stored["coefficients"], abs=1e-6)
    assert outputs.trace[:2] == checkpoint.load(FIXTURES)[0].counts.trace[:2]
    assert json.loads((FIXTURES / "result.json").read_text()).keys() <= outputs.result.document().keys()


def test_a_format_1_model_predicts(tmp_path):
    (tmp_path / "new.csv").write_text("dose,arm\n2,treated\n")
    stored = json.loads((FIXTURES / "model.json").read_text())
    predictor = stored["intercept"] + 2 * stored["coefficients"]["dose"] + stored["coefficients"]["arm[treated]"]
    probability = cli("predict", FIXTURES / "model.json", tmp_path / "new.csv").out.split(",")[-1]
    assert float(probability) == pytest.approx(1 / (1 + np.exp(-predictor)))


def test_format_1_agent_state_opens_and_damaged_state_is_passed_over(tmp_path):
    assert list(read_state(FIXTURES / "state")[2]["block"]) == [0.5, -2.0]
    (tmp_path / "state").write_bytes((FIXTURES / "state").read_bytes()[:-1])
    assert read_state(tmp_path / "state") is None
