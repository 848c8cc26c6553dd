"""What an agent keeps on disk: its block, and its coefficients. Every other state is rebuilt in one round."""

import contextlib
import hashlib
import json
import logging
import time
from pathlib import Path

from starfed_agent.sources.base import Source
from starfed_agent.sources.blocks import BlockSource
from starfed_agent.sources.columns import ColumnSource
from starfed_agent.sources.file import DataSource
from starfed_core.answering.responder import Gatekeeper, Responder
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.protocol.documents import Document, parse_setup
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.protocol.ledger import State
from starfed_core.results.site_coefficients import SiteCoefficients
from starfed_proto.storage import (
    Damaged,
    read_sealed,
    seal,
    unseal,
    vector_from_text,
    vector_to_text,
    write_atomically,
    write_sealed,
)

log = logging.getLogger("starfed")

STATE_FORMAT = 1
_SAVE_SECONDS = 1.0
_CANDIDATE = "coefficients.candidate"


class _Stored(Document):
    fingerprint: str
    setup: str
    """A digest."""
    block: str


def read_state(path: Path) -> tuple[str, str, State] | None:
    try:
        stored = _Stored.parse(unseal("state", STATE_FORMAT, path.read_bytes(), path))
        return stored.fingerprint, stored.setup, {"block": vector_from_text(stored.block)}
    except FileNotFoundError:
        return None
    except Damaged, BadMessage, ValueError, OSError:
        log.warning("%s is damaged; the block starts again from zero, which costs rounds and nothing else", path)
        return None


class StoringResponder(Responder):
    """A stored block is only a starting point: the server gets its contribution whole, so a stale one does no harm."""

    def __init__(self, name: str, source: Source, gate: Gatekeeper, folder: Path) -> None:
        super().__init__(name, source, gate)
        self._path = folder / "state"
        self._stored, self._candidate = read_state(self._path), solution_of(source)
        self._key, self._saved_at, self._has_warned = ("", ""), time.monotonic(), False

    def restore(self, fingerprint: str, setup_text: str) -> State:
        self._key = (fingerprint, hashlib.sha256(setup_text.encode()).hexdigest())
        if self._stored is None or self._stored[:2] != self._key:
            return {}
        log.info("restored the block from %s", self._path)
        return self._stored[2]

    def answer(self, request: Request) -> Reply:
        """Coefficients are on disk before the reply that may certify them leaves."""
        reply, own = super().answer(request), solution_of(self.source)
        if own is not None and own is not self._candidate:
            self._candidate = own
            try:
                write_sealed(self._path.with_name(_CANDIDATE), "coefficients", own)
            except InputError as error:
                log.error("%s; should this agent stop now, its coefficients are lost", error)
        elif reply.document and request.setup and parse_setup(request.setup).selection.partition == "rows":
            self._path.with_name(_CANDIDATE).unlink(missing_ok=True)  # an earlier job's
        self.save()
        return reply

    def save(self, now: bool = False) -> None:
        if "block" not in self.state or not (now or time.monotonic() > self._saved_at + _SAVE_SECONDS):
            return
        self._saved_at = time.monotonic()
        stored = _Stored(fingerprint=self._key[0], setup=self._key[1], block=vector_to_text(self.state["block"]))
        try:
            write_atomically(self._path, seal("state", STATE_FORMAT, stored.text()))
        except InputError as error:
            if not self._has_warned:
                log.error("%s; the run goes on without storing the block", error)
            self._has_warned = True


def solution_of(source: object) -> SiteCoefficients | None:
    """The site's block at the last certificate."""
    return source.own_solution if isinstance(source, DataSource | ColumnSource | BlockSource) else None


def keep_coefficients(own: SiteCoefficients | None, folder: Path | None, fit: str) -> str | None:
    """Once the run has converged: the text of coefficients.json, if the site has the certificate `fit`'s."""
    if own is None and folder:
        with contextlib.suppress(Damaged):
            own = read_sealed(folder / _CANDIDATE, "coefficients", SiteCoefficients)
    if own is None or (fit and own.fit != fit):
        return None
    text = json.dumps(own.model_dump(mode="json", exclude_none=True), indent=1)
    if folder:
        write_atomically(folder / "coefficients.json", text.encode())
    return text
