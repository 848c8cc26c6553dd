"""Whether a standing site takes each job: by its rules, its record of earlier jobs, and its people's decisions."""

import hashlib
import logging
from dataclasses import replace

from starfed_agent.consent.assessment import in_analyses
from starfed_agent.consent.concerns import Concern
from starfed_agent.consent.history import History
from starfed_agent.consent.preparing import Prepared
from starfed_agent.consent.records import Case, Decision, Decisions, JobRecords
from starfed_agent.consent.review import Review
from starfed_agent.consent.review_text import detail_lines
from starfed_agent.consent.roster import check_roster, keep_roster
from starfed_agent.privacy.budget import CHANGED_IN_PRIVATE_FIT
from starfed_agent.privacy.safeguards import Safeguards
from starfed_agent.sources.site_file import SiteFile
from starfed_core.base.errors import InputError, Outage, listing
from starfed_core.job.tables import Job
from starfed_proto.study import Offer, job_from_text, names_its_input

log = logging.getLogger("starfed")
MOST_GUESSES = 3
_REJECTED = "the job was rejected at this site"


class ConsentDecider:
    def __init__(self, site: SiteFile, records: JobRecords, safeguards: Safeguards) -> None:
        self._site, self._records, self._safeguards, self._history = site, records, safeguards, History(site.state)
        self._cases = {case.offer.id: case for case in records.cases()}
        self._last: Prepared | None = None
        self._private_fits: dict[str, Prepared] = {}
        """Those that have begun. Each keeps its rows, since it could not start again on others."""
        self.jobs_recorded = 0
        """When this grows, the reviews of the jobs that wait may be out of date."""

    @property
    def open_ids(self) -> set[str]:
        return {id for id, case in self._cases.items() if not case.ended}

    def consider(self, offer: Offer) -> tuple[Case, Prepared | None]:
        """On the data as it is now. The case is on disk, and in the audit log, before anyone hears of it.
        Raises `InputError` if it cannot tell for now."""
        known, prepared = self._cases.get(offer.id), None
        if not offer.id.endswith(offer.proposal.digest[:12]) or (known and known.offer != offer):
            self._records.audit.add("refused", offer.id, reason="its id is not its own")
            return Case(offer=offer, state="refused", reason="the job's id does not belong to its digest"), None
        if known is None or known.ended:
            about = offer.proposal.model_dump(exclude={"job"})
            self._records.audit.add(
                "offered", offer.id, digest=offer.proposal.digest, **about, tables=offer.proposal.job
            )
        try:
            case = self._decided(prepared := self._prepared(offer, known), known)
        except InputError as error:
            if isinstance(error, Outage) and self.has_considered(offer):
                self._private_fits.pop(offer.id, None)
                raise
            log.error("job %s is refused: %s", offer.id, error.in_full())
            refusal = {"state": "refused", "reason": self._site.policy.public(error), "ended": ""}
            case = (known or Case(offer=offer, state="refused")).model_copy(update=refusal)
        if case.is_approved and case.state == "accepted" and prepared:
            case = self._recorded(case, prepared)  # so that no later job can undo the approval
        return self._filed(case), prepared

    def has_considered(self, offer: Offer) -> bool:
        """Then an approval or a budget may be at stake, and an outage is waited out."""
        known = self._cases.get(offer.id)
        return known is not None and not known.ended and known.state != "refused"

    def begin(self, prepared: Prepared) -> str:
        """Gives the name under which the privacy account charges it."""
        id, version = prepared.offer.id, prepared.review.data_version
        keep_roster(self._site, prepared.offer.proposal.sites)
        case = self._filed(self._recorded(self._cases[id], prepared).model_copy(update={"began": version}))
        rows = {name: len(each.exposure.rows) if each.exposure else None for name, each in prepared.assessments.items()}
        self._records.audit.add("began", id, rows=rows.get("", rows), data=version)
        if prepared.job.privacy.epsilon:
            self._private_fits[id] = prepared
        return _charged_as(id, case.runs)

    def end(self, id: str, status: str) -> None:
        self._private_fits.pop(id, None)
        if case := self._cases.get(id):
            self._records.audit.add("ended", id, status=status)
            self._filed(case.model_copy(update={"ended": status or "unknown"}))

    def _filed(self, case: Case) -> Case:
        if case == (known := self._cases.get(id := case.offer.id)):
            return case
        if known is None or (
            (known.state, known.reason, known.ended) != (case.state, case.reason, "") and not case.ended
        ):
            self._records.audit.add(case.state, id, **{"reason": case.reason} if case.reason else {})
            if case.state == "waiting":
                log.warning("job %s from %r waits for `starfed review`", id, case.offer.proposal.analyst)
        self._records.file(case)
        self._cases[id] = case
        return case

    def _recorded(self, case: Case, prepared: Prepared) -> Case:
        if case.recorded != prepared.review.data_version:
            self._history.record(case.offer.id, [rows for each in prepared.summings.values() for rows in each.sets])
            self.jobs_recorded += 1
        return case.model_copy(update={"recorded": prepared.review.data_version})

    def _prepared(self, offer: Offer, known: Case | None) -> Prepared:
        proposal, rules, decisions = offer.proposal, self._site.settings.rules, self._records.decisions(offer)
        if rules.analysts is not None and proposal.analyst not in rules.analysts:
            raise InputError(f"this site takes no jobs from the analyst {proposal.analyst!r} (rules.analysts)")
        if decisions and decisions.rejects(offer.id):
            raise InputError(_REJECTED)
        if (job := job_from_text(proposal.job)).privacy.secure_sums:
            check_roster(self._site, proposal.sites)
        if offer.id in self._private_fits:
            return self._private_fits[offer.id]
        safeguards = replace(self._safeguards, job=_charged_as(offer.id, known.runs if known else 0))
        snapshots = [store.current() for store in self._site.stores]
        if not (self._last and (self._last.offer, self._last.snapshots) == (offer, snapshots)):
            self._last = None
            self._last = Prepared(offer, job, self._site, snapshots, safeguards)
            for name, each in self._last.assessments.items():
                if each.refusal:
                    log.error("job %s: %s%s", offer.id, in_analyses([name]), each.refusal.error.in_full())
        return self._last

    def _decided(self, prepared: Prepared, known: Case | None) -> Case:
        offer, refusal = prepared.offer, prepared.refusal
        case = self._continued(prepared, known).model_copy(update={"reason": "", "ended": "", "lines": []})
        if refusal and not refusal.is_about_rows:
            return case.model_copy(update={"state": "refused", "reason": refusal.told})
        concerns, accepted_before = self._concerns(prepared)
        scope = [*_scope_of(prepared, case), *sorted({name for each in concerns for name in each.names})]
        guesses = sum(bool(each.refusal and each.refusal.answers_a_guess) for each in prepared.assessments.values())
        guesses = min(guesses, 1) if refusal else guesses  # only its first refusal is told
        earlier = [] if self.has_considered(offer) and case.state == "accepted" else self._guessing_jobs(offer)
        is_guessing = (count := sum(each.guesses for each in earlier)) >= MOST_GUESSES or count + guesses > MOST_GUESSES
        decisions = self._with_old_approval(offer, scope, prepared)
        is_approved = decisions is not None and decisions.approves(offer.id, scope)
        # Submitting a rejected job again must not get it past the rules.
        is_by_rules = self._site.settings.approve == "rules" and (decisions is None or decisions.is_approved)
        passes = is_approved or (is_by_rules and not (concerns or is_guessing))
        is_guessing &= is_by_rules
        review = self._review(prepared, case, concerns, accepted_before, earlier if is_guessing else None)
        if is_approved and case.review and set(scope) <= set(case.scope):  # it stays as it was approved
            review, scope = case.review, case.scope
        found = {
            "state": "waiting" if not passes else "refused" if refusal else "accepted",
            "reason": refusal.told if refusal and passes else "",
            "review": review,
            "scope": scope,
            "is_approved": is_approved,
            "guesses": 0
            if is_approved or not is_by_rules
            else guesses
            if passes
            else any(each.answers_a_guess for each in concerns) * (not is_guessing),
            "guesses_shown": [each.offer.id for each in earlier]
            if is_guessing and not is_approved
            else case.guesses_shown,
        }
        return case.model_copy(update=found)

    def _continued(self, prepared: Prepared, known: Case | None) -> Case:
        """A private fit's stored releases must not be given for other data."""
        privacy, case = prepared.job.privacy, known or Case(offer=prepared.offer, state="waiting")
        if not privacy.epsilon:
            return case.model_copy(update={"runs": case.runs + bool(case.ended and _has_unknown_input(prepared.job))})
        is_other_data = case.began != prepared.review.data_version and (case.began or (case.review is None and known))
        if is_other_data and case.ended:
            case = case.model_copy(update={"runs": case.runs + 1, "began": ""})
        elif is_other_data and case.began:
            raise InputError(CHANGED_IN_PRIVATE_FIT)
        self._safeguards.account.check_affordable(_charged_as(case.offer.id, case.runs), privacy)
        return case

    def _concerns(self, prepared: Prepared) -> tuple[list[Concern], list[Concern]]:
        """Those for a person, and those that one has accepted before for all of this analyst's jobs."""
        proposal, version = prepared.offer.proposal, prepared.review.data_version
        concerns, same = (
            list(prepared.own_concerns),
            [each for each in self._cases.values() if each.offer.proposal == proposal],
        )
        # All jobs since have been compared with this one, and the same sums again show nothing new.
        if not any(each.recorded == version for each in same):
            jobs = self._history.jobs
            earlier = [
                each for id, each in self._cases.items() if each.recorded or id in jobs or _ran_in_a_release(each)
            ]
            concerns += prepared.concerns_beside(self._history, earlier)
        own = (
            each
            for each in self._cases.values()
            if each.is_approved and each.offer.proposal.analyst == proposal.analyst
        )
        accepted = {name for each in own for name in each.scope}
        old = [each for each in concerns if each.is_lasting and accepted.issuperset(each.names)]
        return [each for each in concerns if each not in old], old

    def _guessing_jobs(self, offer: Offer) -> list[Case]:
        """This analyst's, that no person has been told of. The same job again answers no new guess."""
        own = [each for each in self._cases.values() if each.offer.proposal.analyst == offer.proposal.analyst]
        seen = {id for each in own if each.is_approved for id in each.guesses_shown}
        found = {each.offer.proposal.digest: each for each in own if each.guesses}
        return [each for each in found.values() if each.offer.id not in seen and each.offer.id != offer.id]

    def _review(
        self,
        prepared: Prepared,
        case: Case,
        concerns: list[Concern],
        accepted: list[Concern],
        guessing: list[Case] | None,
    ) -> Review:
        review, privacy = prepared.review, prepared.job.privacy
        notes, warnings = list(review.notes), [*review.warnings, *(each.text for each in concerns)]
        notes += [f"Accepted before for this analyst: {each.text.partition('. An approval')[0]}." for each in accepted]
        if privacy.epsilon and not prepared.refusal:
            notes.append(self._safeguards.account.statement(_charged_as(case.offer.id, case.runs), privacy))
        decisions = self._records.decisions(case.offer)
        if decisions and decisions.is_approved and f"data {review.data_version}" not in decisions.scope:
            notes.append("The data has changed since this job was approved.")
        if prepared.refusal:
            notes.append("No decision lets it run. Approving tells the analyst why: " + prepared.refusal.told)
        if guessing is not None:
            ids = listing(
                [*(each.offer.id for each in guessing), *[case.offer.id] * (len(guessing) < MOST_GUESSES)], 100
            )
            warnings.append(
                f"this analyst's jobs {ids} ran into groups of a few rows, and each refusal answers a guess about a "
                f"person; an approval lets their jobs run by the rules again"
            )
        return review.model_copy(update={"notes": notes, "warnings": warnings})

    def _with_old_approval(self, offer: Offer, scope: list[str], prepared: Prepared) -> Decisions | None:
        """The second release bound an approval to no data. It holds for data with the rows that its review showed."""
        decisions = self._records.decisions(offer)
        if decisions is None or not decisions.is_approved or any(name.startswith("data ") for name in decisions.scope):
            return decisions
        shown, now = (
            self._cases.get(decisions.id),
            [line for line in detail_lines(prepared.review) if "rows are usable" in line],
        )
        is_once = bool(prepared.job.privacy.epsilon or prepared.job.data.partition != "rows")
        saw_differences = bool(shown and shown.warnings) or not any(
            name.startswith(("row ", "gaps ", "update ")) for name in scope
        )
        if shown and set(now) <= set(shown.lines) and saw_differences and (decisions.id == offer.id or not is_once):
            self._records.keep(offer, Decision(is_approved=True, id=decisions.id, scope=scope))
        return self._records.decisions(offer)


def _scope_of(prepared: Prepared, case: Case) -> list[str]:
    job, scope = prepared.job, [f"data {prepared.review.data_version}"]
    for name, each in prepared.assessments.items():
        if each.refusal:
            scope.append(f"refusal {name} {hashlib.sha256(each.refusal.told.encode()).hexdigest()[:16]}")
        else:
            scope += [f"{name} {kind.name}".strip() for kind in each.permit.disclosures]
    # The same job again would spend again, or could come with other labels.
    is_once = job.privacy.epsilon or _has_unknown_input(job)
    return scope + [_charged_as(case.offer.id, case.runs)] * bool(is_once)


def _has_unknown_input(job: Job) -> bool:
    return job.data.partition != "rows" and not names_its_input(job)


def _charged_as(id: str, runs: int) -> str:
    return f"{id} again {runs}" if runs else id


def _ran_in_a_release(case: Case) -> bool:
    return case.review is None and case.state == "accepted" and case.ended not in ("", "withdrawn", "cancelled")
