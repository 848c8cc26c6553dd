"""What Python's documentation says of Windows, acted out: none of this has run there."""

import errno
import os
from pathlib import Path
from unittest import mock

import pytest

from starfed_core.base.errors import InputError
from starfed_core.protocol.documents import Document
from starfed_proto import storage

IN_USE = PermissionError(errno.EACCES, "Access is denied")


class Note(Document):
    words: str


@pytest.fixture(autouse=True)
def windows(monkeypatch):
    monkeypatch.setattr(storage, "_IS_WINDOWS", True)
    monkeypatch.setattr(storage, "_PAUSES", (0,) * len(storage._PAUSES))


def hold(monkeypatch, method, name, times):
    """Another program has the file of this name open, for so many attempts. Returns the refusals."""
    real, refusals = getattr(Path, method), []

    def held(path, *arguments, **options):
        if path.name == name and len(refusals) < times:
            refusals.append(path)
            raise IN_USE
        return real(path, *arguments, **options)

    monkeypatch.setattr(Path, method, held)
    return refusals


@pytest.mark.parametrize(("method", "name"), [("replace", ".a.part"), ("unlink", ".a.part"), ("read_bytes", "a")])
def test_a_file_that_is_held_for_a_moment_is_waited_for(tmp_path, monkeypatch, method, name):
    refusals = hold(monkeypatch, method, name, 3)
    storage.write_sealed(tmp_path / "a", "note", Note(words="new"))
    assert storage.read_sealed(tmp_path / "a", "note", Note) == Note(words="new") and len(refusals) == 3


@pytest.mark.parametrize("old", [None, "older"])
def test_a_file_that_stays_held_gives_advice_and_loses_nothing(tmp_path, monkeypatch, old):
    (path := tmp_path / "a").write_bytes(b"old")
    hold(monkeypatch, "replace", ".a.part", 100)
    with pytest.raises(InputError, match="another program has it open"):
        storage.write_atomically(path, b"new", keep_old_as=old and tmp_path / old)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]


def test_elsewhere_a_refusal_is_final(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "_IS_WINDOWS", False)
    refusals = hold(monkeypatch, "replace", ".a.part", 100)
    with pytest.raises(InputError, match="denied; what was stored"):
        storage.write_atomically(tmp_path / "a", b"new")
    assert len(refusals) == 1


def test_files_are_opened_as_binary_and_a_folder_need_not_open(tmp_path, monkeypatch):
    binary, real, opened = 1 << 30, os.open, []

    def open_on_windows(path, flags, *mode):
        if Path(path).is_dir():
            raise IN_USE
        opened.append(flags & binary)
        return real(path, flags & ~binary, *mode)

    with monkeypatch.context() as patch:
        patch.setattr(os, "O_BINARY", binary, raising=False)
        patch.setattr(os, "open", open_on_windows)
        storage.write_atomically(tmp_path / "a", b"one\ntwo")
    assert opened == [binary] and (tmp_path / "a").read_bytes() == b"one\ntwo"


@pytest.mark.parametrize("exists", [False, True])
def test_a_keys_folder_is_made_private_or_the_user_is_warned(tmp_path, exists):
    folder = tmp_path if exists else tmp_path / "certs" / "north"
    with mock.patch.object(storage.log, "warning") as warning:
        storage.make_key_folder(folder)
    assert warning.called == exists and (exists or folder.stat().st_mode & 0o777 == 0o700)
