"""The sites that refuse a job. Its analyst should hear of them all at once, and not of one at each attempt."""

import time

from starfed_core.base.errors import InputError, SiteError
from starfed_core.runtime.losses import refusal_of
from starfed_server.execution import Execution
from starfed_server.switchboard import Switchboard

_DIALLING_SECONDS, _CONSIDERING_SECONDS = 2.0, 30.0
"""After the first refusal: how long to wait for a site that may be about to connect, and for one that has."""


class RefusingSites:
    def __init__(self, board: Switchboard, job: str, sites: list[str]) -> None:
        self._board, self._job, self._sites = board, job, sites
        self._known: dict[str, SiteError] = {}
        self._first_at = 0.0
        self._told: dict[str, str] = {}
        """By site: the run that has heard of its refusal."""

    def so_far(self) -> dict[str, SiteError]:
        """By site, also of those that have left since."""
        for name in self._sites:
            consent = self._board.consent(name, self._job)
            if consent and consent.state == "refused" and name not in self._known:
                self._known[name] = self._board.refusal(name, self._job)
                self._first_at = self._first_at or time.monotonic()
        return self._known

    def tell(self, execution: Execution) -> None:
        """For a job that may go on without them."""
        for name, error in self.so_far().items():
            if self._told.get(name) != execution.name:
                self._told[name] = execution.name
                execution.refused(error)

    def of_all(self) -> InputError | None:
        """Once there is one, and the other sites have had their say."""
        if not (known := self.so_far()):
            return None
        others, waited = [name for name in self._sites if name not in known], time.monotonic() - self._first_at
        if waited < _CONSIDERING_SECONDS and any(self._board.is_considering(name, self._job) for name in others):
            return None
        if waited < _DIALLING_SECONDS and not all(map(self._board.contact, others)):
            return None
        return refusal_of(known.values())
