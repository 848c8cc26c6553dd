"""What an agent keeps on disk. Only a RapDual block is worth keeping: every other state is rebuilt in one round."""

import hashlib
import logging
import time
from pathlib import Path

from starfed_core.base.errors import BadMessage, InputError
from starfed_core.protocol.documents import Document
from starfed_core.protocol.ledger import State
from starfed_core.run.responder import Gatekeeper, Holdings, Responder
from starfed_proto.storage import Damaged, seal, unseal, vector_from_text, vector_to_text, write_atomically

log = logging.getLogger("starfed")

STATE_FORMAT = 1
_SAVE_SECONDS = 1.0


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
    except (Damaged, BadMessage, ValueError, OSError):
        log.warning("%s is damaged; the block starts again from zero, which costs rounds and nothing else", path)
        return None


class StoringResponder(Responder):
    """A stored block is only a starting point: the server gets its contribution whole, so a stale one does no harm."""

    def __init__(self, name: str, source: Holdings, gate: Gatekeeper, folder: Path) -> None:
        super().__init__(name, source, gate)
        self._path = folder / "state"
        self._stored = read_state(self._path)
        self._key, self._saved_at, self._has_warned = ("", ""), time.monotonic(), False

    def restore(self, fingerprint: str, setup_text: str) -> State:
        self._key = (fingerprint, hashlib.sha256(setup_text.encode()).hexdigest())
        if self._stored is None or self._stored[:2] != self._key:
            return {}
        log.info("restored the block from %s", self._path)
        return self._stored[2]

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
