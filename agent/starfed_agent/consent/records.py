"""The jobs that a site has been offered, and its people's decisions on them. `site` and `review` meet here."""

import contextlib
import itertools
import logging
from pathlib import Path
from typing import Literal

from starfed_agent.consent.review import Review
from starfed_agent.privacy.audit import AuditLog, acting_user
from starfed_core.base.errors import InputError, listing
from starfed_core.protocol.documents import Document
from starfed_proto.storage import Damaged, locked, make_folder, read_sealed, write_sealed
from starfed_proto.study import Offer

log = logging.getLogger("starfed")
_SHORTEST_DIGEST = 6


class Predictors(Document):
    """The coefficients that the server sent for one analysis's `fitted()`."""

    analysis: str
    data_version: str
    by_fit: dict[str, str]
    refusal: str = ""


class Case(Document):
    offer: Offer
    state: Literal["accepted", "waiting", "refused"]
    reason: str = ""
    review: Review | None = None
    lines: list[str] = []
    """In place of that, in a case of the second release."""
    scope: list[str] = []
    """Names for all that an approval must cover: the data, each kind of disclosure, and each row that could show."""
    is_approved: bool = False
    """By a person."""
    guesses: int = 0
    """How many guesses at a few rows the site has answered, by refusing or holding it, with no person involved."""
    guesses_shown: list[str] = []
    """The ids of such jobs that its review named."""
    recorded: str = ""
    """The version of the data on which later jobs are compared with it. It is set once it is approved or has begun."""
    began: str = ""
    """The version on which it began."""
    runs: int = 0
    """Earlier jobs with this id, from a hub that has lost count, on other data."""
    ended: str = ""
    """How, or `withdrawn`."""
    predictors: list[Predictors] = []
    """With these the site can work out again what it summed, to compare later jobs with."""

    @property
    def ran_in_second_release(self) -> bool:
        """Or may have: it did not say."""
        return self.review is None and self.state == "accepted"

    @property
    def warnings(self) -> list[str]:
        return (
            self.review.warnings if self.review else [each[9:-1] for each in self.lines if each.startswith("Warning: ")]
        )


class Decision(Document):
    is_approved: bool
    id: str
    scope: list[str] = []


class Decisions(Decision):
    """On all jobs of one digest: the latest, and those before it."""

    earlier: list[Decision] = []

    @property
    def all(self) -> list[Decision]:
        return [*self.earlier, Decision(is_approved=self.is_approved, id=self.id, scope=self.scope)]

    @property
    def binds_data(self) -> bool:
        return any(name.startswith("data ") for name in self.scope)

    def on(self, id: str) -> Decision | None:
        return next((each for each in reversed(self.all) if each.id == id), None)

    def rejects(self, id: str) -> bool:
        return (own := self.on(id)) is not None and not own.is_approved

    def approves(self, id: str, scope: list[str]) -> bool:
        """The same thing is not asked twice, unless it has been rejected since."""
        standing = itertools.takewhile(lambda each: each.is_approved, reversed(self.all))
        approvals = [*standing, *(each for each in [self.on(id)] if each)]
        return not self.rejects(id) and any(set(scope) <= set(each.scope) for each in approvals)


class _Shown(Document):
    scope: list[str] = []


_UNKNOWN = Decisions(is_approved=False, id="")
"""For a damaged record, which may have held a rejection."""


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
        try:
            found = [self.case(path.name) for path in (self._state / "jobs").iterdir()]
        except FileNotFoundError:
            return []
        except OSError as error:
            raise InputError(f"cannot list {self._state / 'jobs'}: {error.strerror}") from None
        return sorted(filter(None, found), key=lambda case: int(case.offer.id.partition("-")[0]))

    def file(self, case: Case) -> None:
        make_folder(self.folder(case.offer.id))
        write_sealed(self.folder(case.offer.id) / "case", "case", case, 0o600)

    def decisions(self, offer: Offer) -> Decisions | None:
        try:
            return read_sealed(self._state / "decisions" / offer.proposal.digest, "decision", Decisions)
        except Damaged:
            return _UNKNOWN

    def awaits_decision(self, case: Case) -> bool:
        id, decisions = case.offer.id, self.decisions(case.offer)
        is_decided = decisions is not None and (decisions.approves(id, case.scope) or decisions.rejects(id))
        return case.state == "waiting" and not (case.ended or is_decided)

    def find(self, text: str, is_open: bool = True) -> Case:
        """By its id, by the start of that from its whole number on, or by the start of its digest."""

        def is_named(case: Case) -> bool:
            by_id = text == case.offer.id.partition("-")[0] or ("-" in text and case.offer.id.startswith(text))
            return by_id or (len(text) >= _SHORTEST_DIGEST and case.offer.proposal.digest.startswith(text))

        named = list(filter(is_named, self.cases()))
        found = [each for each in named if not each.ended] or ([] if is_open else named)
        if not found:
            raise InputError(f"no {'open ' * is_open}job {text!r} at this site; `starfed review` lists those that wait")
        # A hub that had lost count could give a number to another job between the reading and the decision.
        if len({each.offer.proposal.digest for each in named}) > 1:
            raise InputError(
                f"{text!r} could be any of the jobs {listing(each.offer.id for each in named)}; give a whole id"
            )
        return next(filter(self.awaits_decision, found), found[0])

    def decide(self, text: str, is_approved: bool) -> Case:
        if (case := self.find(text)).state == "refused":
            raise InputError(f"job {case.offer.id} is refused, which no decision changes: {case.reason}")
        if is_approved and not self._was_shown(case):
            raise InputError(f"the review of job {case.offer.id} has changed since it was shown; look at it again")
        shown = {"data": case.review.data_version} if case.review else {}
        overridden = {"warnings": case.warnings} if is_approved and case.warnings else {}
        event, digest = "approved" if is_approved else "rejected", case.offer.proposal.digest
        self.audit.add(event, case.offer.id, digest=digest, **shown, **overridden, **acting_user())
        self.keep(case.offer, Decision(is_approved=is_approved, id=case.offer.id, scope=case.scope))
        (self.folder(case.offer.id) / "shown").unlink(missing_ok=True)
        return case

    def note_shown(self, case: Case) -> None:
        """The data may change between a reading and a decision."""
        with contextlib.suppress(InputError):  # whoever may only read the folder cannot decide either
            write_sealed(self.folder(case.offer.id) / "shown", "shown", _Shown(scope=case.scope), 0o600)

    def _was_shown(self, case: Case) -> bool:
        """As it now is, if it was shown at all."""
        try:
            shown = read_sealed(self.folder(case.offer.id) / "shown", "shown", _Shown)
        except Damaged:
            return False
        return shown is None or set(case.scope) <= set(shown.scope)

    def keep(self, offer: Offer, decision: Decision) -> None:
        make_folder(folder := self._state / "decisions")
        with locked(folder / ".lock"):
            earlier = known.all if (known := self.decisions(offer)) else []
            write_sealed(folder / offer.proposal.digest, "decision", Decisions(**dict(decision), earlier=earlier))
