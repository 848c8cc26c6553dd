"""A standing site's jobs, however their messages travel. Any thread may call it, and it decides on one job at a time,
so that each is compared with all that began before it."""

import contextlib
import logging
import secrets
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from starfed_agent.consent.approvals import run_name
from starfed_agent.consent.decider import ConsentDecider
from starfed_agent.consent.preparing import Prepared
from starfed_agent.consent.records import Case, Decisions, JobRecords
from starfed_agent.consent.rule_changes import record_rules
from starfed_agent.large.scratch import with_true_causes
from starfed_agent.privacy.audit import AuditedJob
from starfed_agent.privacy.credentials import Credentials
from starfed_agent.privacy.safeguards import Safeguards
from starfed_agent.service.job_at_site import JobAtSite
from starfed_agent.service.shared_account import SharedAccount
from starfed_agent.service.shared_memory import NoRoom, SharedMemory
from starfed_agent.service.state import keep_coefficients
from starfed_agent.sources.site_file import SiteFile
from starfed_core.base.errors import InputError, Outage
from starfed_core.job.data_table import Selection
from starfed_proto.endpoint import Bundle
from starfed_proto.storage import make_folder, own_folder, write_atomically
from starfed_proto.study import Consent, Consents, Ended, Offer, job_from_text

log = logging.getLogger("starfed")
_RETRY_SECONDS = 2.0


@dataclass(frozen=True)
class Delay:
    tried_at: float
    cause: InputError

    @property
    def told(self) -> str:
        """Any other error names a path."""
        return str(self.cause) if isinstance(self.cause, Outage) else "it cannot write its records"


