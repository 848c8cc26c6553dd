"""Checkpoints: the newest and the one before it."""

import contextlib
import hashlib
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from starfed_core.analyses.base import RunState
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.protocol.documents import Document
from starfed_core.results.path import PathPoint
from starfed_core.runtime.costs import Counts
from starfed_core.runtime.outcome import Ending
from starfed_core.study.study import JobRun
from starfed_proto.storage import Damaged, seal, unseal, vector_from_text, vector_to_text, write_atomically
from starfed_server.outputs import FILES, read_outputs, stored_files

log = logging.getLogger("starfed")

CHECKPOINT_FORMAT = 1
_NAMES = ("checkpoint", "checkpoint.previous")


class _Stored(Document):
    identity: str
    counts: Counts
    fingerprints: list[str] = []
    point: str | None = None
    tuning: dict[str, Annotated[float, Field(ge=0)]] = {}
    path: list[PathPoint] = []
    best_point: str | None = None
    starts: dict[int, list[str]] | None = None
    ending: Ending | None = None
    analyses: dict[str, _Stored] | None = None
    files: str | None = None
    """Of an analysis that has ended well: a digest of those in its folder."""


def encode(snapshot: RunState, ending: Ending | None, digests: Mapping[str, str] | None = None) -> bytes:
    def stored(state: RunState, **more: Any) -> _Stored:
        points = {"point": state.point, "best_point": state.best_point}
        texts = {name: None if x is None else vector_to_text(x) for name, x in points.items()}
        starts = {fold: list(map(vector_to_text, own)) for fold, own in state.starts.items()}
        fields: dict[str, Any] = vars(state) | texts | {"analyses": None, "starts": starts or None} | more
        return _Stored.model_construct(**fields)

    analyses = {name: stored(each, files=(digests or {}).get(name)) for name, each in snapshot.analyses.items()}
    text = stored(snapshot, ending=ending, analyses=analyses or None).model_dump_json(exclude_none=True)
    return seal("checkpoint", CHECKPOINT_FORMAT, text)


def decode(content: bytes, source: Path) -> tuple[RunState, Ending | None]:
    try:
        stored = _Stored.parse(unseal("checkpoint", CHECKPOINT_FORMAT, content, source))
        return _state(stored, source.parent), stored.ending
    except (BadMessage, ValueError) as error:
        raise Damaged(f"{source} is damaged: {error}") from None


def _state(stored: _Stored, folder: Path) -> RunState:
    if len(stored.counts.agents) != len(stored.counts.outages):
        raise ValueError("it miscounts its agents")
    point, best = (None if text is None else vector_from_text(text) for text in (stored.point, stored.best_point))
    state = RunState(stored.identity, stored.counts, stored.fingerprints, point, stored.tuning, stored.path, best)
    state.starts = {fold: list(map(vector_from_text, own)) for fold, own in (stored.starts or {}).items()}
    state.analyses = {name: _state(each, folder / name) for name, each in (stored.analyses or {}).items()}
    with contextlib.suppress(OSError, InputError):  # an analysis whose files are not as it left them runs again
        if stored.files and stored.files == digest_of_files(files := stored_files(folder)):
            state.outputs = read_outputs(files)
    return state


def digest_of_files(files: Mapping[str, bytes]) -> str:
    return hashlib.sha256(b"".join(files.get(name, b"") for name in FILES)).hexdigest()


def save(
    folder: Path, snapshot: RunState, ending: Ending | None = None, digests: Mapping[str, str] | None = None
) -> None:
    write_atomically(folder / _NAMES[0], encode(snapshot, ending, digests), keep_old_as=folder / _NAMES[1])


def load(folder: Path) -> tuple[RunState, Ending | None] | None:
    paths = [folder / name for name in _NAMES if (folder / name).exists()]
    for path in paths:
        try:
            return decode(path.read_bytes(), path)
        except (Damaged, OSError) as error:
            log.warning("%s", error)
    if paths:
        raise InputError(f"every checkpoint in {folder} is damaged; remove them to start anew, or use another --out")
    return None


def belongs_to(snapshot: RunState, run: JobRun) -> bool:
    sizes = {len(snapshot.counts.agents), len(snapshot.fingerprints), len(run.names)}
    return snapshot.identity == run.identity and len(sizes) == 1


def remove(folder: Path) -> None:
    for name in _NAMES:
        (folder / name).unlink(missing_ok=True)
