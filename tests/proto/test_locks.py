"""A lock keeps others out, and dies with its holder."""

import errno
import fcntl
import os
import sys
import threading

import pytest
from filelock import FileLock

from starfed_core.base.errors import InputError
from starfed_proto import storage

HOLD = """
import pathlib, sys, time
from starfed_proto.storage import locked
with locked(pathlib.Path(sys.argv[1])):
    print("held", flush=True)
    time.sleep(60)
"""


def test_a_lock_is_waited_for_until_its_holder_is_killed(tmp_path, processes):
    holder, taken = processes.start(sys.executable, "-c", HOLD, tmp_path / "lock"), threading.Event()
    holder.wait_for("held")

    def take():
        with storage.locked(tmp_path / "lock"):
            taken.set()

    threading.Thread(target=take, daemon=True).start()
    assert not taken.wait(0.2)
    holder.kill()
    assert taken.wait(30)


def test_a_folder_that_a_release_has_locked_is_in_use(tmp_path):
    with FileLock(tmp_path / ".lock"), pytest.raises(InputError, match="in use"), storage.own_folder(tmp_path):
        pass


def test_without_flock_a_marker_from_a_crash_blocks_nothing_and_the_user_is_warned(tmp_path, monkeypatch):
    def missing(descriptor, operation):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    warnings = []
    monkeypatch.setattr(fcntl, "flock", missing)
    monkeypatch.setattr(storage.log, "warning", lambda *parts: warnings.append(parts))
    (tmp_path / ".lock").write_text("1\nan-earlier-container\n")
    for _ in range(2):
        with storage.own_folder(tmp_path):
            assert len(warnings) == 1


def test_a_lock_that_cannot_be_made_is_a_clear_error(tmp_path):
    with pytest.raises(InputError, match=r"cannot write in .*absent"), storage.locked(tmp_path / "absent" / "lock"):
        pass
