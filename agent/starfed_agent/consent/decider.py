"""Whether a standing site takes each job: by its rules, its record of earlier jobs, and its people's decisions."""

import contextlib
import logging
from dataclasses import replace

from starfed_agent.consent.approvals import carry_over_old_approval, has_unknown_input, run_name, scope_of
from starfed_agent.consent.assessment import in_analyses
from starfed_agent.consent.concerns import Concern
from starfed_agent.consent.guesses import Guesses
from starfed_agent.consent.history import History
from starfed_agent.consent.predictions import check_may_try, judge
from starfed_agent.consent.preparing import Prepared
from starfed_agent.consent.records import Case, JobRecords, Predictors
from starfed_agent.consent.review import Review
from starfed_agent.consent.roster import check_roster, keep_roster
from starfed_agent.data.room import TooLarge
from starfed_agent.guards.small_groups import SmallGroup
from starfed_agent.privacy.budget import CHANGED_IN_PRIVATE_FIT
from starfed_agent.privacy.refusals import as_told
from starfed_agent.privacy.safeguards import Safeguards
from starfed_agent.readers.postgres import Misconfigured
from starfed_agent.sources.site_file import SiteFile
from starfed_core.base.errors import InputError, Outage
from starfed_core.job.data_table import Selection
from starfed_proto.study import Offer, job_from_text

log = logging.getLogger("starfed")
_REJECTED = "the job was rejected at this site"


def _is_at_stake(case: Case | None) -> bool:
    """Whether a refusal could cost an approval or a budget."""
    return case is not None and not case.ended and case.state != "refused"


