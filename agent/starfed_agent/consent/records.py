"""The jobs that a site has been offered, and its people's decisions on them. `site` and `review` meet here."""

import getpass
import logging
from pathlib import Path
from typing import Literal

from starfed_agent.privacy.audit import AuditLog
from starfed_core.base.errors import InputError
from starfed_core.protocol.documents import Document
from starfed_proto.storage import Damaged, make_folder, read_sealed, write_sealed
from starfed_proto.study import Offer

log = logging.getLogger("starfed")


class Case(Document):
    offer: Offer
    state: Literal["accepted", "waiting", "refused"]
    reason: str = ""
    lines: list[str] = []
    """What the job would get."""
    scope: list[str] = []
    """Names for all that an approval must cover: each kind of disclosure, and each near repeat of earlier rows."""
    ended: str = ""
    """How, or `withdrawn`."""


class Decision(Document):
    """For a digest. An approval holds for the same job from the same analyst again, and a rejection for one id."""

    is_approved: bool
    id: str
    scope: list[str] = []


class JobRecords:
    def __init__(self, state: Path) -> None:
        self._state, self.audit = state, AuditLog(state)

    def folder(self, id: str) -> Path:
        return self._state / "jobs" / id

    def case(self, id: str) -> Case | None:
        try:
            return read_sealed(self.folder(id) / "case", "case", Case)
        except Damaged as error:
            log.warning("%s", error)
            return None

    def cases(self) -> list[Case]:
        found = (self.case(path.name) for path in self._state.glob("jobs/*"))
        return sorted(filter(None, found), key=lambda case: int(case.offer.id.partition("-")[0]))

    def file(self, case: Case) -> None:
        make_folder(self.folder(case.offer.id))
        write_sealed(self.folder(case.offer.id) / "case", "case", case, 0o600)

    def decision(self, offer: Offer) -> Decision | None:
        try:
            return read_sealed(self._state / "decisions" / offer.proposal.digest, "decision", Decision)
        except Damaged:
            return None

    def is_approved(self, offer: Offer, scope: list[str]) -> bool:
        decision = self.decision(offer)
        return decision is not None and decision.is_approved and set(scope) <= set(decision.scope)

    def is_rejected(self, offer: Offer) -> bool:
        decision = self.decision(offer)
        return decision is not None and not decision.is_approved and decision.id == offer.id

    def awaits_decision(self, case: Case) -> bool:
        is_decided = self.is_approved(case.offer, case.scope) or self.is_rejected(case.offer)
        return case.state == "waiting" and not (case.ended or is_decided)

    def decide(self, id: str, is_approved: bool) -> Case:
        """By the job's id or, if at least 12 characters of it are given, its digest. A bare number would not do,
        since the hub could give that to another job."""
        named = (each for each in self.cases() if not each.ended)
        found = [c for c in named if c.offer.id == id or (len(id) >= 12 and c.offer.proposal.digest.startswith(id))]
        if not found or len({case.offer.proposal.digest for case in found}) > 1:
            raise InputError(f"no open job {id!r} at this site; give a whole id, as `starfed review` lists it")
        if (case := found[0]).state == "refused":
            raise InputError(f"job {case.offer.id} is refused, which no decision changes: {case.reason}")
        event, digest = "approved" if is_approved else "rejected", case.offer.proposal.digest
        self.audit.add(event, case.offer.id, digest=digest, by=_user())
        make_folder(self._state / "decisions")
        decision = Decision(is_approved=is_approved, id=case.offer.id, scope=case.scope)
        write_sealed(self._state / "decisions" / digest, "decision", decision)
        return case


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return "unknown"
