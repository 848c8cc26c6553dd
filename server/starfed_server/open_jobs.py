"""How a job that has not ended stands with its sites."""

import asyncio
import math
import time
from collections import defaultdict
from functools import cached_property

from starfed_core.base.errors import InputError, listing
from starfed_core.job.tables import Network
from starfed_proto.study import job_from_text
from starfed_server.execution import Execution
from starfed_server.jobs import Record
from starfed_server.refusals import RefusingSites
from starfed_server.switchboard import Switchboard

_GATHERING_SECONDS, _REPORTS_PER_PATIENCE = 2.0, 20


class OpenJob:
    def __init__(self, record: Record, board: Switchboard) -> None:
        self.record, self.id, self.sites, self._board = record, record.id, record.offer.proposal.sites, board
        self.refusals = RefusingSites(board, self.id, self.sites)
        self.task: asyncio.Task[None] | None = None
        self.fault = ""
        """The hub's own, while that keeps the job from starting."""
        self.left_out: dict[str, str] = {}
        """By site, the reason."""
        self._reported_at = defaultdict[str, float](lambda: -math.inf)
        self._offered_at = self._looked_at = time.monotonic()

    @cached_property
    def network(self) -> Network:
        try:
            return job_from_text(self.record.job).network
        except InputError:  # an earlier release took it, and its run will say what is wrong
            return Network()

    @property
    def patience(self) -> float | None:
        """It waits without limit, unless it sets one."""
        return self.network.patience if "patience" in self.network.model_fields_set else None

    @property
    def remaining(self) -> list[str]:
        return [name for name in self.sites if name not in self.left_out]

    def may_start(self) -> bool:
        """The sites that are here get a moment to speak, so that none is asked for a job that another refuses."""
        is_early = time.monotonic() < self._offered_at + _GATHERING_SECONDS
        return not (is_early and any(self._board.is_considering(name, self.id) for name in self.sites))

    def undecided(self) -> list[str]:
        return [
            name for name in self.remaining if (own := self._board.consent(name, self.id)) and own.state == "waiting"
        ]

    def absent(self) -> list[str]:
        return [name for name in self.remaining if self._is_absent(name)]

    def why_absent(self, names: list[str]) -> str:
        by_cause = defaultdict[str, list[str]](list)
        for name in names:
            contact = self._board.contact(name)
            by_cause[contact.why_away(self.id) if contact else ""].append(name)
        return "; ".join(listing(own) + f" ({cause})" * bool(cause) for cause, own in list(by_cause.items())[:8])

    def mind_patience(self, execution: Execution) -> None:
        """The time for which a site's people think is not counted."""
        passed, self._looked_at = (now := time.monotonic()) - self._looked_at, time.monotonic()
        if (patience := self.patience) is None or (run := self._board.runs.get(self.id)) is None:
            return
        for name in set(filter(self._is_silent, self.remaining)).difference(self.undecided()):
            run.waited[name] += passed
        for name in self.remaining:
            # The run may not need the site just now, so it is told again. Each time is a line in its journal.
            if run.waited[name] > patience and now > self._reported_at[name] + patience / _REPORTS_PER_PATIENCE:
                self._reported_at[name] = now
                execution.stayed_away(name, patience)

    def _is_absent(self, name: str) -> bool:
        contact = self._board.contact(name)
        if contact and contact.is_by_files:
            return self.id not in contact.seats or contact.seats[self.id].is_awaited
        return self._board.consent(name, self.id) is None

    def _is_silent(self, name: str) -> bool:
        contact = self._board.contact(name)
        if contact and (seat := contact.seats.get(self.id)):
            return seat.is_awaited and not contact.is_queued(seat)
        return self._is_absent(name)
