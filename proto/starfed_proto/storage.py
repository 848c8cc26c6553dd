"""Files that survive a crash: written whole or not at all, and sealed with a format number and a checksum."""

import base64
import contextlib
import errno
import functools
import hashlib
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.protocol.documents import Document

log = logging.getLogger("starfed")


class Damaged(Exception):
    """A sealed file that is not as it was written."""


_IS_WINDOWS = os.name == "nt"
_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0, 2.0)


def open_for_writing(path: Path, flags: int, mode: int) -> int:
    """Without O_BINARY, Windows would rewrite line ends."""
    return os.open(path, os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0) | flags, mode)


def _patiently[Outcome](action: Callable[[], Outcome]) -> Outcome:
    """Windows refuses a file while a virus scanner or another program holds it, which mostly passes."""
    for pause in _PAUSES if _IS_WINDOWS else ():
        with contextlib.suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


def move(source: Path, target: Path) -> None:
    _patiently(lambda: source.replace(target))


def sync_folder(folder: Path) -> None:
    """A new name outlasts a power cut only once its folder is written. Windows, and some mounts, cannot be asked."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_atomically(path: Path, content: bytes, mode: int = 0o666, keep_old_as: Path | None = None) -> None:
    draft = path.with_name(f".{path.name}.part")
    try:
        _patiently(lambda: draft.unlink(missing_ok=True))
        with os.fdopen(open_for_writing(draft, os.O_EXCL, mode), "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        _put_in_place(draft, path, keep_old_as if keep_old_as and path.exists() else None)
        sync_folder(path.parent)
    except OSError as error:
        with contextlib.suppress(OSError):
            draft.unlink()
        hint = "; if another program has it open, close that" * (_IS_WINDOWS and isinstance(error, PermissionError))
        raise InputError(f"cannot write {path}: {error.strerror}{hint}; what was stored before is untouched") from None


def _put_in_place(draft: Path, path: Path, keep_old_as: Path | None) -> None:
    if keep_old_as:
        move(path, keep_old_as)
    try:
        move(draft, path)
    except OSError:
        if keep_old_as:
            move(keep_old_as, path)
        raise


def make_key_folder(folder: Path) -> None:
    """On Windows a file's mode protects nothing, and a key is as private as the folder that it is made in."""
    if _IS_WINDOWS and folder.exists():
        log.warning("other users may be able to read the key in %s; restrict that folder with icacls", folder)
    make_folder(folder, is_private=_IS_WINDOWS)


def make_folder(folder: Path, is_private: bool = False) -> None:
    try:
        folder.mkdir(0o700 if is_private else 0o777, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None


def locked(path: Path) -> contextlib.AbstractContextManager[None]:
    """Wait for the lock in this file, which is made if need be. A thread that holds it must not take it again."""
    return _holding(path, waits=True)


def own_folder(folder: Path) -> contextlib.AbstractContextManager[None]:
    """Keep other processes out."""
    make_folder(folder)
    return _holding(folder / ".lock", waits=False)


@contextlib.contextmanager
def _holding(path: Path, waits: bool) -> Iterator[None]:
    """Only the system's own locks, which die with their holder. A marker file would outlast a crash."""
    with contextlib.ExitStack() as held:
        try:
            _take_lock(path, waits, held)
        except BlockingIOError, TimeoutError:
            raise InputError(f"the folder {path.parent} is in use by another Starfed process") from None
        except OSError as error:
            if error.errno != errno.ENOSYS:
                raise InputError(f"cannot write in {path.parent}: {error.strerror}") from None
            _warn_of_no_locks(path.parent)
        yield


def _take_lock(path: Path, waits: bool, held: contextlib.ExitStack) -> None:
    if sys.platform == "win32":
        from filelock import FileLock

        held.enter_context(FileLock(path, timeout=-1 if waits else 0))
    else:
        import fcntl

        held.callback(os.close, descriptor := open_for_writing(path, os.O_NOFOLLOW, 0o666))
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if waits else fcntl.LOCK_NB))
        held.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)  # a forked child may still have it open


@functools.cache
def _warn_of_no_locks(folder: Path) -> None:
    log.warning("the file system of %s has no locks; see that only one Starfed process writes there at a time", folder)


def seal(kind: str, format: int, text: str) -> bytes:
    """A first line of `starfed KIND FORMAT SHA256`, then JSON. The checksum covers the format too."""
    head, body = f"starfed {kind} {format} ".encode(), text.encode()
    return head + hashlib.sha256(head + body).hexdigest().encode() + b"\n" + body


def unseal(kind: str, newest: int, content: bytes, source: Path) -> str:
    line, _, body = content.partition(b"\n")
    head, checksum = line[:-64], line[-64:]
    words = head.split()
    is_whole = hashlib.sha256(head + body).hexdigest().encode() == checksum
    if not is_whole or len(words) != 3 or words[:2] != [b"starfed", kind.encode()] or not words[2].isdigit():
        raise Damaged(f"{source} is damaged")
    if int(words[2]) > newest:
        raise InputError(f"{source} has format {int(words[2])}, from a later Starfed; this one reads up to {newest}")
    return body.decode(errors="replace")


def write_sealed(path: Path, kind: str, document: Document, mode: int = 0o666) -> None:
    """In format 1."""
    write_atomically(path, seal(kind, 1, document.text()), mode)


def read_sealed[Stored: Document](path: Path, kind: str, document: type[Stored]) -> Stored | None:
    """None if there is no such file. Raises `Damaged`."""
    try:
        return document.parse(unseal(kind, 1, _patiently(path.read_bytes), path))
    except FileNotFoundError:
        return None
    except (BadMessage, OSError) as error:
        raise Damaged(f"{path} cannot be read: {getattr(error, 'strerror', error)}") from None


def vector_to_text(vector: Vector) -> str:
    return base64.b64encode(vector.astype("<f8").tobytes()).decode()


def vector_from_text(text: str) -> Vector:
    """Raises ValueError."""
    vector = np.frombuffer(base64.b64decode(text, validate=True), "<f8").astype(float)
    if not np.isfinite(vector).all():
        raise ValueError("not finite")
    return vector