class ConsentDecider:
    def __init__(self, site: SiteFile, records: JobRecords, safeguards: Safeguards) -> None:
        self._site, self._records, self._safeguards, self._history = site, records, safeguards, History(site.state)
        self._cases = {case.offer.id: case for case in records.cases()}
        self._logged: dict[str, Offer] = {}
        """An offer is logged once, however often an outage makes the site try again."""
        self._last: Prepared | None = None
        self._private_fits: dict[str, Prepared] = {}
        """Those that have begun. Each keeps its rows, since it could not start again on others."""
        self._interrupted: set[str] = set()
        """Jobs that had begun when another of their analyst's ran into a small group."""
        self.jobs_recorded = 0
        """When this grows, the reviews of the jobs that wait may be out of date."""

    @property
    def open_ids(self) -> set[str]:
        return {id for id, case in self._cases.items() if not case.ended}

    @property
    def underway(self) -> list[Case]:
        return [case for case in self._cases.values() if case.began and not case.ended]

    def consider(self, offer: Offer) -> tuple[Case, Prepared | None]:
        """On the data as it is now. The case is on disk, and in the audit log, before anyone hears of it.
        Raises `InputError` if it cannot tell for now."""
        known, prepared = self._cases.get(offer.id), None
        if not offer.id.endswith(offer.proposal.digest[:12]) or (known and known.offer != offer):
            self._records.audit.add("refused", offer.id, reason="its id is not its own")
            return Case(offer=offer, state="refused", reason="the job's id does not belong to its digest"), None
        if (known is None or known.ended) and self._logged.get(offer.id) != offer:
            about = offer.proposal.model_dump(exclude={"job"})
            self._records.audit.add(
                "offered", offer.id, digest=offer.proposal.digest, **about, tables=offer.proposal.job
            )
            self._logged[offer.id] = offer
        try:
            case = self._decided(prepared := self._prepared(offer, known), known)
        except InputError as error:
            if isinstance(error, Outage) and (not isinstance(error, Misconfigured | TooLarge) or _is_at_stake(known)):
                self._private_fits.pop(offer.id, None)
                raise
            log.error("job %s is refused: %s", offer.id, error.in_full())
            refusal = {"state": "refused", "reason": self._site.policy.public(error), "ended": "", "is_approved": False}
            case = (known or Case(offer=offer, state="refused")).model_copy(update=refusal)
        if case.is_approved and case.state == "accepted" and prepared:
            case = self._recorded(case, prepared)  # so that no later job can undo the approval
        return self._filed(case), prepared

    def begin(self, prepared: Prepared) -> str:
        """Gives the name under which the privacy account charges it."""
        id, version = prepared.offer.id, prepared.review.data_version
        keep_roster(self._site, prepared.offer.proposal.sites)
        case = self._filed(self._recorded(self._cases[id], prepared).model_copy(update={"began": version}))
        rows = {name: len(each.exposure.rows) if each.exposure else None for name, each in prepared.assessments.items()}
        self._records.audit.add("began", id, rows=rows.get("", rows), data=version)
        if prepared.job.privacy.epsilon:
            self._private_fits[id] = prepared
        return run_name(id, case.runs)

    def admit_predictors(self, prepared: Prepared, analysis: str, selection: Selection) -> None:
        """Raises `InputError` if the site refuses these coefficients for `fitted()`. They are on disk before any sum
        is made with them."""
        id, proposal = prepared.offer.id, prepared.offer.proposal
        asked = Predictors(
            analysis=analysis, data_version=prepared.review.data_version, by_fit=selection.predictors_sent
        )
        if any(each.offer.proposal == proposal and asked in each.predictors for each in self._cases.values()):
            return  # the same sums again show nothing new
        check_may_try(asked, self._cases[id])
        try:
            sets = judge(asked, prepared, self._history, self._recorded_cases, self._safeguards)
        except Outage:
            raise
        except InputError as error:
            self._keep(id, asked.model_copy(update={"refusal": as_told(error, self._site.policy, selection)}))
            raise SmallGroup(str(error), error.private) from None  # whatever its cause, it answers a guess
        self._history.record(id, sets)
        self._keep(id, asked)
        self.jobs_recorded += 1

    def _keep(self, id: str, predictors: Predictors) -> None:
        self._records.audit.add("fitted", id, **predictors.model_dump(exclude_defaults=True))
        self._filed(self._cases[id].model_copy(update={"predictors": [*self._cases[id].predictors, predictors]}))

    @property
    def _recorded_cases(self) -> list[Case]:
        return [each for each in self._cases.values() if each.recorded or each.ran_in_second_release]

    def count_refusal(self, id: str) -> set[str]:
        """For a small group that only showed once the job had begun. Returns the jobs to consider again, or else an
        analyst could make any number of guesses by running them all at once."""
        if (case := self._cases[id]).is_approved:
            return set()
        with contextlib.suppress(InputError):  # the refusal must still go out
            self._filed(case.model_copy(update={"guesses": case.guesses + 1}))
        analyst = case.offer.proposal.analyst
        others = {each.offer.id for each in self.underway if each.offer.proposal.analyst == analyst} - {id}
        self._interrupted |= others
        return others

    def end(self, id: str, status: str) -> None:
        self._private_fits.pop(id, None)
        self._logged.pop(id, None)
        self._interrupted.discard(id)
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
            if self._site.settings.exchange:
                raise InputError("this site answers by files, and takes no secure sums, whose keys are never stored")
            check_roster(self._site, proposal.sites)
        if offer.id in self._private_fits:
            return self._private_fits[offer.id]
        safeguards = replace(self._safeguards, job=run_name(offer.id, known.runs if known else 0))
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
        of_analyst = [each for each in self._cases.values() if each.offer.proposal.analyst == offer.proposal.analyst]
        concerns, accepted_before = self._concerns(prepared, of_analyst)
        scope, guesses = scope_of(prepared, case, concerns), Guesses.of(prepared, of_analyst)
        if (decisions := self._records.decisions(offer)) and decisions.is_approved and not decisions.binds_data:
            carry_over_old_approval(self._records, self._cases.get(decisions.id), prepared, scope)
            decisions = self._records.decisions(offer)
        is_approved = decisions is not None and decisions.approves(offer.id, scope)
        # Submitting a rejected job again must not get it past the rules.
        is_by_rules = (
            self._site.settings.approve == "rules" and (decisions is None or decisions.is_approved) and not is_approved
        )
        is_guessing = is_by_rules and guesses.are_too_many and not self._is_underway(known)
        passes = is_approved or (is_by_rules and not (concerns or is_guessing))
        found: dict[str, object] = {
            "state": "waiting" if not passes else "refused" if refusal else "accepted",
            "reason": refusal.told if refusal and passes else "",
            "is_approved": is_approved,
        }
        if is_approved:
            found["guesses"] = 0
        elif is_by_rules and not is_guessing:
            found["guesses"] = max(
                case.guesses, guesses.own if passes else int(any(each.answers_a_guess for each in concerns))
            )
        if not (is_approved and case.review and set(scope) <= set(case.scope)):  # else it stays as it was approved
            warnings = [each.text for each in concerns] + [guesses.warning] * is_guessing
            review = self._review(prepared, case, warnings, accepted_before)
            found |= {"review": review, "scope": scope, "guesses_shown": guesses.ids * is_guessing}
        return case.model_copy(update=found)

    def _is_underway(self, case: Case | None) -> bool:
        if case is None or case.offer.id in self._interrupted:
            return False
        return bool(case.began and not case.ended and case.state == "accepted")

    def _concerns(self, prepared: Prepared, of_analyst: list[Case]) -> tuple[list[Concern], list[Concern]]:
        """Those for a person, and those that one has accepted before for all of this analyst's jobs."""
        concerns, own = list(prepared.own_concerns), (prepared.offer.proposal, prepared.review.data_version)
        # Once it is recorded, all later jobs are compared with it, and the same sums again show nothing new.
        if not any((each.offer.proposal, each.recorded) == own for each in of_analyst):
            concerns += prepared.concerns_beside(self._history, self._recorded_cases)
        accepted = {name for each in of_analyst if each.is_approved for name in each.scope}
        old = [each for each in concerns if each.is_lasting and accepted.issuperset(each.names)]
        return [each for each in concerns if each not in old], old

    def _review(self, prepared: Prepared, case: Case, warnings: list[str], accepted: list[Concern]) -> Review:
        review, privacy, decisions = prepared.review, prepared.job.privacy, self._records.decisions(case.offer)
        notes = [f"Accepted before for this analyst: {each.text.partition('. An approval')[0]}." for each in accepted]
        if privacy.epsilon and not prepared.refusal:
            notes.append(self._safeguards.account.statement(run_name(case.offer.id, case.runs), privacy))
        if decisions and decisions.is_approved and f"data {review.data_version}" not in decisions.scope:
            notes.append("The data has changed since this job was approved.")
        if prepared.refusal:
            notes.append(f"No decision lets it run. An approval tells the analyst why: {prepared.refusal.told}")
        return review.model_copy(update={"notes": review.notes + notes, "warnings": review.warnings + warnings})

    def _continued(self, prepared: Prepared, known: Case | None) -> Case:
        """A private fit's stored releases must not be given for other data."""
        privacy, case = prepared.job.privacy, known or Case(offer=prepared.offer, state="waiting")
        if not privacy.epsilon:
            return case.model_copy(update={"runs": case.runs + bool(case.ended and has_unknown_input(prepared.job))})
        is_other_data = case.began != prepared.review.data_version and (case.began or (case.review is None and known))
        if is_other_data and case.ended:
            case = case.model_copy(update={"runs": case.runs + 1, "began": ""})
        elif is_other_data and case.began:
            raise InputError(CHANGED_IN_PRIVATE_FIT)
        self._safeguards.account.check_affordable(run_name(case.offer.id, case.runs), privacy)
        return case