class Caseload:
    def __init__(self, file: SiteFile) -> None:
        self._file, self.records = file, JobRecords(file.state)
        self._account = SharedAccount(file.state, file.settings.rules.budget)
        self._memory = SharedMemory(file.policy.memory)
        self._safeguards = Safeguards(self._own_secret(), None, self._account)
        self._decider = ConsentDecider(file, self.records, self._safeguards)
        self.standing: dict[str, Case | Delay] = {}
        """By job. Each entry is replaced whole, so it can be read without the lock."""
        self.in_doubt: set[str] = set()
        """Jobs that must be considered again before anything more is sent for them."""
        self.open_at_start = self._decider.open_ids
        self._decisions: dict[str, Decisions | None] = {}
        self._jobs_recorded, self._outdated = 0, list[str]()
        self._lock = threading.RLock()
        for case in self._decider.underway:
            with contextlib.suppress(InputError):  # a job that can no longer be read cannot go on either
                privacy = job_from_text(case.offer.proposal.job).privacy
                self._account.hold(case.offer.id, run_name(case.offer.id, case.runs), privacy)

    @classmethod
    @contextlib.contextmanager
    def opened(cls, file: SiteFile) -> Iterator[Caseload]:
        make_folder(file.state, is_private=True)
        with own_folder(file.state), file.capacity.kept():
            caseload = cls(file)
            record_rules(file, caseload.records.audit)
            yield caseload

    def case(self, offer: Offer) -> Case | None:
        found = self.standing.get(offer.id)
        return found if isinstance(found, Case) and found.offer == offer else None

    def is_accepted(self, offer: Offer) -> bool:
        return (case := self.case(offer)) is not None and case.state == "accepted"

    def is_due(self, offer: Offer) -> bool:
        """To be considered."""
        known = self.standing.get(offer.id)
        return offer.id in self.in_doubt or not (isinstance(known, Delay) or self.case(offer))

    def consents(self, offers: Sequence[Offer], turn: str = "") -> Consents:
        cases, standing = (
            filter(None, map(self.case, offers)),
            [(each.id, self.standing.get(each.id)) for each in offers],
        )
        return Consents(
            by_job={case.offer.id: Consent(state=case.state, reason=case.reason) for case in cases},
            delays={id: each.told for id, each in standing if isinstance(each, Delay)},
            turn=turn,
            lacks_test_data=self._file.settings.test_data is None,
        )

    def consider(self, offer: Offer) -> None:
        with self._lock, self._judging(offer):
            self.standing[offer.id] = self._decider.consider(offer)[0]

    def begin(self, offer: Offer, bundle: Bundle | None) -> JobAtSite | None:
        """If the site accepts it still, on the data as it now is."""
        with self._lock, self._judging(offer):
            case, prepared = self._decider.consider(offer)
            job = self._begun(prepared, bundle) if case.state == "accepted" and prepared else None
            self.standing[offer.id] = case
            return job
        return None

    def delay(self, id: str, cause: InputError) -> None:
        """To the hub, the site is away. A refusal would end the job, with its approval and the budget it has spent."""
        if not (isinstance(known := self.standing.get(id), Delay) and str(known.cause) == str(cause)):
            log.error("job %s waits until this is mended: %s", id, cause.in_full())
        self.standing[id] = Delay(time.monotonic(), cause.with_traceback(None))  # its frames would keep the job's rows

    def close(self, ending: Ended) -> None:
        with self._lock:
            self.standing.pop(id := ending.id, None)
            self._decisions.pop(id, None)
            self._account.let_go(id)
            self.in_doubt.discard(id)
            try:
                if ending.status == "converged" and keep_coefficients(None, self.records.folder(id), ending.fit):
                    log.info("this site's coefficients are in %s", self.records.folder(id) / "coefficients.json")
                self._decider.end(id, ending.status)
            except InputError as error:
                log.error("%s", error.in_full())
            log.info("job %s ended as %s", id, ending.status)

    def look_for_changes(self, offers: Sequence[Offer]) -> None:
        """Puts in doubt the jobs with a new decision, those that an outage held up, and one whose review may no longer
        be true. One at a time, those do not keep a new job waiting. It does not wait for the lock."""
        waiting = [each.id for each in offers if (case := self.case(each)) and case.state == "waiting"]
        if self._jobs_recorded != self._decider.jobs_recorded or (
            waiting and any(store.has_changed() for store in self._file.stores)
        ):
            self._jobs_recorded, self._outdated = self._decider.jobs_recorded, waiting
        outdated, *self._outdated = [id for id in self._outdated if id in waiting] or [""]
        for offer in offers:
            if (known := self.standing.get(offer.id)) and (
                offer.id == outdated
                or (isinstance(known, Delay) and self._may_retry(known))
                or self.records.decisions(offer) != self._decisions.get(offer.id)
            ):
                self.in_doubt.add(offer.id)

    @property
    def lacks_room(self) -> bool:
        return any(isinstance(each, Delay) and isinstance(each.cause, NoRoom) for each in list(self.standing.values()))

    def _may_retry(self, delay: Delay) -> bool:
        if isinstance(delay.cause, NoRoom):
            return self._memory.has_room(delay.cause.needed)
        return time.monotonic() > delay.tried_at + _RETRY_SECONDS

    @contextlib.contextmanager
    def _judging(self, offer: Offer) -> Iterator[None]:
        try:
            self._decisions[offer.id] = self.records.decisions(offer)
            with with_true_causes():
                yield
        except InputError as error:
            self.delay(offer.id, error)
        except Exception as error:  # whatever one job does, the site stays up
            log.error("job %s is refused: %r", offer.id, error)
            reason = "it could not take the job; its own log has the cause"
            self.standing[offer.id] = Case(offer=offer, state="refused", reason=reason)
        finally:
            self.in_doubt.discard(offer.id)

    def _begun(self, prepared: Prepared, bundle: Bundle | None) -> JobAtSite:
        self._memory.check(memory := sum(each.memory for each in prepared.assessments.values()))
        offer, charged_as = prepared.offer, self._decider.begin(prepared)
        self._account.hold(offer.id, charged_as, prepared.job.privacy)
        log.info("job %s from %r begins", offer.id, offer.proposal.analyst)
        safeguards = replace(
            self._safeguards,
            credentials=Credentials(bundle, self._file.settings.rules.peers) if bundle else None,
            job=charged_as,
            on_small_group=partial(self._count_refusal, offer.id),
        )
        if any(each.permit.setup.selection.fitted for each in prepared.assessments.values()):
            safeguards = replace(safeguards, admit_predictors=partial(self._admit_predictors, prepared))
        audited, folder = AuditedJob(self.records.audit, offer.id), self.records.folder(offer.id)
        permits = {name: each.permit for name, each in prepared.assessments.items()}
        sources = {name: each.source for name, each in prepared.assessments.items()}
        job = JobAtSite(self._file.settings.name, prepared.source, audited, safeguards, folder, permits, sources, True)
        self._memory.hold(offer.id, memory)
        job.on_close = partial(self._memory.let_go, offer.id)
        return job

    def _admit_predictors(self, prepared: Prepared, analysis: str, selection: Selection) -> None:
        with self._lock:
            self._decider.admit_predictors(prepared, analysis, selection)

    def _count_refusal(self, id: str) -> None:
        with self._lock:
            self.in_doubt |= self._decider.count_refusal(id)

    def _own_secret(self) -> bytes:
        if not (path := self._file.state / "secret").exists():
            write_atomically(path, secrets.token_bytes(32), 0o600)
        return path.read_bytes()
