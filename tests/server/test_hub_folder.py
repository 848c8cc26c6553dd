"""A hub whose disk fills, or whose folder is damaged or tidied."""

import errno
import itertools
import json
import os
import shutil

import pytest

from hubs import ENDLESS, JOB, listed, state_of
from processes import wait_until
from starfed import InputError
from starfed_proto import storage
from starfed_server.jobs import JobStore, Record
from starfed_server.outputs import json_bytes
from study import patients
from support import cli

SITES = {"east": patients(150)}
STUDY = {"analyses": {"main": JOB, "crude": {"data": {"formula": "y ~ age"}}}}
PRIVATE = {
    "data": {"label": "y", "features": ["age"], "positive": "1", "bounds": {"age": [30, 85]}},
    "privacy": {"epsilon": 2.5},
}


@pytest.fixture
def study(make_study):
    return make_study(SITES, rules={"epsilon": 3})


@pytest.fixture
def exact(make_study):
    return make_study(SITES)


@pytest.fixture
def no_room_for(monkeypatch, tmp_path):
    """A list of tests on a path within the hub's folder."""
    tests, real = [], storage.open_for_writing

    def open_if_room(path, *more):
        if path.is_relative_to(tmp_path / "hub") and any(test(path) for test in tests):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(path, *more)

    monkeypatch.setattr(storage, "open_for_writing", open_if_room)
    monkeypatch.setattr("starfed_server.execution.CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr("starfed_server.hub._CHORE_SECONDS", 0.05, raising=False)
    return tests


def folder_of(study, id):
    return study.folder / "hub" / "jobs" / id


def fetch(study, id):
    return cli("fetch", id, *study.flags(), "--out", study.folder / "out")


@pytest.mark.parametrize("job", [JOB, STUDY], ids=["fit", "study"])
def test_a_checkpoint_that_cannot_be_written_ends_no_job(exact, no_room_for, job):
    no_room_for.append(lambda path: "checkpoint" in path.name)
    with exact.start().analyst() as hub:
        assert hub.run(job).converged


@pytest.mark.slow
@pytest.mark.parametrize(("job", "file"), [(JOB, ""), (JOB, "result.json"), (JOB, ".job."), (STUDY, "")])
def test_results_are_kept_until_there_is_room_while_other_jobs_go_on(exact, no_room_for, job, file):
    with exact.start("hub").analyst() as hub:
        id = hub.submit(job)
        no_room_for.append(lambda path: id in path.parts and file in path.name)
        exact.start("east")
        assert hub.run(JOB).converged
        wait_until(lambda: listed(hub, id)["state"] == "storing results")  # the two run at once
        waiting = listed(hub, id)
        assert waiting["state"] == "storing results" and "No space left" in waiting["detail"]
        exact.stop("east")
        no_room_for.clear()
        assert fetch(exact, id).code == 0
        exact.stop("hub")
        exact.start("hub")
        assert hub.result(id).converged


@pytest.mark.slow
@pytest.mark.parametrize("restarts", [False, True])
def test_a_private_fit_outlasts_a_full_disk_on_a_budget_for_one(study, no_room_for, restarts):
    with study.start("hub").analyst() as hub:
        id = hub.submit(PRIVATE)
        no_room_for.append(lambda path: True)
        study.start("east")
        wait_until(lambda: state_of(hub, id) in ("storing results", "refused"))
        if restarts:
            study.stop("hub")
        no_room_for.clear()
        if restarts:
            study.start("hub")
        assert hub.result(id).status == "private"


def test_an_ending_that_could_not_be_recorded_is_recorded_later(exact, no_room_for):
    with exact.start("hub").analyst() as hub:
        id = hub.submit(ENDLESS)
        no_room_for.append(lambda path: True)
        hub.cancel(id)
        assert state_of(hub, id) == "cancelled" and "No space left" in listed(hub, id)["detail"]
        with pytest.raises(InputError, match="No space left"):
            hub.submit(JOB)
        no_room_for.clear()
        wait_until(lambda: "No space left" not in listed(hub, id)["detail"], 10)
        exact.stop("hub")
        exact.start("hub")
        assert [each["state"] for each in hub.jobs()] == ["cancelled"]


@pytest.mark.parametrize("is_from_a_release", [False, True])
def test_an_id_is_not_given_again_after_its_folder_is_removed(exact, is_from_a_release):
    with exact.start("hub").analyst() as hub:
        first, second = hub.submit(JOB), hub.submit(JOB)
        exact.stop("hub")
        if is_from_a_release:
            (exact.folder / "hub" / "last-job").unlink(missing_ok=True)
            exact.start("hub")
            assert [each["id"] for each in hub.jobs()] == [first, second]
            exact.stop("hub")
        shutil.rmtree(exact.folder / "hub" / "jobs")
        exact.start("hub")
        assert hub.submit(JOB).startswith("3-")


def test_a_hub_does_not_guess_at_a_damaged_last_number(tmp_path):
    (tmp_path / "last-job").write_text("starfed")
    with pytest.raises(InputError, match="last-job is damaged; "):
        JobStore(tmp_path)


def forget_digests(study, id):
    """As a hub of an earlier release keeps its jobs."""
    study.stop("hub")
    record = storage.read_sealed(path := folder_of(study, id) / "job", "job", Record)
    storage.write_sealed(path, "job", record.model_copy(update={"digests": {}}))
    study.start("hub")


HARMS = [
    lambda path: path.write_bytes(path.read_bytes()[:100]),
    lambda path: path.write_bytes(b""),
    lambda path: path.write_bytes(b"\xff" * 100),
    lambda path: path.write_text("[]"),
    lambda path: path.write_text('{"format": 1}'),
    lambda path: path.unlink(),
]


@pytest.mark.slow
@pytest.mark.parametrize("is_from_a_release", [False, True])
@pytest.mark.parametrize(
    ("job", "files"),
    [(JOB, ["model.json", "result.json"]), (STUDY, ["result.json", "main/model.json", "crude/result.json"])],
    ids=["fit", "study"],
)
def test_a_damaged_result_is_named_and_not_handed_out(exact, job, files, is_from_a_release):
    with exact.start().analyst() as hub:
        hub.result(id := hub.submit(job))
        if is_from_a_release:
            forget_digests(exact, id)
        for file, harm in itertools.product(files, HARMS):
            whole = (path := folder_of(exact, id) / file).read_bytes()
            harm(path)
            with pytest.raises(InputError, match=rf"hub's {file} is (damaged|missing)"):
                hub.result(id)
            fetched = fetch(exact, id)
            assert fetched.code == 2 and f"hub's {file} is" in fetched.err and "later" not in fetched.err
            path.write_bytes(whole)
        assert not list((exact.folder / "out").glob("*.json")) and hub.result(id).converged


def test_a_changed_digit_is_damage_too(exact):
    with exact.start().analyst() as hub:
        model = hub.result(id := hub.submit(JOB)).model
        (folder_of(exact, id) / "model.json").write_bytes(json_bytes(model | {"intercept": 1.0}))
        with pytest.raises(InputError, match=r"model\.json is damaged"):
            hub.result(id)


def test_a_damaged_description_is_named(exact):
    with exact.start().analyst() as hub:
        hub.describe()
        forget_digests(exact, id := hub.jobs()[0]["id"])
    (folder_of(exact, id) / "description.json").write_text("{")
    fetched = fetch(exact, id)
    assert fetched.code == 2 and "description.json is damaged" in fetched.err


@pytest.mark.parametrize(
    ("file", "changes"),
    [("model.json", {"format": 99}), ("result.json", {"format": 99}), ("result.json", {"version": "0.10.0"})],
)
def test_a_later_versions_results_are_saved_and_not_called_damaged(exact, file, changes):
    with exact.start().analyst() as hub:
        hub.result(id := hub.submit(JOB))
    forget_digests(exact, id)
    path = folder_of(exact, id) / file
    path.write_text(json.dumps(json.loads(path.read_text()) | changes | {"status": "something new"}))
    fetched = fetch(exact, id)
    assert fetched.code == 2 and "later version" in fetched.err and "damaged" not in fetched.err
    assert (exact.folder / "out" / file).read_text() == path.read_text()
