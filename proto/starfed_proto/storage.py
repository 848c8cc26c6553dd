"""Files that survive a crash: written whole or not at all, and sealed with a format number and a checksum."""

import base64
import contextlib
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import InputError


class Damaged(Exception):
    """A sealed file that is not as it was written."""


def write_atomically(path: Path, content: bytes, mode: int = 0o666, keep_old_as: Path | None = None) -> None:
    draft = path.with_name(f".{path.name}.part")
    try:
        draft.unlink(missing_ok=True)
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if keep_old_as and path.exists():
            path.replace(keep_old_as)
        draft.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise InputError(f"cannot write {path}: {error.strerror}; what was stored before is untouched") from None


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None


@contextlib.contextmanager
def own_folder(folder: Path) -> Iterator[None]:
    """Keep other processes out. The lock dies with its holder, so a crash leaves none behind."""
    make_folder(folder)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"the folder {folder} is in use by another Starfed process") from None
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()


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


def vector_to_text(vector: Vector) -> str:
    return base64.b64encode(vector.astype("<f8").tobytes()).decode()


def vector_from_text(text: str) -> Vector:
    """Raises ValueError."""
    vector = np.frombuffer(base64.b64decode(text, validate=True), "<f8").astype(float)
    if not np.isfinite(vector).all():
        raise ValueError("not finite")
    return vector
