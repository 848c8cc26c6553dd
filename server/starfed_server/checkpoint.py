"""Checkpoints: the newest and the one before it."""

import logging
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from starfed_core.analyses.base import Analysis, RunState
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.protocol.documents import Document
from starfed_core.results.document import PathPoint
from starfed_core.runtime.costs import Counts
from starfed_core.runtime.outcome import Ending
from starfed_proto.storage import Damaged, seal, unseal, vector_from_text, vector_to_text, write_atomically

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
    ending: Ending | None = None


def encode(snapshot: RunState, ending: Ending | None) -> bytes:
    points = {"point": snapshot.point, "best_point": snapshot.best_point}
    fields: dict[str, Any] = vars(snapshot) | {
        name: None if x is None else vector_to_text(x) for name, x in points.items()
    }
    return seal(
        "checkpoint",
        CHECKPOINT_FORMAT,
        _Stored.model_construct(**fields, ending=ending).model_dump_json(exclude_none=True),
    )


def decode(content: bytes, source: Path) -> tuple[RunState, Ending | None]:
    try:
        stored = _Stored.parse(unseal("checkpoint", CHECKPOINT_FORMAT, content, source))
        point, best = (None if text is None else vector_from_text(text) for text in (stored.point, stored.best_point))
    except (BadMessage, ValueError) as error:
        raise Damaged(f"{source} is damaged: {error}") from None
    if len(stored.counts.agents) != len(stored.counts.outages):
        raise Damaged(f"{source} is damaged: it miscounts its agents")
    snapshot = RunState(stored.identity, stored.counts, stored.fingerprints, point, stored.tuning, stored.path, best)
    return snapshot, stored.ending


def save(folder: Path, snapshot: RunState, ending: Ending | None = None) -> None:
    write_atomically(folder / _NAMES[0], encode(snapshot, ending), keep_old_as=folder / _NAMES[1])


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


def belongs_to(snapshot: RunState, run: Analysis) -> bool:
    sizes = {len(snapshot.counts.agents), len(snapshot.fingerprints), len(run.names)}
    return snapshot.identity == run.identity and len(sizes) == 1


def remove(folder: Path) -> None:
    for name in _NAMES:
        (folder / name).unlink(missing_ok=True)
